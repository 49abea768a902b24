"""The recipes of the manual, run as written and held to the limits that they state."""

import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from kit import ROOT, incumbents, market, prices, table

import indexctl

PAGE = (ROOT / "docs" / "recipes.md").read_text(encoding="utf-8")
RECIPES = dict(re.findall(r"```toml\n# configs/(\S+)\.toml\n(.*?)```", PAGE, re.DOTALL))


@pytest.fixture(autouse=True)
def _saved(desk):
    Path("configs").mkdir()
    for name, text in RECIPES.items():
        Path(f"configs/{name}.toml").write_text(text, encoding="utf-8")


def sector_weights(sizes):
    """In percent, for a sector of these sizes beside one larger company of another."""
    sizes = {f"S{at:02}": size for at, size in enumerate([*sizes, 500])}
    market(sizes, sector=["Energy"] * (len(sizes) - 1) + ["Technology"])
    table("memberships", "index,id;" + ";".join(f"SP500,{each}" for each in sizes))
    return list(indexctl.rebalance("sector-energy", "2024-03-08").weights.sort("id")["weight"] * 100)


@pytest.mark.parametrize(
    ("sizes", "expected"),
    [
        ([24, 16, *[3] * 20], [24, 16, *[3] * 20]),
        ([30, 10, *[3] * 20], [23, 11, *[3.3] * 20]),
        ([20, 20, 14, 6, 4, *[2] * 18], [15, 15, 10.5, 4.5, 4.5, *[50.5 / 18] * 18]),
        ([20, 20, 15, 5, 4, *[2] * 18], [15, 15, 11.25, 4.5, 4.5, *[49.75 / 18] * 18]),  # 5% is held at 4.5%
        ([40, 30, 3, *[1.5] * 18], [*[1035 / 51.4] * 2, 243 / 51.4, *[55 / 18] * 18]),  # 23, 23 and 5.4 go to 45
    ],
)
def test_sector_caps_by_hand(sizes, expected):
    assert sector_weights(sizes) == pytest.approx(expected)


def test_a_sector_with_too_few_companies_stops():
    with pytest.raises(indexctl.RulesError, match="That takes 13 of them"):
        sector_weights([20, 20, 20, *[4] * 10])


@pytest.mark.parametrize("name", ["sector-technology", "sector-energy"])
def test_sector_limits_hold_at_every_review(sample, name):
    result = indexctl.backtest(name, "2024-01-01", "2024-12-31", data=sample)
    issuers = pl.read_parquet(sample / "securities.parquet").unique("id", keep="last").select("id", "issuer")
    reviews = (
        result.weights.select("reference_date", "id", "weight").join(issuers, on="id").partition_by("reference_date")
    )
    assert len(reviews) == 4
    for review in reviews:
        weights = review.group_by("issuer").agg(pl.sum("weight"))["weight"].to_numpy()
        assert weights.max() <= 0.24
        assert weights[weights > 0.048].sum() < 0.5


@pytest.mark.parametrize(
    ("sizes", "members", "expected"),
    [
        ([2] * 50, [], range(45)),  # 43 cover 85%, and two more fill to 90%
        ([2] * 50, [48, 49], [*range(44), 48]),  # the last of all is past 98%
        ([2] * 50, [45, 46, 47], [*range(43), 45, 46, 47]),
        ([9] * 10 + [0.25] * 40, [], range(25)),  # ten cover 90%, but are too few
    ],
)
def test_the_theme_by_hand(sizes, members, expected):
    ids = [f"S{at:02}" for at in range(50)]
    prices(dict(zip(ids, sizes, strict=True)), first="2024-02-01")
    table("shares", "id,shares_outstanding;" + ";".join(f"{each},1" for each in ids))
    table("securities", "id,sector;" + ";".join(f"{each},Utilities" for each in ids))
    previous = incumbents([ids[at] for at in members]) if members else None
    weights = indexctl.rebalance("theme", "2024-02-29", previous=previous).weights
    assert sorted(weights["id"]) == [ids[at] for at in expected]


def test_the_theme_covers_90_percent_and_no_more_than_it_needs(sample):
    result = indexctl.rebalance("theme", "2024-02-29", data=sample)
    chosen = result.decisions.filter("selected")
    shares = np.sort((chosen["float_market_cap"] / chosen["theme_size"]).to_numpy())
    assert shares[1:].sum() < 0.9 <= shares.sum()
    assert 0.001 - 1e-12 <= result.weights["weight"].min() <= result.weights["weight"].max() <= 0.08 + 1e-12
