"""What `rebalance` writes, and what it refuses to change."""

import json
import shutil
from pathlib import Path

import fastexcel
import polars as pl
import pytest
from kit import (
    APRIL,
    BY_SIZE,
    EQUAL,
    MARCH,
    MAY,
    MONTHLY,
    day,
    finish,
    lettered,
    manifest,
    market,
    methodology,
    prices,
    process,
    table,
    tree,
)

pytestmark = pytest.mark.usefixtures("desk")
TOP_TWO = 'select = { by = "market_cap", count = 2 }'
FOLDER = Path("out/test") / MARCH


def rebalance(asof=MARCH, flags=""):
    return f"rebalance --index test --asof {asof} {flags}"


def weights(folder=FOLDER):
    return dict(pl.read_csv(f"{folder}/weights.csv")["id", "weight"].rows())


@pytest.fixture
def three(desk):
    market(lettered(30, 20, 10))
    methodology(TOP_TWO, BY_SIZE)


def test_a_review_writes_its_files(desk, three):
    assert "a launch" in desk(rebalance())
    assert (FOLDER / "weights.csv").read_text() == (
        "id,ticker,weight,index_shares,close,currency\nA,A,0.600000000000,20000000,30,USD\nB,B,0.400000000000,20000000,20,USD\n"
    )
    described = manifest(FOLDER)
    assert {*described["files"], "manifest.json"} == set(tree(FOLDER))
    assert (described["format_version"], described["status"], described["launch"]) == (1, "final", True)
    assert json.loads(pl.read_parquet_metadata(FOLDER / "weights.parquet")["indexctl"])["format_version"] == 1


def test_each_change_has_its_reason(desk, three):
    prices({"A": 30, "B": {"2024-03-01": 20, "2024-04-10": 5}, "C": 10})
    desk(rebalance())
    desk(rebalance(APRIL))
    changes = pl.read_csv(f"out/test/{APRIL}/changes.csv")
    assert changes["id", "change"].rows() == [("C", "added"), ("B", "removed"), ("A", "reweighted")]
    assert changes["reason"][1] == "out at 's1': place 3 of 3 (market cap $5.00); the first 2 are kept, 1 place away"


def test_the_same_inputs_or_a_new_tool_version_change_nothing(desk, three, monkeypatch):
    desk(rebalance())
    before = tree("out")
    monkeypatch.setattr("indexctl.publish.review_files.__version__", "99")
    assert "Already published" in desk(rebalance("2024-04-15"))
    assert tree("out") == before


def test_other_results_need_a_restatement_which_keeps_the_old_version(desk, three):
    desk(rebalance())
    desk(rebalance(APRIL))
    old, before = tree(FOLDER), tree("out")
    table("shares", "id,shares_outstanding;A,1;B,1;C,3")
    refusal = desk(rebalance(), code=5)
    assert all(words in refusal for words in ("added C", "removed B", "parted at 's1'", "the data differ (market_cap)"))
    desk(rebalance(flags="--restate"), code=2)
    assert tree("out") == before
    assert f"depend on it; run each again, in order: {APRIL}" in desk(rebalance(flags="--restate --reason 'Bad count'"))
    assert tree(f"out/test/superseded/{MARCH}.1") == old
    assert (weights(), manifest(FOLDER)["restatements"][0]["reason"]) == ({"A": 0.5, "C": 0.5}, "Bad count")


def test_an_edited_file_is_never_called_unchanged(desk, three):
    desk(rebalance())
    (FOLDER / "weights.csv").write_text("id,weight\nA,1\n")
    assert "weights.csv" in desk(rebalance(), code=5)


def test_an_indicative_review_becomes_final_and_stays_so(desk, three):
    methodology(TOP_TWO, BY_SIZE, head=MONTHLY + 'schedule.weighting = "2 trading days after reference"\n')
    prices({"A": {"2024-03-01": 30, "2024-04-01": 60}, "B": 20, "C": 10})
    statuses = [
        desk.json(rebalance(asof))["outcome"] + manifest(FOLDER)["status"] for asof in (MARCH, "2024-04-02", MARCH)
    ]
    assert statuses == ["publishedindicative", "finalisedfinal", "unchangedfinal"]
    assert pl.read_csv(FOLDER / "weights.csv")["weight", "index_shares"].row(0) == (0.6, 1e7)


