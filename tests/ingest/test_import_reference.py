"""Real vendors' files, and the stress market by way of awkward CSV. Both are read in place."""

import json
import os
from datetime import date
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from indexctl.cli.main import run

REFERENCE = Path(os.environ.get("INDEXCTL_REFERENCE", ""))
pytestmark = pytest.mark.skipif(
    not os.environ.get("INDEXCTL_REFERENCE"), reason="INDEXCTL_REFERENCE does not name the reference folder"
)
DAY = ("--date", "2024-03-01")


@pytest.fixture
def imported(tmp_path, capsys):
    def table(name, into, *flags):
        path = REFERENCE / "vendor-files" / name
        assert run(["import", str(path), "--table", into, "--data", str(tmp_path), "--json", *flags]) == 0
        assert json.loads(capsys.readouterr().out)["written"]
        return pl.read_parquet(tmp_path / f"{into}.parquet")

    return table


def source(name, **options):
    """The file by polars' own reader, to compare with."""
    return pl.read_csv(REFERENCE / "vendor-files" / name, infer_schema_length=None, **options)


def same(ours, theirs):
    return sorted(ours.drop_nulls()) == pytest.approx(sorted(theirs.drop_nulls()), rel=1e-12)


@pytest.mark.parametrize(
    ("name", "flags", "options", "close", "ids", "adjusted"),
    [
        ("yahoo_classic_AAPL.csv", ["--id", "AAPL"], {}, "Close", ["AAPL"], True),
        ("nasdaqcom_2020_AAPL.csv", ["--id", "AAPL"], {}, " Close/Last", ["AAPL"], True),
        ("stooq_bulk_aapl.us.txt", [], {}, "<CLOSE>", ["AAPL"], True),
        ("yfinance_multirow_NDX.csv", [], {"skip_rows_after_header": 2}, "Close", ["^NDX"], True),
        ("sharadar_SEP.csv", [], {}, "closeunadj", ["ZZ"], False),
    ],
)
def test_price_histories(imported, name, flags, options, close, ids, adjusted):
    prices = imported(name, "prices", *flags)
    assert same(prices["close"], source(name, **options)[close].cast(str).str.strip_chars(" $").cast(float))
    assert prices["id"].unique().to_list() == ids
    assert prices["date"].dt.weekday().max() == 5
    assert prices["volume"].null_count() == 0
    assert set(prices.get_column("split_adjusted_to", default=[])) == ({prices["date"].max()} if adjusted else set())


def test_wide_prices_are_the_ten_stocks_market(imported):
    theirs = pl.read_parquet(REFERENCE / "markets/ten-stocks/prices.parquet").sort("date", "id")
    assert_frame_equal(imported("wide_prices_day_first.csv", "prices").drop("id"), theirs.select("date", "close"))


def test_crsp(imported):
    name = "crsp_MONTHLY.csv"
    prices = imported(name, "prices")
    assert same(prices["close"], source(name)["PRC"].abs())
    assert same(prices["volume"], source(name)["VOL"] * 100)
    assert same(imported(name, "shares")["shares_outstanding"], source(name)["SHROUT"] * 1000)
    assert imported(name, "securities").select("security_type", "exchange").row(-1) == ("common", "XNAS")


def test_ecb(imported):
    rates, theirs = imported("ecb_rates.csv", "fx"), source("ecb_rates.csv")
    assert same(rates.filter(currency="EUR")["usd_per_unit"], theirs["USD"])
    assert same(rates.filter(currency="JPY")["usd_per_unit"], theirs["USD"] / theirs["JPY"])
    assert not {"USD", "CYP"} & set(rates["currency"])


def test_restated_statements_count_from_their_last_update(imported):
    statements, theirs = imported("sharadar_SF1.csv", "fundamentals"), source("sharadar_SF1.csv", try_parse_dates=True)
    assert sorted(statements["date"]) == sorted(theirs["lastupdated"])
    assert same(statements["net_income"], theirs["netinc"])
    assert same(statements["buybacks"], (-theirs["ncfcommon"]).clip(0))


def test_simfin(imported):
    name = "simfin_income_annual.csv"
    statements, theirs = imported(name, "fundamentals"), source(name, separator=";", try_parse_dates=True)
    assert same(statements["revenue"], theirs["Revenue"])
    assert (statements["date"] > statements["period_end"]).all()
    both = statements.join(theirs, left_on=["id", "period_end"], right_on=["Ticker", "Report Date"])
    assert (both["date"] != both["Publish Date"]).sum() == 1


