"""Tickers to ids: a row belongs to the security that held its ticker on its date."""

from datetime import date
from pathlib import Path

import polars as pl

from indexctl.ingest.batch import FILE, HELD_ON, TICKER, Log, Request
from indexctl.ingest.holdings import LISTED_IN
from indexctl.ingest.list_layouts import FIRST_HELD_ON
from indexctl.market.folder import DataFolder
from indexctl.tabular.sheet import ROW
from indexctl.words import listed, plural


def identified(rows: pl.DataFrame, securities: pl.DataFrame | None, request: Request, log: Log) -> pl.DataFrame:
    """Fill in `id` from TICKER, and `other_id` from `other_ticker`.

    `securities` has date, id, ticker, exchange and country.
    """
    rows = _by_listing(rows, securities, request, log)
    return _by_ticker(rows, securities, request, log).drop(*LISTED_IN.values(), FIRST_HELD_ON, strict=False)


def with_ids(rows: pl.DataFrame, folder: DataFolder, day: date, log: Log) -> pl.DataFrame:
    """Rows of the last file in the log, with the ids that held their tickers on the file's date, or else on a day."""
    securities = None
    if "securities" in folder.tables:
        securities = folder.collect(
            "securities", folder.scan("securities", ["date", "id", "ticker", *LISTED_IN], None, None)
        )
    rows = rows.with_columns(
        pl.col("ticker").alias(TICKER),
        pl.coalesce(pl.col(f"^{HELD_ON}$"), pl.lit(day)).alias(HELD_ON),
        pl.lit(len(log.places) - 1, pl.UInt32).alias(FILE),
        id=pl.lit(None, pl.String),
    )
    request = Request([], "memberships", Path(folder.location), unknown_tickers="keep")
    return identified(rows, securities, request, log)


def _by_listing(rows: pl.DataFrame, securities: pl.DataFrame | None, request: Request, log: Log) -> pl.DataFrame:
    """Give ids to the rows whose ticker is in use on several exchanges, by their exchange or else their country."""
    places = {name: carried for name, carried in LISTED_IN.items() if carried in rows.columns}
    if not places or request.id or rows[TICKER].null_count() == rows.height:
        return rows
    same_list = [TICKER, *(name for name in ("date", "index") if name in rows.columns)]
    is_shared = pl.any_horizontal(pl.col(name).drop_nulls().n_unique().over(same_list) > 1 for name in places.values())
    rows = rows.with_columns(_is_shared=is_shared & pl.col(TICKER).is_not_null()).with_row_index("_at")
    if securities is not None:
        day = pl.col(HELD_ON)
        latest = securities.sort("date").group_by("id").agg(pl.col(list(places)).drop_nulls().last())
        held = (
            rows.select("_at", "_is_shared", TICKER, HELD_ON, *places.values())
            .join(_spells(securities), left_on=TICKER, right_on="_spelling")
            .filter((pl.col("_since") <= day) | pl.col("_is_first"), (day < pl.col("_until")).fill_null(True))
            .join(latest, left_on="_holder", right_on="id")
        )
        fits = [(pl.col(name) == pl.col(carried)).fill_null(False) for name, carried in places.items()]
        has_rivals = (pl.col("_since") <= day).sum().over("_at") > 1
        held = held.filter(pl.col("_is_shared") | (has_rivals & (pl.col("_since") <= day)))
        for fit in fits:
            held = held.filter(fit | ~fit.any().over("_at"))
        held = held.filter(pl.any_horizontal(fits)).filter(pl.col("_since") == pl.col("_since").max().over("_at"))
        only = held.filter(pl.len().over("_at") == 1).select("_at", "_holder")
        rows = rows.join(only, on="_at", how="left", maintain_order="left")
        rows = rows.with_columns(id=pl.coalesce("id", "_holder")).drop("_holder")
    unplaced = pl.col("_is_shared") & pl.col("id").is_null()
    if securities is None or request.table == "securities" or request.unknown_tickers == "keep":
        place = pl.coalesce(places.values()).str.to_uppercase().str.replace_all(r"\W+", "_")
        rows = rows.with_columns(_new=pl.when(unplaced).then(pl.col(TICKER) + "." + place))
        if len(new := rows["_new"].drop_nulls().unique().sort()):
            log.warn(f"Some tickers are in use on several exchanges, so their ids name the place: {listed(new, 6)}.")
        rows = rows.with_columns(id=pl.coalesce("id", "_new")).drop("_new")
    elif request.unknown_tickers == "skip":
        rows = log.without(rows, unplaced, "no security held the ticker on that exchange")
    log.refuse(
        rows,
        unplaced,
        "the file has {_ticker} on several exchanges, and the securities table has no one security for this listing. "
        "Give each its exchange or country there, or pass --unknown-tickers skip.",
    )
    return rows.with_columns(pl.when(pl.col("id").is_null()).then(TICKER).alias(TICKER)).drop("_at", "_is_shared")


