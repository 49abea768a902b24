"""What a review knows of the last one: current weights, previous values, and other indexes' members."""

import shutil
from pathlib import Path

import polars as pl
import pytest
from kit import APRIL, EQUAL, MARCH, MAY, edit, manifest, market, methodology, prices, table, tree, values

import indexctl

pytestmark = pytest.mark.usefixtures("desk")

JUNE = "2024-06-28"
REVIEWS = (MARCH, APRIL, MAY, JUNE)
PATH = 'define.path = "first_of(previous(path) * 0.9, sum(close) / 2)"'
STREAK = 'fields.streak = "first_of(previous(streak), 0) + 1"'


def seen(name, day, folder="out/test"):
    return dict(pl.read_parquet(f"{folder}/{day}/decisions.parquet")["id", name].rows())


def members(index, day, out="out"):
    return "".join(sorted(pl.read_parquet(f"{out}/{index}/{day}/weights.parquet")["id"]))


def reviews_in(folder):
    kept = ("weights.parquet", "decisions.parquet", "memory.parquet")
    return {name: content for name, content in tree(folder).items() if name.endswith(kept) and "supers" not in name}


def nightly(desk, flags=""):
    for day in REVIEWS:
        desk(f"run --launch --asof {day} {flags}")


@pytest.fixture
def changing(desk):
    """A trades throughout, B rises by half in April, and N is listed in May."""
    prices({"A": 10, "B": {"2024-03-01": 10, "2024-04-15": 15}, "N": {"2024-05-10": 20}})


def test_current_weight_has_drifted_and_is_zero_for_a_newcomer(desk, changing):
    methodology('define.now = "current_weight"', EQUAL)
    nightly(desk)
    assert seen("now", MARCH) == {"A": 0, "B": 0}
    assert seen("now", APRIL) == pytest.approx({"A": 0.4, "B": 0.6})
    assert seen("now", MAY) == pytest.approx({"A": 0.5, "B": 0.5, "N": 0})


def test_current_weight_and_previous_after_an_adoption(desk, changing):
    methodology('define.now = "current_weight"', PATH, EQUAL)
    Path("held.csv").write_text("id,weight\nA,0.75\nB,0.25\n")
    desk("adopt --index test --asof 2024-04-10 --holdings held.csv --level 1000 --reason moved")
    desk(f"run --asof {MAY}")
    assert seen("now", APRIL) == pytest.approx({"A": 2 / 3, "B": 1 / 3})
    assert "previous(path) is missing" in manifest(f"out/test/{APRIL}")["warnings"][0]
    assert seen("path", MAY)["N"] == pytest.approx(12.5 * 0.9)


@pytest.mark.parametrize("name", ["current_weight", "previous", "was_member"])
def test_a_users_name_wins(desk, name):
    market({"A": 1, "B": 2})
    for top in (f"parameters.{name} = 7", f'fields.{name} = "7"'):
        assert values(name, top=top) == [7, 7]
    assert values(name, f'define.{name} = "close * 2"') == [2, 4]
    market({"A": 1, "B": 2}, **{name: ["x", "y"]})
    assert values(name) == ["x", "y"]


def test_a_figure_of_the_index_reaches_a_new_security_and_its_own_count_does_not(desk, changing):
    methodology(PATH, 'define.n = "streak"', EQUAL, top=STREAK)
    nightly(desk)
    assert seen("path", MARCH) == {"A": 10, "B": 10}
    assert seen("path", MAY) == pytest.approx({"A": 8.1, "B": 8.1, "N": 8.1})
    assert seen("n", MAY) == {"A": 3, "B": 3, "N": 3}  # made only of constants, so it counts the index's reviews
    shutil.rmtree("out")
    methodology('define.n = "first_of(previous(n), 0) + (1 if close > 0 else 0)"', EQUAL)
    nightly(desk)
    assert seen("n", JUNE) == {"A": 4, "B": 4, "N": 2}