def test_ishares(imported):
    members = imported("ishares_IWM_holdings.csv", "memberships", "--index", "IWM")
    assert members.select("date", "index").unique().rows() == [(date(2025, 5, 13), "IWM")]
    assert not {"USD", "CAD", "XTSLA", "RTYM5", "-"} & set(members["id"])
    assert members.height == 229
    assert members["weight"].min() > 0
    assert members["weight"].max() == pytest.approx(0.0064, abs=0.00005)
    assert imported("ishares_IWM_holdings.csv", "securities")["id"].equals(members["id"])


def test_spdr(imported):
    members = imported("spdr_SPY_holdings.xlsx", "memberships")
    assert members.select("date", "index").unique().rows() == [(date(2024, 5, 10), "SPY")]
    assert members.height == 503
    assert members["weight"].sum() == pytest.approx(1, abs=0.005)


def test_zacks(imported):
    name = "zacks_screen_2016.csv"
    assert same(imported(name, "shares", *DAY)["market_cap"], source(name)["Market Cap "] * 1e6)
    assert same(imported(name, "ratings", *DAY)["beta"], source(name)["Beta"])


def test_finviz(imported):
    name = "finviz_scraped.csv"
    assert set(imported(name, "securities", *DAY)["exchange"]) == {"XNYS", "XNAS"}
    assert same(imported(name, "prices", *DAY)["close"], source(name)["Price"])
    sizes = source(name)["Market Cap"].str.replace_many(["B", "M"], ["e9", "e6"]).cast(float)
    assert same(imported(name, "shares", *DAY)["market_cap"], sizes)


def test_bloomberg(imported):
    name = "bloomberg_mcap.csv"
    currencies = dict(imported(name, "securities", *DAY).select("id", "currency").rows())
    assert (currencies["AAPL"], currencies["005930 KS"]) == ("USD", "KRW")
    theirs = source(name, separator=";")["MCAP"].cast(float, strict=False)
    assert same(imported(name, "shares", *DAY)["market_cap"], theirs)


@pytest.fixture(scope="module")
def stress_again(tmp_path_factory):
    """The stress market as a German Excel would save it, with a title and a footer, imported again."""
    folder = tmp_path_factory.mktemp("stress")
    for path in sorted((REFERENCE / "markets/stress").glob("*.parquet"), key=lambda path: path.stem != "securities"):
        awkward = pl.read_parquet(path).reverse()
        awkward = awkward.with_columns(
            pl.col(pl.Date).dt.strftime("%d.%m.%Y"),
            pl.col(pl.Float64).cast(str).str.replace(".", ",", literal=True).fill_null("#N/A N/A"),
            pl.col(pl.Int64).cast(str).str.replace(r"^(\d{1,3})(\d{3})(\d{3})$", "$1.$2.$3"),
            pl.col(pl.Boolean).cast(str).str.to_uppercase(),
        ).rename(lambda name: name.replace("_", " ").title() + " ")
        table = awkward.write_csv(separator=";", line_terminator="\r\n")
        file = folder / f"{path.stem}.csv"
        encoding = "cp1252" if path.stem == "prices" else "utf-16"
        file.write_bytes(f"Übersicht\r\n\r\n{table}\r\nQuelle: eigene Daten\r\n".encode(encoding))
        assert run(["import", str(file), "--table", path.stem, "--data", str(folder / "data")]) == 0
    return folder / "data"


def test_the_stress_market_survives_awkward_csv(stress_again):
    for path in (REFERENCE / "markets/stress").glob("*.parquet"):
        original = pl.read_parquet(path).with_columns(pl.col(pl.Int64).cast(pl.Float64))
        again = pl.read_parquet(stress_again / path.name)
        assert_frame_equal(again, original, check_row_order=False, check_column_order=False, check_exact=True)


@pytest.mark.parametrize("index", ["wisdomtree-500", "zacks-smallcap", "alphadex-em-smallcap"])
def test_the_stress_market_gives_the_same_weights_after_awkward_csv(stress_again, tmp_path, index):
    weights = []
    for name, data in (("original", REFERENCE / "markets/stress"), ("again", stress_again)):
        out = tmp_path / name
        assert run(["rebalance", "--index", index, "--asof", "2024-06-28", "--data", str(data), "--out", str(out)]) == 0
        [path] = (out / index).glob("*/weights.csv")
        weights.append(path.read_text(encoding="utf-8"))
    assert weights[0] == weights[1]
    assert weights[0].count("\n") > 10