def test_a_gap_names_the_command_that_fills_it(desk, three):
    desk(rebalance())
    assert f"indexctl rebalance --index test --asof {APRIL}" in desk(rebalance(MAY), code=3)
    assert desk.json(rebalance(MAY, f"--previous {FOLDER}"))["previous_review"] == MARCH


def test_a_dry_run_writes_nothing_and_a_special_rebalance_has_its_own_folder(desk, three):
    assert desk.json(rebalance("2024-04-13", "--off-cycle --dry-run"))["reference_date"] == "2024-04-12"
    assert not Path("out").exists()
    desk(rebalance())
    desk(rebalance("2024-04-13", "--off-cycle --effective 2024-04-14"), code=2)
    desk(rebalance("2024-04-13", "--off-cycle --effective 2024-04-16"))
    assert manifest("out/test/2024-04-12-special")["effective_date"] == "2024-04-16"
    assert desk.json(rebalance(APRIL))["previous_review"] == "2024-04-12-special"


@pytest.mark.parametrize(
    ("guard", "words"),
    [("max_turnover = 0.1", "turnover is 40%"), ("max_coverage_drop = 0.2", "covers 2 securities, down from 3")],
)
def test_a_guard_rail_holds_a_review_until_it_is_accepted(desk, three, guard, words):
    methodology(TOP_TWO, BY_SIZE, top=f"guards.{guard}")
    table("shares", "date,id,shares_outstanding;2024-01-01,A,1;2024-01-01,B,1;2024-01-01,C,1;2024-04-10,B,")
    desk(rebalance())
    assert words in desk(rebalance(APRIL), code=4)
    assert words in Path(f"out/test/held/{APRIL}/report.html").read_text()
    assert not Path(f"out/test/{APRIL}").exists()
    desk(rebalance(APRIL, "--accept --reason Checked"))
    assert (manifest(f"out/test/{APRIL}")["accepted"], Path("out/test/held").exists()) == ("Checked", False)
    assert desk.json(rebalance(APRIL))["outcome"] == "unchanged"


@pytest.mark.parametrize("guard", ["min_constituents = 3", "max_constituents = 1"])
def test_the_count_is_guarded_even_at_a_launch(desk, three, guard):
    methodology(TOP_TWO, BY_SIZE, top=f"guards.{guard}")
    assert "there are 2 constituents" in desk(rebalance(), code=4)


@pytest.mark.parametrize(
    ("decision", "expected"),
    [
        ("A,exclude,", {"B": 2 / 3, "C": 1 / 3}),
        ("C,include,", {"A": 0.5, "B": 1 / 3, "C": 1 / 6}),
        ("C,price,90", {"C": 0.75, "A": 0.25}),
    ],
)
def test_a_committees_decision_applies_once_and_shows_everywhere(desk, three, decision, expected):
    Path("data/overrides.csv").write_text(f"date,index,id,action,value,reason\n{MARCH},test,{decision},Minute 12\n")
    desk(rebalance())
    assert weights() == pytest.approx(expected)
    assert all("Minute 12" in (FOLDER / name).read_text() for name in ("manifest.json", "report.html", "report.md"))
    assert "Minute 12" in desk(f"explain --index test --asof {MARCH} {decision[0]}")
    assert desk.json(rebalance(APRIL))["weights"] == pytest.approx({"A": 0.6, "B": 0.4})


@pytest.mark.parametrize(
    ("row", "words"),
    [("A,exclude,,", "'reason' is empty"), ("A,drop,,x", "no override"), ("Z,include,,x", "cannot include Z")],
)
def test_a_bad_override_stops_the_run(desk, three, row, words):
    Path("data/overrides.csv").write_text(f"date,index,id,action,value,reason\n{MARCH},test,{row}\n")
    assert words in (said := desk(rebalance(), code=3))
    assert "overrides.csv, row 2" in said


def test_explain_reads_the_published_record(desk, three):
    desk(rebalance())
    shutil.rmtree("data")
    assert desk.json(f"explain --index test --asof {MARCH} c")["verdict"].startswith("out at 's1': place 3 of 3")
    assert "not in the universe" in desk(f"explain --index test --asof {MARCH} Q", code=2)


