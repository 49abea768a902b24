"""Each recovery of docs/operations.md, walked through with the command that the message prints."""

import json
import shutil
from pathlib import Path

import polars as pl
import pytest
from kit import APRIL, EQUAL, MARCH, MAY, MONTHLY, ROOT, manifest, methodology, prices, table, tree

pytestmark = pytest.mark.usefixtures("desk")
START = "2024-03-01"
CLOSES = {"A": 100, "B": 90, "C": 80, "D": 70}
LATER = MONTHLY + 'schedule.weighting = "2 trading days after reference"\n'
LATER += 'schedule.effective = "5 trading days after reference"\n'
TOP_TWO = 'select = { by = "close", count = 2, buffer = { stay = 3 } }'
RUNBOOK = (ROOT / "docs" / "operations.md").read_text(encoding="utf-8")


def launch(desk, until, *steps, top="", head=MONTHLY, closes=CLOSES):
    prices(closes)
    table("actions", "date,id,type,amount;2024-03-04,A,dividend,0.01")
    methodology(*steps, EQUAL, top=top, head=head)
    desk(f"run --launch --asof {MARCH}")
    desk(f"run --asof {until}")


def add_child(name="child", head=MONTHLY, top=""):
    methodology("keep = \"member('p')\"", EQUAL, top=f'parents.p.index = "test"\n{top}', name=name, head=head)


def follow(desk, message, words):
    """Run the last command of a message that the runbook has a row for."""
    assert words in message
    assert words in RUNBOOK
    return desk(message.rpartition("indexctl ")[2].splitlines()[0].replace("…", "Minute 12") + " --by ada")


def audit(index="test"):
    return [json.loads(line) for line in Path(f"out/{index}/audit.jsonl").read_text().splitlines()]


def levels(index="test"):
    return dict(pl.read_csv(f"out/{index}/levels.csv")["date", "price_return"].rows())


def spike(day, close, security="A"):
    following = f"{day[:-2]}{int(day[-2:]) + 1:02}"
    return CLOSES | {security: {START: CLOSES[security], day: close, following: CLOSES[security]}}


def test_a_bad_close_holds_its_day_until_it_is_corrected(desk):
    launch(desk, "2024-04-02")
    prices(spike("2024-04-04", 10_000))
    assert "The level of test on 2024-04-04 is held back" in desk("run --asof 2024-04-08 --quiet", code=4)
    assert list(levels())[-1] == "2024-04-03"
    prices(CLOSES)
    desk("run --asof 2024-04-08")
    assert set(levels().values()) == {1000}
    assert pl.read_csv("out/test/superseded/levels-2024-04-04.held.1/closing.csv")["close"][0] == 10_000
    assert not Path("out/test/held").exists()


@pytest.mark.parametrize("day", ["2024-04-29", APRIL], ids=["an ordinary day", "a review's day"])
def test_a_held_day_is_accepted_as_it_was_read(desk, day):
    launch(desk, "2024-04-25")
    prices(CLOSES | {"B": {START: 90, day: 30}})
    said = desk(f"run --asof {APRIL}", code=4)
    assert not Path(f"out/test/{APRIL}").exists()
    prices(CLOSES | {"B": {START: 90, day: 0.9}})
    assert "no longer the one that is held" in desk(f"levels --index test --asof {day} --accept --reason x", code=5)
    prices(CLOSES | {"B": {START: 90, day: 30}})
    follow(desk, said, "is held back")
    desk(f"run --asof {MAY}")
    assert levels()[day] == pytest.approx(1000 - 250 * 2 / 3)
    (entry,) = audit()
    assert [entry[key] for key in ("decision", "subject", "by", "reason")] == [
        "accept",
        f"level of {day}",
        "ada",
        "Minute 12",
    ]
    assert entry["before"]["levels.json"] != entry["after"]["levels.json"]
    desk("verify --golden out")


def test_a_held_review_is_accepted_only_as_it_was_read(desk):
    launch(desk, "2024-04-09", top="guards.max_turnover = 0.01")
    prices(CLOSES | {"A": {START: 100, "2024-04-10": 120}})
    said = desk(f"run --asof {APRIL}", code=4)
    prices(CLOSES | {"A": {START: 100, "2024-04-10": 130}})
    assert "close 120.0 → 130.0" in desk(f"rebalance --index test --asof {APRIL} --accept --reason x", code=5)
    prices(CLOSES | {"A": {START: 100, "2024-04-10": 120}})
    follow(desk, said, "is held back")
    assert manifest(f"out/test/superseded/{APRIL}.held.1")["status"] == "held"
    assert [(each["decision"], each["subject"]) for each in audit()] == [("accept", f"review of {APRIL}")]


