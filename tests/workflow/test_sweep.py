from pathlib import Path

import polars as pl
import pytest
from kit import BY_SIZE, MARCH, MAY, lettered, market, methodology, prices, tree

from indexctl.workflow import sweep as sweeping

SWEEP = f"sweep --index test --set count=2,4 --set cap=0.5,1 --asof {MARCH}"


@pytest.fixture(autouse=True)
def _index(desk):
    market(lettered(40, 30, 20, 10))
    steps = ('select = { by = "close", count = "count" }', BY_SIZE, 'cap = { max = "cap" }')
    methodology(*steps, top='parameters = { count = 3, cap = 1, idle = "x" }')


def comparison(out="sweeps"):
    return pl.read_csv(f"{out}/test/comparison.csv")


def test_each_combination_is_compared_with_the_base(desk):
    desk(SWEEP)
    assert comparison()["variant", "constituents", "largest_weight", "overlap"].rows() == [
        ("base", 3, pytest.approx(4 / 9), 1),
        ("count=2,cap=0.5", 2, 0.5, pytest.approx(7 / 9)),
        ("count=2,cap=1", 2, pytest.approx(4 / 7), pytest.approx(7 / 9)),
        ("count=4,cap=0.5", 4, 0.4, 0.9),
        ("count=4,cap=1", 4, 0.4, 0.9),
    ]
    assert "<svg" in Path("sweeps/test/report.html").read_text()


def test_backtests_from_a_file_whose_names_stay_inside_the_folder(desk):
    prices({"A": {"2024-03-01": 40, "2024-04-10": 44}, "B": 30, "C": 20, "D": 10})
    Path("v.csv").write_text("variant,count,cap\n../../one,1,\n<b>half</b>,2,50%\n")
    desk(f"sweep --index test --variants v.csv --from {MARCH} --to {MAY}")
    assert comparison()["total_return"].to_list() == pytest.approx([0.4 / 9, 0.1, 0.05])
    assert len(list(Path("sweeps/test").glob("*/levels.csv"))) == 3
    assert "<b>half" not in Path("sweeps/test/report.html").read_text()


def test_a_variant_that_fails_stops_no_other(desk):
    assert "cap=0.1" in desk(f"sweep --index test --set cap=0.1,0.5 --asof {MARCH}", code=4)
    assert comparison()["error"].is_null().to_list() == [True, False, True]


@pytest.mark.parametrize(
    ("setting", "words"),
    [("cuont=1", "Did you mean 'count'"), ("cap=5", "In the variant cap=5"), ("idle=y", "No rule")],
)
def test_a_wrong_setting_writes_nothing(desk, setting, words):
    assert words in desk(f"sweep --index test --set {setting} --asof {MARCH}", code=2)
    assert not Path("sweeps").exists()


def test_an_interrupted_sweep_resumes_unless_the_data_changed(desk, monkeypatch):
    def commit_three(*args, **options):
        if len(list(Path("sweeps/test").glob("*/variant.json"))) == 3:
            raise OSError("interrupted")
        commit(*args, **options)

    commit = sweeping.save_backtest
    desk(f"{SWEEP} --out whole")
    with monkeypatch.context() as patch:
        patch.setattr(sweeping, "save_backtest", commit_three)
        desk(SWEEP, code=5)
    assert desk.json(SWEEP)["resumed"] == 2
    assert tree("sweeps") == tree("whole")
    prices(lettered(41, 30, 20, 10))
    assert desk.json(SWEEP)["resumed"] == 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "Error: Give --asof"),
        (f"--asof {MARCH} --to {MAY}", "--asof does not go with --from or --to"),
        (f"--asof {MARCH} --from {MARCH}", "--asof does not go with --from or --to"),
        (f"--to {MAY}", "--to needs --from"),
        (f"--from {MARCH}", "--from needs --to"),
        (f"--from {MARCH} --to {MAY} --previous old.csv", "--previous does not go with a backtest"),
    ],
)
def test_each_wrong_mix_of_dates_is_named(desk, flags, message):
    assert message in desk(f"sweep --index test --set count=2 {flags}", code=2)
