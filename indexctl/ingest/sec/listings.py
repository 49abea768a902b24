"""Filers and their tickers as rows of the securities table, and the stored securities that belong to each filer."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import date
from functools import cache
from typing import Any, NamedTuple

import polars as pl

from indexctl.errors import DataError
from indexctl.ingest.batch import Log, Request
from indexctl.ingest.sec.rules import rules
from indexctl.ingest.synonyms import standard_values
from indexctl.market.folder import DataFolder
from indexctl.market.schema import ALWAYS
from indexctl.tabular.sheet import ROW
from indexctl.words import listed

MAIN_CLASS = "sec_main_class"
_LISTING = {ROW: pl.Int64, "ticker": pl.String, "name": pl.String, "exchange": pl.String}
_PROFILE = {"country": pl.String, "incorporation": pl.String, "sic": pl.Float64, "sic_description": pl.String}


class Listing(NamedTuple):
    """A stored security that gets a filer's figures, from the reports filed between two days."""

    id: str
    since: date
    until: date


def issuer_of(cik: int) -> str:
    return f"CIK{cik:010d}"


def from_ticker_list(document: Mapping[str, Any]) -> pl.DataFrame:
    """The rows of company_tickers_exchange.json."""
    records = [dict(zip(document["fields"], values, strict=True)) for values in document["data"]]
    return _securities([{**record, ROW: int(record["cik"])} for record in records], _LISTING)


def from_profiles(filers: Iterable[tuple[int, Mapping[str, Any]]], log: Log) -> pl.DataFrame:
    """A row for each ticker in the files of submissions.zip."""
    records = []
    for cik, filer in filers:
        address = (filer.get("addresses") or {}).get("business") or {}
        home = address.get("stateOrCountry") or address.get("countryCode")
        profile = {
            ROW: cik,
            "name": filer["name"],
            "country": _country(home, address.get("stateOrCountryDescription") or address.get("country")),
            "incorporation": _country(filer.get("stateOfIncorporation"), filer.get("stateOfIncorporationDescription")),
            "sic": float(filer["sic"]) if filer.get("sic") else None,
            "sic_description": filer.get("sicDescription") or None,
        }
        exchanges = dict(zip(filer["tickers"], filer.get("exchanges") or [], strict=False))
        records += [profile | {"ticker": ticker, "exchange": exchanges.get(ticker)} for ticker in filer["tickers"]]
    rows = _securities(records, _LISTING | _PROFILE)
    places = pl.concat([rows["country"], rows["incorporation"]]).drop_nulls().unique().sort()
    if unknown := [place for place in places if not re.fullmatch("[A-Z]{2}", place)]:
        log.warn(f"These places have no known country code, and are left empty: {listed(unknown, 8)}.")
    return rows.with_columns(pl.col("country", "incorporation").replace(dict.fromkeys(unknown)))


def _securities(records: list[dict[str, Any]], schema: Mapping[str, type[pl.DataType]]) -> pl.DataFrame:
    """The SEC gives no types, but lists a filer's main stock first. MAIN_CLASS marks that and its other classes."""
    rows = pl.DataFrame(records, schema=schema).filter(pl.col("ticker") != "")
    ticker, first = pl.col("ticker"), pl.col("ticker").first().over(ROW)
    stem, first_stem = (each.str.replace(rules().class_ending, "") for each in (ticker, first))
    return rows.with_columns(
        pl.col("exchange").replace(rules().exchanges).replace("", None),
        ((stem == first_stem) | (stem == first) | (ticker == first_stem)).alias(MAIN_CLASS),
        issuer=pl.Series([issuer_of(cik) for cik in rows[ROW]], dtype=pl.String),
        currency=pl.lit("USD"),
    )


@cache
def _country(code: str | None, name: str | None) -> str | None:
    """The ISO code for one of the SEC's own, in which DE is Delaware; or the place's name, if that is not known."""
    if not code:
        return None
    if code in rules().places:
        return rules().places[code] or None
    if code.isalpha():
        return "US"
    if not name or name == code:
        return f"code {code}"
    names = pl.Series([name, *name.split(", ")])  # as in "Ontario, Canada"
    codes = [found for found in standard_values("securities", "country", names) if re.fullmatch("[A-Z]{2}", found)]
    return codes[0] if codes else name