def test_a_held_parent_is_not_accepted_with_its_child_whose_levels_go_as_far_as_its_own(desk):
    guard = "guards.max_turnover = 0.01"
    add_child(head=LATER, top=guard)
    launch(desk, "2024-04-09", top=guard, head=LATER)
    prices(CLOSES | {"A": {START: 100, "2024-04-10": 120}})
    assert "child: It waits for its parent test" in desk("run --asof 2024-05-10", code=4)
    assert list(levels("child"))[-1] == list(levels())[-1] == "2024-05-06"
    said = desk("rebalance --index child --asof 2024-05-02 --accept --reason x", code=4)
    assert not Path(f"out/test/{APRIL}").exists()
    follow(desk, said, "is held back")
    assert "The review of child" in desk("run --asof 2024-05-10", code=4)


def test_a_corrected_weighting_close_restates_the_review(desk):
    launch(desk, "2024-05-03", head=LATER, closes=spike("2024-05-02", 80))
    prices(CLOSES)
    said = desk("run --asof 2024-05-06", code=5)
    assert f"review of {APRIL} were set on other closes; A now gets 29.4118% for a target of 25%" in said
    assert "moves 441.18 bp of weight (A -441.18" in follow(desk, said, "The data now give other")
    desk("run --asof 2024-05-08")
    assert pl.read_csv("out/test/daily/2024-05-08/closing.csv")["weight"].to_list() == [0.25] * 4
    desk("verify --golden out")


def test_one_restatement_mends_later_reviews_children_and_levels(desk):
    add_child()
    closes = CLOSES | {"C": {START: 80, "2024-04-10": 95}, "D": {START: 70, "2024-05-10": 92}}
    launch(desk, "2024-06-28", TOP_TWO, closes=closes)
    table("overrides", "date,index,id,action,reason;2024-03-20,test,B,exclude,Fraud")
    desk(f"rebalance --index test --asof {MARCH} --restate --reason fraud")
    said = desk("run --asof 2024-06-28", code=5)
    assert all(words in said for words in (f"out/test/{APRIL}", f"review of {MAY} and 2024-06-28", "the index child"))
    before = tree("out")
    preview = desk("restate --dry-run")
    assert tree("out") == before
    assert "adds C; removes B; moves 5,000.00 bp" in preview
    assert "by at most 937.5 bp" in preview
    follow(desk, said.partition("Error: child")[0], "already published with other results")
    kept = set(tree("out").values())
    assert all(content in kept for name, content in before.items() if "/state/" not in name and "audit" not in name)
    desk("verify --golden out")
    assert "nothing due" in desk("run --asof 2024-06-28")
    assert "Nothing is stale in 2 indexes" in desk("restate --reason again")
    assert {each["decision"] for each in audit("child")} == {"restate"}


@pytest.mark.parametrize("top", ["", "calculation.restatement_threshold = 0.0001"], ids=["by hand", "by threshold"])
@pytest.mark.parametrize("day", ["2024-04-10", APRIL], ids=["an ordinary day", "a review's day"])
def test_a_tiny_correction_is_kept(desk, top, day):
    add_child(top=top)
    launch(desk, "2024-05-03", top=top)
    before = tree("out")
    prices(CLOSES | {"A": {START: 100, day: 100.001, "2024-05-01": 100}})
    if not top:
        assert "`levels --keep" in desk("run --asof 2024-05-06", code=5)
        for index in ("test", "child"):
            desk(f"levels --index {index} --asof 2024-05-03 --keep --reason cent")
        assert audit()[0]["decision"] == "keep"
    desk("run --asof 2024-05-06 --strict")
    assert "Corrected data" not in desk(f"run --asof {MAY} --strict")
    after = tree("out")
    assert all(after[name].startswith(content) for name, content in before.items() if name.endswith((".csv", ".html")))
    assert json.loads(after["test/levels.json"])["kept"][0]["largest_change_bp"] == pytest.approx(0.025)
    desk("verify --golden out")
    assert "Nothing is stale" in desk("restate --dry-run")

    prices(CLOSES | {"A": {START: 100, day: 105, "2024-05-01": 100}})
    desk("verify --golden out", code=1)
    follow(desk, desk(f"run --asof {MAY}", code=5).partition("Error: child")[0], "The data now give other")
    assert not Path("out/test/kept-levels.csv").exists()
    desk("verify --golden out")


def test_an_edit_of_the_rules_is_an_alert_and_is_held_under_strict(desk):
    launch(desk, "2024-04-10", TOP_TWO)
    methodology(TOP_TWO.replace("count = 2", "count = 3"), EQUAL, top='about = "New words"')
    shutil.copytree("out", "lax")
    alert = desk(f"run --asof {APRIL} --quiet --out lax")
    assert "step 's1'.select.count was 2 and is 3" in alert
    assert "about" not in alert
    follow(desk, desk(f"run --asof {APRIL} --strict", code=4), "the rules were edited")
    assert desk(f"run --asof {MAY} --strict --quiet") == ""
    assert json.loads(Path(f"out/test/{MARCH}/rules.json").read_text())["rules"]["step"][0]["select"]["count"] == 2


