"""The SEC's real files and Nasdaq's screener, read in place."""

import gzip
import json
from datetime import date

import polars as pl
import pytest

from indexctl.cli.main import run


@pytest.fixture(scope="module")
def tables(reference, tmp_path_factory):
    data = tmp_path_factory.mktemp("sec")
    for name, *flags in (
        ("company_tickers_exchange.json", "securities", "--date", "2009-01-01"),
        ("companyfacts.zip", "fundamentals", "--unknown-tickers", "skip"),
        ("companyfacts.zip", "shares", "--unknown-tickers", "skip"),
        ("submissions.zip", "securities"),
    ):
        assert run(["import", str(reference / "vendor-files/sec" / name), "--data", str(data), "--table", *flags]) == 0
    return {path.stem: pl.read_parquet(path) for path in data.glob("*.parquet")}


def test_trailing_years_agree_with_first_filings(tables, reference):
    expected = pl.read_csv(reference / "expected/sec-fundamentals.csv", try_parse_dates=True).rename({"ticker": "id"})
    key = ["id", "date", "period_end"]
    ours = tables["fundamentals"].unpivot(index=key, variable_name="column", value_name="ours")
    both = expected.join(ours, on=[*key, "column"], how="left")
    assert both.filter((pl.col("ours") / pl.col("value") - 1).abs() <= 0.005).height == expected.height == 773


@pytest.mark.parametrize(
    ("ticker", "period_end", "column", "millions"),
    [
        ("AAPL", date(2024, 6, 29), "operating_cash_flow", 113_041),
        ("LLY", date(2022, 12, 31), "operating_cash_flow", 7_084.4),
        ("KMB", date(2022, 12, 31), "revenue", 20_175),
        ("GOOG", date(2022, 3, 31), "revenue", 270_334),
    ],
)
def test_the_hard_cases(tables, ticker, period_end, column, millions):
    assert tables["fundamentals"].filter(id=ticker, period_end=period_end)[column].to_list() == [millions * 1e6]


def test_share_counts(tables):
    shares = tables["shares"]
    assert shares.filter(id="GOOGL", date=date(2022, 7, 27))["shares_outstanding"].item() == 13_078_000_000
    assert shares.filter(id="AMD")["shares_outstanding"].is_between(6e8, 2e9).all()
    assert "JPM" in shares["id"]
    assert not {"V", "TSM", "JPM-PC", "AMJB", "HTZWW"} & set(shares["id"])


def test_tickers_and_profiles(tables):
    securities = tables["securities"]
    assert securities.filter(issuer="CIK0000019617").height == 9
    found = {id_: rest for id_, *rest in securities.select("id", "issuer", "exchange", "incorporation", "sic").rows()}
    assert found["AAPL"] == ["CIK0000320193", "XNAS", "US", 3571]
    assert found["BRK-B"] == ["CIK0001067983", "XNYS", "US", 6331]
    assert found["TSM"] == ["CIK0001046179", "XNYS", "TW", 3674]
    assert found["SMEGF"][2] == "DE"


@pytest.mark.parametrize(
    ("exchange", "types"),
    [
        ("nasdaq", {"AAPL": "common", "AACG": "adr", "HTZWW": "warrant", "AGNCN": "preferred"}),
        ("nyse", {"JPM": "common", "JPM^C": "preferred", "F^B": "note", "DLR": "reit", "PDI": "closed_end_fund"}),
    ],
)
def test_the_screener(desk, reference, exchange, types):
    path = reference / f"vendor-files/screener_{exchange}_2024-11-29.json.gz"
    source = {row["symbol"].strip(): row for row in json.loads(gzip.decompress(path.read_bytes()))}

    def imported(table, column):
        desk(f"import {path} --table {table} --date filename")
        return dict(pl.read_parquet(f"data/{table}.parquet").select("id", column).rows())

    found = imported("securities", "security_type")
    assert found.keys() == source.keys()
    assert {ticker: found[ticker] for ticker in types} == types
    closes = imported("prices", "close")
    assert closes == {ticker: float(row["lastsale"].removeprefix("$")) for ticker, row in source.items()}
    shares = imported("shares", "shares_outstanding")
    assert len(shares) > len(source) * 0.7
    assert shares == pytest.approx({ticker: float(source[ticker]["marketCap"]) / closes[ticker] for ticker in shares})