def test_text_conditions_and_weights_are_remembered_for_those_not_chosen_too(desk, changing):
    top = """
    fields.band = "'high' if close > 12 else first_of(previous(band), 'new')"
    fields.ever = "previous(ever) or close == 10"
    """
    recall = 'define = { b = "previous(band)", e = "previous(ever)", w = "previous(weight)", c = "previous(close)" }'
    methodology(recall, "keep = \"id != 'B'\"", EQUAL, top=top)
    nightly(desk)
    assert seen("b", MAY) == {"A": "new", "B": "high", "N": None}
    assert seen("e", JUNE) == {"A": True, "B": True, "N": False}
    assert seen("w", JUNE) == {"A": 0.5, "B": None, "N": 0.5}
    assert seen("c", MAY) == {"A": 10, "B": 15, "N": None}


def test_a_benchmarks_figure_is_of_the_index_as_its_members_change(desk, changing):
    table("memberships", f"date,index,id;{MARCH},L,A;{MARCH},L,B;{MAY},L,N")
    top = "fields.path = \"first_of(previous(path) * 0.9, sum(close * member_weight('L'), over='L') / 2)\""
    table("shares", "id,shares_outstanding;A,1;B,1;N,1")
    methodology("keep = \"member('L') and path > 0\"", EQUAL, top=top)
    nightly(desk)
    assert members("test", MAY) == "N"
    assert seen("path", MAY)["N"] == pytest.approx(5 * 0.81)


def test_a_field_is_carried_through_the_reviews_that_skip_its_step(desk, changing):
    top = 'schedule.kinds = { full = { months = ["March", "June"] }, light = { months = ["April", "May"] } }'
    methodology('only_in = "full"\ndefine.then = "close"', 'define.seen = "previous(then)"', EQUAL, top=top)
    nightly(desk)
    assert seen("seen", JUNE) == {"A": 10, "B": 10, "N": None}
    desk("verify --golden out")


def test_every_command_agrees(desk, changing):
    methodology(PATH, 'weigh = { by = "path + smooth" }', top='fields.smooth = "mean_of(previous(smooth), close)"')
    nightly(desk)
    desk(f"backtest --index test --from {MARCH} --to {JUNE} --out back")
    for day in REVIEWS:
        desk(f"rebalance --index test --asof {day} --out single")
    assert reviews_in("out") == reviews_in("back") == reviews_in("single")
    desk("verify --golden out")
    given = indexctl.rebalance("test", JUNE, previous=f"out/test/{MAY}")
    assert given.weights.equals(pl.read_parquet(f"out/test/{JUNE}/weights.parquet"))


def test_a_correction_that_moves_only_the_memory_is_found_and_restated(desk, changing):
    table("securities", "id,score;A,1;B,3;N,5")
    methodology('define.path = "first_of(previous(path) * 0.9, sum(score))"', EQUAL)
    nightly(desk)
    edit("securities", lambda rows: rows.with_columns(pl.col("score") * 2))
    assert "other values of 'path'" in desk("verify --golden out", 1)
    desk("restate --reason corrected")
    assert seen("path", JUNE)["N"] == pytest.approx(8 * 0.9**3)
    desk("verify --golden out")


def test_a_field_that_the_last_review_lacks_starts_afresh_until_restated(desk, changing):
    methodology(EQUAL)
    desk(f"run --launch --asof {MARCH}")
    methodology(PATH, EQUAL)
    desk(f"run --asof {APRIL}")
    assert seen("path", APRIL)["A"] == 12.5
    assert "the last review kept no such field" in manifest(f"out/test/{APRIL}")["warnings"][0]
    desk("restate --reason edited")
    assert seen("path", APRIL)["A"] == 9


def test_a_damaged_memory_stops_the_next_review_and_is_rebuilt(desk, changing):
    methodology(PATH, EQUAL)
    desk(f"run --launch --asof {MARCH}")
    Path(f"out/test/{MARCH}/memory.parquet").write_bytes(b"")
    assert "memory.parquet is missing or damaged" in desk(f"run --asof {APRIL}", 3)
    desk("restate --reason damaged")
    desk(f"run --asof {APRIL}")
    assert seen("path", APRIL)["A"] == 9