def test_an_amendment_or_a_new_guard_is_no_edit(desk):
    launch(desk, "2024-04-10", TOP_TWO)
    amendment = '\n[[amendment]]\nfrom = 2024-04-15\nwithout = ["s1"]'
    methodology(TOP_TWO, EQUAL + amendment, top="guards.min_constituents = 1")
    assert desk(f"run --asof {APRIL} --strict --quiet") == ""


def test_an_index_whose_file_is_gone_is_an_alert_until_it_is_retired(desk):
    add_child()
    launch(desk, "2024-04-10")
    assert "child is built on test" in desk("retire --index test --reason x", code=5)
    Path("configs/child.toml").unlink()
    desk("run --asof 2024-04-11 --strict", code=2)
    before = tree("out/child")
    follow(desk, desk("run --asof 2024-04-11 --quiet"), "no methodology of yours has that name")
    assert desk("run --asof 2024-04-12 --strict --quiet") == ""
    assert before.items() < tree("out/child").items()
    desk("verify --golden out")
    add_child()
    assert "is retired (Minute 12)" in desk("levels --index child --asof 2024-04-12", code=5)
    assert "child: retired" in desk("run --index child --asof 2024-04-12")


def test_a_rename(desk):
    launch(desk, "2024-04-10")
    Path("configs/test.toml").unlink()
    methodology(EQUAL, name="new", top='former_names = ["test"]')
    Path("out/test").rename("out/new")
    assert desk(f"run --asof {MAY} --strict --quiet") == ""
    desk("verify --golden out")


def test_an_edited_file_of_levels_is_rebuilt(desk):
    launch(desk, "2024-04-10")
    path = Path("out/test/levels.csv")
    published = path.read_bytes()
    pl.read_csv(path).reverse().write_csv(path)
    follow(desk, desk("run --asof 2024-04-11", code=5), "is not as it was published")
    assert path.read_bytes() == published
    desk("verify --golden out")


@pytest.mark.parametrize(
    "flags", ["--asof 2024-02-29", "--asof 2024-04-03 --off-cycle"], ids=["before the launch", "under levels"]
)
def test_a_review_out_of_turn_is_withdrawn(desk, flags):
    closes = {"A": {"2024-01-02": 100, "2024-04-02": 110}, "B": 90}
    launch(desk, "2024-04-10", closes=closes)
    prices(closes, first="2024-01-02")
    before = tree("out")
    said = desk(f"rebalance --index test {flags}")
    desk("run --asof 2024-04-10", code=5)
    follow(desk, said, "comes before")
    desk("run --asof 2024-04-10")
    assert before.items() < tree("out").items()
    desk("verify --golden out")


def test_a_review_that_is_not_yet_effective_is_withdrawn_and_made_afresh(desk):
    launch(desk, "2024-05-03", TOP_TWO, head=LATER)
    assert "cannot be withdrawn" in desk(f"withdraw --index test --asof {MARCH} --reason x", code=5)
    desk("withdraw --index test --reason Fraud")
    table("overrides", "date,index,id,action,reason;2024-04-29,test,A,exclude,Fraud")
    desk("run --asof 2024-05-08")
    assert pl.read_csv("out/test/daily/2024-05-08/closing.csv")["id"].to_list() == ["B", "C"]
    assert pl.read_csv(f"out/test/superseded/{APRIL}.withdrawn.1/weights.csv")["id"].to_list() == ["A", "B"]
    desk("verify --golden out")


def test_an_indicative_version_is_kept(desk):
    launch(desk, APRIL, head=LATER)
    indicative = tree(f"out/test/{APRIL}")
    desk("run --asof 2024-05-02")
    assert tree(f"out/test/superseded/{APRIL}.indicative.1") == indicative


@pytest.mark.parametrize(
    "lost",
    ["daily/2024-04-03", "daily", MARCH, APRIL, MAY, "levels.csv", "levels.csv levels.json events.csv", "superseded"],
)
def test_verify_names_what_was_deleted(desk, lost):
    launch(desk, "2024-06-03")
    prices(spike("2024-04-10", 101))
    desk("restate --reason corrected")
    for name in lost.split():
        path = Path("out/test", name)
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    said = desk("verify --golden out", code=1)
    assert all(name in said for name in lost.split())
    if lost != "superseded" and "json" not in lost:
        follow(desk, said, "golden outputs differ")
        desk("verify --golden out")


def test_updating_a_live_folder_keeps_the_old_version_and_is_logged(desk):
    launch(desk, "2024-04-12")
    old = Path("out/test/levels.csv").read_bytes()
    prices(spike("2024-04-10", 101))
    assert "indexctl restate" in desk("verify --golden out", code=1)
    desk("verify --golden out --update")
    assert Path("out/test/superseded/levels.1/levels.csv").read_bytes() == old
    assert audit()[0]["reason"] == "verify --update"
    desk("verify --golden out")
