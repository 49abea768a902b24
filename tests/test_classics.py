"""The classic rulebooks against the right answers, and against their providers' published results."""

import polars as pl
import pytest

import indexctl

SPANS = {"us-large": ("2022-01-01", "2023-12-29"), "maintenance": ("2022-10-01", "2024-12-31")}
US_LARGE = [
    "nasdaq-100-equal",
    "sp500-equal",
    "sp500-low-volatility",
    "sp500-high-beta",
    "nasdaq-100",
    "minimum-variance",
]
MAINTAINED = ["float-cap", "largest-100", "dividend-growers", "quality-tilt", "paris-aligned"]
OPTIMISED = ["minimum-variance", "paris-aligned"]
CASES = [*(("us-large", index) for index in US_LARGE), *(("maintenance", index) for index in MAINTAINED)]
DATES = ("reference_date", "weighting_date", "effective_date")


def expected(reference, market, name):
    return pl.read_csv(reference / "expected" / market / name, try_parse_dates=True)


@pytest.mark.parametrize(("market", "index"), CASES)
def test_every_review_and_level(reference, market, index):
    result = indexctl.backtest(index, *SPANS[market], data=reference / "markets" / market)
    weights, levels = (expected(reference, market, f"{index}.{kind}.csv") for kind in ("weights", "levels"))
    ours, right = (side.sort(*DATES, "id") for side in (result.weights, weights))
    assert ours.select(*DATES, "id").equals(right.select(*DATES, "id"))
    in_weights, in_levels = (1e-6, 1e-6) if index in OPTIMISED else (1e-9, 1e-8)
    assert (ours["weight"] - right["weight"]).abs().max() < in_weights
    assert result.levels["date"].equals(levels["date"])
    for series in levels.drop("date").columns:
        assert (result.levels[series] / result.levels[series][0] / levels[series] - 1).abs().max() < in_levels


def test_nasdaqs_official_equal_weighted_closes(reference):
    official = expected(reference, "published", "NDXE.levels.csv")
    result = indexctl.backtest(
        "nasdaq-100-equal", "2022-06-01", official["date"][-1], data=reference / "markets" / "us-large"
    )
    both = official.join(result.levels, on="date").sort("date")
    assert both.height == official.height
    gap = (both["price_return"] / both["price_return"][0] * both["level"][0] - both["level"]).abs().max()
    print(f"largest gap {gap:.3f} points over {both.height} days")
    assert gap < 1


def test_the_holdings_of_the_nasdaq_100_fund(desk, reference):
    desk(f"run --launch --index nasdaq-100 --asof 2024-12-26 --data {reference}/markets/us-large")
    ours = dict(pl.read_csv("out/nasdaq-100/daily/2024-12-26/closing.csv")["id", "weight"].rows())
    fund = dict(expected(reference, "published", "QQQ_2024-12-26.csv")["id", "weight"].rows())
    assert (len(fund), ours.keys()) == (101, fund.keys())
    gap = sum(abs(ours[security] - weight / sum(fund.values())) for security, weight in fund.items()) / 2
    print(f"half the sum of differences {gap:.3%}")
    assert gap < 0.005
