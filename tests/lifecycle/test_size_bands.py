"""The manual's two size bands, on markets worth 100 so that a running share can be read off the closes."""

import re
from pathlib import Path

import polars as pl
import pytest
from kit import ROOT, prices, table, tree

REVIEWS = ("2024-03-28", "2024-06-28", "2024-09-30", "2024-12-31", "2025-03-31")
LAUNCH, SECOND = REVIEWS[:2]


@pytest.fixture(autouse=True)
def recipe(desk):
    page = (ROOT / "docs/recipes.md").read_text(encoding="utf-8")
    Path("configs").mkdir()
    for name, text in re.findall(r"```toml\n# (configs/(?:large|small).toml)\n(.*?)```", page, re.DOTALL):
        Path(name).write_text(text, encoding="utf-8")


def market(closes):
    prices(closes, last=REVIEWS[-1])
    table("shares", "id,shares_outstanding;" + ";".join(f"{security},1" for security in closes))


def band(index, day, out="out"):
    return "".join(sorted(pl.read_parquet(f"{out}/{index}/{day}/weights.parquet")["id"]))


def test_a_member_changes_sides_only_past_the_buffer(desk):
    # A and B hold 65, so C's running share is 79, 82, 83, 78 and 77.
    third = dict(zip(REVIEWS, (14, 17, 18, 13, 12), strict=True))
    rest = {day: (35 - close) / 3 for day, close in third.items()}
    market({"A": 40, "B": 25, "C": third, "D": rest, "E": rest, "F": rest})
    for day in REVIEWS:
        desk(f"run --launch --asof {day}")
    assert [band("large", day) for day in REVIEWS] == ["ABC", "ABC", "AB", "AB", "ABC"]
    assert [band("small", day) for day in REVIEWS] == ["DEF", "DEF", "CDEF", "CDEF", "DEF"]
    for index in ("small", "large"):
        desk(f"backtest --index {index} --from {LAUNCH} --to {REVIEWS[-1]} --out back")
    tested, published = tree("back"), tree("out")
    results = [name for name in tested if name.endswith(("weights.csv", "levels.csv"))]
    assert len(results) == 12 and all(tested[name] == published[name] for name in results)


@pytest.mark.parametrize(("close", "side"), [(14, "large"), (16, "small")])
def test_a_newcomer_has_no_buffer(desk, close, side):
    rest = {LAUNCH: 8, SECOND: (35 - close) / 3}
    market({"A": 40, "B": 25, "N": {SECOND: close}, "D": rest, "E": rest, "F": rest})  # N is at 79 or at 81
    for day in (LAUNCH, SECOND):
        desk(f"run --launch --asof {day}")
    assert [index for index in ("large", "small") if "N" in band(index, SECOND)] == [side]