def _with_first_holder(rows: pl.DataFrame, spells: pl.DataFrame, log: Log) -> pl.DataFrame:
    """A span belongs to its ticker's holder at its end, or else at its start. Two holders leave it in doubt."""
    rows = rows.rename({"_holder": "_last"}).with_columns(pl.coalesce(FIRST_HELD_ON, HELD_ON).alias(HELD_ON))
    rows = _look_up(rows, TICKER, spells, log)
    log.refuse(
        rows,
        pl.col("_holder") != pl.col("_last"),
        "the ticker {_ticker} passed from {_holder} to {_last} during this span. Split the span on that day, or if "
        "each span is under its last ticker, pass a mapping with current_tickers = true.",
    )
    return rows.with_columns(_holder=pl.coalesce("_last", "_holder")).drop("_last")


def _by_ticker(rows: pl.DataFrame, securities: pl.DataFrame | None, request: Request, log: Log) -> pl.DataFrame:
    if securities is None:
        if rows[TICKER].null_count() < rows.height and not request.id:
            log.note("The tickers serve as ids, as the data folder has no securities table.")
        rows = rows.with_columns(id=pl.coalesce("id", TICKER))
        return _with_other_id(rows, pl.col("other_ticker")).drop(TICKER, HELD_ON)
    known = securities["id"].unique().implode()
    if request.id:
        # What follows --id is an id if there is one of that name.
        named = pl.col(TICKER).is_in(known)
        rows = rows.with_columns(id=pl.when(named).then(TICKER).otherwise("id"))
        rows = rows.with_columns(pl.when(~named).then(TICKER).alias(TICKER))
    spells = _spells(securities)
    if rows[TICKER].null_count() < rows.height:
        rows = _look_up(rows, TICKER, spells, log)
        if FIRST_HELD_ON in rows.columns:
            rows = _with_first_holder(rows, spells, log)
        rows = _settle_unknown(rows.with_columns(id=pl.coalesce("id", "_holder")), securities, request, log)
        log.note("Tickers were matched to ids through the securities table.")
    if "other_ticker" in rows.columns:
        rows = _look_up(rows.drop("_holder", strict=False), "other_ticker", spells, log)
        rows = _with_other_id(rows, pl.coalesce("_holder", "other_ticker"))
    unknown_ids = rows["id"].unique().sort()
    unknown_ids = unknown_ids.filter(~unknown_ids.is_in(known))
    if len(unknown_ids) and request.table != "securities":
        log.warn(f"The securities table lacks {plural(len(unknown_ids), 'id')}: {listed(unknown_ids, 5)}.")
    return rows.drop(TICKER, HELD_ON, "_holder", strict=False)


def _with_other_id(rows: pl.DataFrame, found: pl.Expr) -> pl.DataFrame:
    if "other_ticker" not in rows.columns:
        return rows
    return rows.with_columns(other_id=pl.coalesce("other_id", found)).drop("other_ticker")


def _spells(securities: pl.DataFrame) -> pl.DataFrame:
    """When each id held each of its tickers. An id's first spell is marked, as its ticker is older than the table."""
    ticker = pl.col("ticker").forward_fill().over("id").fill_null(pl.col("id"))
    rows = securities.with_columns(pl.col("date").fill_null(date.min)).sort("id", "date").with_columns(ticker)
    changes = rows.filter(pl.col("ticker").ne_missing(pl.col("ticker").shift().over("id")))
    return changes.select(
        pl.col("id").alias("_holder"),
        _spelling="ticker",
        _since="date",
        _until=pl.col("date").shift(-1).over("id"),
        _is_first=pl.col("id").is_first_distinct(),
    )


