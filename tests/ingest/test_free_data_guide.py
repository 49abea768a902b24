"""The page on free data, followed from its downloads on.

The reference market stands in for Yahoo's file, and for the companies that the small copies of the SEC's archives lack.
"""

import gzip
import json
import re
import zipfile
from datetime import date, timedelta
from pathlib import Path

import polars as pl
import pytest

PAGE = (Path(__file__).parents[2] / "docs/free-data.md").read_text(encoding="utf-8")
FIRST_DAY = date(2023, 11, 1)


def write_yahoo_file(market, path):
    """What the page's script would save: survivors under their last tickers, adjusted for later splits."""
    prices = pl.scan_parquet(market / "prices/*.parquet").filter(pl.col("date") >= FIRST_DAY).collect()
    prices = prices.filter(pl.col("date").max().over("id") == pl.col("date").max())
    securities = pl.read_parquet(market / "securities.parquet").sort("date").unique("id", keep="last")
    actions = pl.read_parquet(market / "actions.parquet")
    splits = actions.filter(type="split").select("date", "id", "ratio")
    dividends = actions.filter(pl.col("type").str.ends_with("dividend")).group_by("date", "id").agg(pl.sum("amount"))
    rows = prices.join(securities.select("id", "ticker"), on="id")
    rows = rows.join(splits, on=["date", "id"], how="left").join(dividends, on=["date", "id"], how="left")
    later_splits = pl.col("ratio").shift(-1).fill_null(1).cum_prod(reverse=True).over("id")
    rows = rows.sort("id", "date").with_columns(factor=later_splits)
    rows.select(
        pl.col("ticker").str.replace(r"[./]", "-").alias("Ticker"),
        pl.col("date").cast(pl.Datetime).dt.replace_time_zone("America/New_York").dt.strftime("%F %T%:z").alias("Date"),
        *((pl.col("close") / pl.col("factor")).alias(name) for name in ("Open", "High", "Low", "Close", "Adj Close")),
        (pl.col("volume") * pl.col("factor")).round().alias("Volume"),
        (pl.col("amount") / pl.col("factor")).fill_null(0).alias("Dividends"),
        pl.col("ratio").fill_null(0).alias("Stock Splits"),
    ).write_csv(path)


def add_other_filers(market):
    """With only their few real companies, the archives leave too few holdings for either index's caps."""
    securities = pl.read_parquet(market / "securities.parquet").sort("date").unique("id", keep="last")
    statements = pl.read_parquet(market / "fundamentals.parquet").filter(pl.col("date") < date(2024, 11, 29))
    latest = statements.drop_nulls(["period_end", "net_income"]).sort("date", "period_end").unique("id", keep="last")
    companies = latest.join(securities.drop("date"), on="id").filter(pl.col("date") > pl.col("period_end"))
    companies = {row["issuer"]: row for row in companies.sort("id").to_dicts()}
    tickers = {}
    for cik, _, ticker, _ in json.loads(Path("company_tickers_exchange.json").read_bytes())["data"]:
        tickers.setdefault(cik, []).append(ticker)

    with zipfile.ZipFile("submissions.zip", "a") as profiles, zipfile.ZipFile("companyfacts.zip", "a") as facts:
        real_profiles, real_facts = set(profiles.namelist()), set(facts.namelist())
        for cik, listed in tickers.items():
            name, row = f"CIK{cik:010d}.json", companies.get(f"CIK{cik:010d}")
            if row and name not in real_profiles:
                state = "DE" if row["incorporation"] == "US" else ""
                filer = {"cik": cik, "entityType": "operating", "name": row["name"], "tickers": listed}
                profiles.writestr(name, json.dumps(filer | {"stateOfIncorporation": state}))
            if row and name not in real_facts:
                facts.writestr(name, json.dumps({"cik": cik, "entityName": row["name"], "facts": annual_report(row)}))


def annual_report(row):
    balance = {"end": str(row["period_end"]), "filed": str(row["date"]), "form": "10-K"}
    year = balance | {"start": str(row["period_end"] - timedelta(days=364))}
    figures = {
        "NetIncomeLoss": year | {"val": row["net_income"]},
        "NetCashProvidedByUsedInOperatingActivities": year | {"val": row["operating_cash_flow"]},
        "Assets": balance | {"val": row["total_assets"]},
    }
    return {"us-gaap": {tag: {"units": {"USD": [fact]}} for tag, fact in figures.items()}}


def weights_of(index):
    (path,) = Path("out", index).glob("*/weights.parquet")
    return dict(pl.read_parquet(path).select("id", "weight").rows())


def test_the_page_leads_from_downloads_to_two_indexes(desk, reference):
    files = reference / "vendor-files"
    for name in ("company_tickers_exchange.json", "submissions.zip", "companyfacts.zip"):
        Path(name).write_bytes((files / "sec" / name).read_bytes())
    for path in files.glob("screener_*.json.gz"):
        Path(path.stem).write_bytes(gzip.decompress(path.read_bytes()))
    with zipfile.ZipFile("eurofxref-hist.zip", "w") as archive:
        archive.write(files / "ecb_rates.csv", "eurofxref-hist.csv")
    write_yahoo_file(reference / "markets/us", "yahoo.csv")
    add_other_filers(reference / "markets/us")

    for line in re.findall(r"^indexctl (.*)", PAGE, re.MULTILINE):
        desk(line)

    large, small = weights_of("wisdomtree-500"), weights_of("zacks-smallcap")
    assert len(large) == 500
    assert len(large.keys() & {"GOOG", "GOOGL"}) == 1
    # Trailing years from the real filings, in millions: to 2024-09-28 and to 2024-09-30.
    assert large["AAPL"] / large["MSFT"] == pytest.approx(93_736 / 90_512)
    sectors = pl.read_parquet("data/securities.parquet").filter(pl.col("id").is_in(list(small))).drop_nulls("sector")
    by_sector = sectors.group_by("sector").agg(pl.col("id").replace_strict(small).sum().alias("weight"))
    assert by_sector["weight"].to_list() == pytest.approx([1 / 11] * 11)
    assert not small.keys() & {"AAPL", "MSFT"}
    assert sum(large.values()) == pytest.approx(1)
    assert sum(small.values()) == pytest.approx(1)