def stored_securities(request: Request, columns: Mapping[str, type[pl.DataType]]) -> pl.DataFrame:
    """These columns of the securities table, with `date` and `id`, in order of date. It may have no rows."""
    schema: dict[str, type[pl.DataType]] = {"date": pl.Date, "id": pl.String, **columns}
    folder = DataFolder(request.data) if request.data.is_dir() else None
    if folder is None or "securities" not in folder.tables:
        return pl.DataFrame(schema=schema)
    present = [name for name in schema if name == "id" or name in folder.columns("securities")]
    rows = folder.collect("securities", folder.scan("securities", list(dict.fromkeys(["date", *present])), None, None))
    absent = (pl.lit(None, dtype).alias(name) for name, dtype in schema.items() if name not in rows.columns)
    return rows.with_columns(absent).sort("date", "id")


def beside_stored(rows: pl.DataFrame, request: Request, log: Log) -> pl.DataFrame:
    """Filers' profiles, made to add to what the ticker list or a screener has stored for the same day.

    Without --date, a profile is added to its security's latest row.
    """
    shared = {"name": pl.String, "exchange": pl.String, "country": pl.String, MAIN_CLASS: pl.Boolean}
    stored = stored_securities(request, {"ticker": pl.String, **shared})
    latest = stored.filter(pl.col("date") > ALWAYS)["date"].max()
    if request.day:
        stored = stored.filter(pl.col("date").cast(pl.String) == request.day)
    stored = stored.unique("ticker", keep="last", maintain_order=True)
    rows = rows.join(stored.drop("id"), on="ticker", how="left", suffix=":stored", maintain_order="left")
    if rows.select(pl.any_horizontal(pl.col(name) != pl.col(f"{name}:stored") for name in shared).any()).item():
        log.note("Where a stored row has another name, exchange or country than the SEC's profile, it keeps its own.")
    rows = rows.with_columns(pl.coalesce(f"{name}:stored", name).alias(name) for name in shared).drop("^.*:stored$")
    if request.day or latest is None:
        return rows.drop("date")
    log.warn("The profiles have no date, so each is added to its security's latest row. --date gives them their own.")
    return rows.with_columns(pl.col("date").fill_null(latest))


def listings_by_filer(request: Request) -> dict[int, list[Listing]] | None:
    """For each CIK among the stored issuers, its classes of stock. None if there is no securities table."""
    stored = stored_securities(request, {"issuer": pl.String, "security_type": pl.String, MAIN_CLASS: pl.Boolean})
    if stored.is_empty():
        return None
    stored = stored.with_columns(pl.col("issuer", "security_type", MAIN_CLASS).forward_fill().over("id"))
    stored = stored.drop_nulls("issuer").with_columns(spell=pl.col("issuer").rle_id().over("id"))
    spells = stored.group_by("id", "spell", maintain_order=True).agg(
        pl.col("date").first(), pl.col("issuer", "security_type", MAIN_CLASS).last()
    )
    excluded = rules().not_equity + (rules().receipts if request.table == "shares" else [])
    spells = spells.with_columns(
        cik=pl.col("issuer").str.extract(r"^CIK(\d{1,10})$").cast(pl.Int64),
        since=pl.when(pl.col("spell") > 0).then("date").otherwise(date.min),
        until=pl.col("date").shift(-1).over("id").fill_null(date.max),
        is_stock=pl.coalesce(~pl.col("security_type").is_in(excluded), MAIN_CLASS, True),
    ).drop_nulls("cik")
    if spells.is_empty() and request.unknown_tickers != "keep":
        raise DataError(
            f"No issuer in the securities table of {request.data} is a CIK, such as CIK0000320193, so the SEC's "
            "figures match no security. Import company_tickers_exchange.json into securities first."
        )
    listings: dict[int, list[Listing]] = defaultdict(list)
    for row in spells.iter_rows(named=True):
        classes = listings[row["cik"]]
        if row["is_stock"]:
            classes.append(Listing(row["id"], row["since"], row["until"]))
    return dict(listings)