def test_explain_gives_the_value_the_threshold_and_the_distance(desk):
    prices(lettered(82, 200), volume=100_000)
    top = 'fields.adv = { formula = "average(traded_value, months=1)", label = "1-month ADV" }'
    methodology('keep = "adv >= 10_000_000"', EQUAL, top=top)
    assert "out at 's1': 1-month ADV $8.2m (needs at least $10m, 18% under)" in desk(
        f"explain --index test --asof {MARCH} A"
    )


def test_users_text_stays_text(desk):
    names = ["=1+1", "<script>alert(1)</script>", "[x](http://y)|\x1b[31m[bold]", "'@quoted"]
    market(dict(zip(["=A", "+B", "-C", "@D"], [4, 3, 2, 1], strict=True)), name=names, ticker=names, sector=names)
    methodology(BY_SIZE, head=MONTHLY.replace("Test", "<b>Bold</b>"))
    said = desk(rebalance(flags="--xlsx"))
    assert "\x1b" not in said
    assert "[bold]" in said
    assert pl.read_csv(FOLDER / "constituents.csv")["id", "name"].rows()[::3] == [
        ("'=A", "'=1+1"),
        ("'@D", "''@quoted"),
    ]
    assert pl.read_parquet(FOLDER / "weights.parquet")["ticker"].to_list() == names
    for page in ("report.html", "report.md"):
        assert not any(text in (FOLDER / page).read_text() for text in ("<script>alert", "<b>"))
    assert r"\[x\](http\://y)\|" in (FOLDER / "report.md").read_text()
    assert fastexcel.read_excel(FOLDER / "review.xlsx").load_sheet("Weights").to_polars()["ticker"][0] == "=1+1"
    desk(f"diff {FOLDER}/weights.csv {FOLDER}/weights.parquet")


def test_a_workbook_can_be_added_later(desk, three):
    desk(rebalance(flags="--xlsx --out first"))
    desk(rebalance())
    desk(rebalance(flags="--xlsx"))
    assert tree("out") == tree("first")


def test_an_unwritable_output_exits_5(desk, three):
    Path("out").write_text("a file")
    assert "Cannot write to out" in desk(rebalance(), code=5)


def test_a_newer_format_is_refused(desk, three):
    desk(rebalance())
    (FOLDER / "manifest.json").write_text(json.dumps(manifest(FOLDER) | {"format_version": 2}))
    assert "Upgrade indexctl" in desk(rebalance(APRIL), code=3)


@pytest.fixture(scope="module")
def shuffled_and_spoilt(sample, tmp_path_factory):
    """The sample market with its rows in another order, and nonsense in every figure after 2024-03-29."""
    folder = shutil.copytree(sample, tmp_path_factory.mktemp("shuffled"), dirs_exist_ok=True)
    figures = pl.col(pl.Float64)
    spoilt = pl.when(pl.col("date") > day("2024-03-29")).then(figures * -3).otherwise(figures)
    for path in folder.glob("*.parquet"):
        rows = pl.read_parquet(path).sample(fraction=1, shuffle=True, seed=1)
        if "date" in rows.columns and path.stem != "securities":
            rows = rows.with_columns(spoilt)
        rows.write_parquet(path)
    return folder


@pytest.mark.parametrize("index", ["zacks-smallcap", "alphadex-em-smallcap", "nasdaq-select-leaders"])
def test_the_same_bytes_whatever_the_threads_the_row_order_or_later_data(desk, sample, shuffled_and_spoilt, index):
    def reviews(data, out):
        return [
            f"rebalance --index {index} --asof {asof} --data {data} --out {out}" for asof in (earlier, "2024-03-29")
        ]

    earlier = "2023-12-29"
    for threads in ("1", "4"):
        for line in reviews(sample, f"threads{threads}"):
            finish(process(line, POLARS_MAX_THREADS=threads, PYTHONHASHSEED=threads))
    for line in reviews(shuffled_and_spoilt, "changed"):
        desk(line)
    assert tree("threads1") == tree("threads4") == tree("changed")