@pytest.mark.parametrize(
    ("formula", "top", "message"),
    [
        ("previous(close + 1)", "", "needs a field's name"),
        ("previous(clsoe)", "", "Did you mean 'close'"),
        ("previous(r)", 'fields.r = "rank(close)"', "Move it into a `define` step"),
        ("previous(r) + 1", "fields.r = \"first_of(previous(r), 'x')\"", "is text, where a number"),
        ("previous(r)", 'fields.r = "previous(r) + nothing"', "'nothing' is not a field"),
        ("was_member('other')", "", "needs a methodology"),
    ],
)
def test_mistakes(changing, formula, top, message):
    with pytest.raises(indexctl.MethodologyError, match=message):
        values(formula, top=top)


@pytest.fixture
def rivals(desk):
    """Each takes the dearest security that the other did not have last time."""
    prices({"A": 30, "B": {"2024-03-01": 20, "2024-05-15": 35}, "C": 10})
    for name, other, first in (("one", "two", "A"), ("two", "one", "C")):
        pick = f"select = {{ by = \"close + (100 if id == '{first}' and count(incumbent) == 0 else 0)\", count = 1 }}"
        top = f'parents.{other}.index = "{other}"'
        methodology(f"keep = \"not was_member('{other}')\"", pick, EQUAL, name=name, top=top)


def test_indexes_that_name_each_other_agree_however_they_are_run(desk, rivals):
    nightly(desk)
    assert [members("one", day) for day in REVIEWS] == ["A", "A", "A", "A"]
    assert [members("two", day) for day in REVIEWS] == ["C", "B", "B", "B"]
    nightly(desk, "--index two --out alone")
    desk(f"run --launch --asof {MARCH} --out late")
    desk(f"run --asof {JUNE} --out late")
    for index in ("two", "one"):
        desk(f"backtest --index {index} --from {MARCH} --to {JUNE} --out back")
        desk("verify --golden back")
        for day in REVIEWS:
            desk(f"rebalance --index {index} --asof {day} --out single")
    for folder in ("alone", "late", "back", "single"):
        assert reviews_in(folder) == reviews_in("out")
    desk("verify --golden out")


def test_a_child_and_its_parent_can_read_each_other_on_their_own_schedules(desk):
    prices({"A": {"2024-03-01": 21, "2024-05-15": 19}, "B": 20, "C": 10})
    top = 'parents.child.index = "child"\nschedule.months = ["March", "June"]'
    methodology("keep = \"close >= 20 or was_member('child')\"", EQUAL, name="parent", top=top)
    top = 'parents.parent.index = "parent"\nschedule.effective = "first trading day of next month"'
    methodology("keep = \"member('parent')\"", EQUAL, name="child", top=top)
    nightly(desk, "--jobs 2")
    assert members("parent", JUNE) == "AB"
    for index in ("parent", "child"):
        desk(f"backtest --index {index} --from {MARCH} --to {JUNE} --out back")
    assert reviews_in("back") == reviews_in("out")
    desk("verify --golden out")


def test_restating_one_corrects_both_in_one_go(desk, rivals):
    nightly(desk)
    table("overrides", f"date,index,id,action,reason;{MARCH},one,A,exclude,by the committee")
    desk("restate --index one --reason late")
    nightly(desk, "--out fresh")
    assert members("two", APRIL) == "A"
    assert reviews_in("out") == reviews_in("fresh")
    desk("verify --golden out")


def test_a_review_waits_for_one_that_is_held_back(desk, rivals):
    two = Path("configs/two.toml")
    two.write_text("guards.max_turnover = 0.5\n" + two.read_text())
    desk(f"run --launch --asof {MARCH}")
    output = desk(f"run --asof {JUNE}", indexctl.ReviewHeldError.exit_code)
    assert f"waits for the review of two on {APRIL}" in output
    assert Path(f"out/one/{APRIL}").exists() and not Path(f"out/one/{MAY}").exists()


def test_an_index_that_was_launched_too_late_is_an_error(desk, rivals):
    desk(f"rebalance --index one --asof {MARCH}")
    desk(f"rebalance --index two --asof {APRIL}")
    assert "two, which has none before that day" in desk(f"rebalance --index one --asof {APRIL}", 3)