def _look_up(rows: pl.DataFrame, column: str, spells: pl.DataFrame, log: Log) -> pl.DataFrame:
    """Add `_holder`. Of ids that hold one ticker at once the later holder wins, as a delisted id keeps its last."""
    asked = rows.group_by(column, HELD_ON).agg(pl.col(FILE, ROW).first()).drop_nulls(column)
    spellings = _spellings(asked[column].unique().sort(), spells["_spelling"].unique().sort(), log)
    spells = spells.with_columns(_is_earliest=pl.col("_since") == pl.col("_since").min().over("_spelling"))
    day = pl.col(HELD_ON)
    held = (
        asked.with_columns(_spelling=pl.col(column).replace(spellings))
        .join(spells, on="_spelling")
        .filter(
            (pl.col("_since") <= day) | (pl.col("_is_first") & pl.col("_is_earliest")),
            pl.col("_until").is_null() | (day < pl.col("_until")),
        )
    )
    if held.select(pl.struct(column, HELD_ON).is_duplicated().any()).item():
        held = held.filter(pl.col("_since") == pl.col("_since").max().over(column, HELD_ON))
        rivals = held.group_by(column, HELD_ON).agg(pl.col(FILE, ROW).first(), pl.col("_holder").sort())
        log.refuse(
            rivals.with_columns(_name=column, _ids=pl.col("_holder").list.join(" and ")),
            pl.col("_holder").list.len() > 1,
            "the ticker {_name} belongs to both {_ids} in the securities table. Give this file an id column, "
            "or date the change of ticker in that table.",
        )
    return rows.join(held.select(column, HELD_ON, "_holder"), on=[column, HELD_ON], how="left", maintain_order="left")


def _spellings(asked: pl.Series, known: pl.Series, log: Log) -> dict[str, str]:
    """For tickers that the table lacks, the only one that differs just in case and punctuation, as BRK-B and BRK.B."""

    def bare(ticker: str) -> str:
        return "".join(letter for letter in ticker.upper() if letter not in "-./ ")

    by_bare: dict[str, list[str]] = {}
    for ticker in known:
        by_bare.setdefault(bare(ticker), []).append(ticker)
    near = ((ticker, by_bare.get(bare(ticker), [])) for ticker in asked.filter(~asked.is_in(known.implode())))
    found = {ticker: matches[0] for ticker, matches in near if len(matches) == 1}
    if found:
        pairs = listed((f"{ticker} as {match}" for ticker, match in found.items()), 12)
        log.warn(f"Some tickers were matched without their case or punctuation: {pairs}.")
    return found


def _settle_unknown(rows: pl.DataFrame, securities: pl.DataFrame, request: Request, log: Log) -> pl.DataFrame:
    unknown = pl.col("id").is_null()
    # A wide file's headers may be ids.
    is_id = pl.col(TICKER).is_in(securities["id"].implode())
    was_ticker = pl.col(TICKER).is_in(securities["ticker"].drop_nulls().implode())
    rows = rows.with_columns(id=pl.when(unknown & is_id & ~was_ticker).then(TICKER).otherwise("id"))
    if request.unknown_tickers == "skip":
        return log.without(rows, unknown, "no security held the ticker on that date")
    log.refuse(
        rows,
        unknown & is_id,
        "the security whose id is {_ticker} had another ticker on that date, and no other held it. "
        "Add the holder to the securities table, or pass --unknown-tickers skip.",
    )
    ids_are_tickers = securities.select((pl.col("id") == pl.col("ticker")).fill_null(True).mean() > 0.5).item()
    if request.unknown_tickers == "stop" and not ids_are_tickers:
        names = listed(rows.filter(unknown)[TICKER].unique().sort(), 6).replace("{", "{{").replace("}", "}}")
        log.refuse(
            rows,
            unknown,
            f"no security held the ticker {{_ticker}} on that date (unknown: {names}). Import the securities first, "
            "or pass --unknown-tickers skip to leave such rows out, or --unknown-tickers keep to use tickers as ids.",
        )
    return rows.with_columns(id=pl.coalesce("id", TICKER))
