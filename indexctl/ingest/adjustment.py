"""Which of a file's closes, volumes and dividends already reflect later splits, and up to what date.

Values are stored as the file has them, with that date beside them. The engine undoes the splits when it reads them,
so prices and actions can be imported in either order.
"""

import polars as pl

from indexctl.errors import DataError
from indexctl.ingest.batch import LAST_DAY, Log, Request
from indexctl.ingest.mapping import Section
from indexctl.market.schema import ADJUSTED_TO, VOLUME_ADJUSTED_TO
from indexctl.tabular.read import find_column
from indexctl.tabular.sheet import Sheet, squashed

ASSUMED = "_assumed"  # the file's last date, where it stands in for the day of the download
ADJUSTED_HEADERS = ["adj close", "adjusted close", "close adj", "close adjusted"]


def marked_prices(
    rows: pl.DataFrame, sheet: Sheet, close_header: str, section: Section, request: Request, log: Log
) -> pl.DataFrame:
    """Record, for closes and volumes that already reflect later splits, the date up to which they do."""
    if _has_own_marks(rows, sheet, request) or rows.is_empty():
        return rows
    volumes = section.adjusted_volumes if request.adjusted_volumes is None else request.adjusted_volumes
    closes = None
    if "close" in rows.columns:
        closes = _stated(sheet, section, request, "closes", volumes_are_adjusted=bool(volumes))
        if closes is None:
            _check_as_traded(sheet, close_header, log)
    if volumes is None or "volume" not in rows.columns:
        volumes = closes
    if not closes and not volumes:
        if request.adjusted_volumes is False and "close" not in rows.columns:
            return rows.with_columns(pl.col("date").alias(VOLUME_ADJUSTED_TO))
        return rows
    if closes and volumes:
        return _marked(rows, "closes and volumes", ADJUSTED_TO, request, log)
    if volumes:
        return _marked(rows, "volumes", VOLUME_ADJUSTED_TO, request, log)
    # A volume that is adjusted up to its own date is as traded.
    return _marked(rows, "closes", ADJUSTED_TO, request, log).with_columns(pl.col("date").alias(VOLUME_ADJUSTED_TO))


def marked_actions(rows: pl.DataFrame, sheet: Sheet, section: Section, request: Request, log: Log) -> pl.DataFrame:
    """Record, for dividends and other amounts that are divided by later splits, the date up to which they are."""
    has_amount = pl.col("amount").is_not_null()
    if _has_own_marks(rows, sheet, request) or not rows.select(has_amount.any()).item():
        return rows
    if section.events and section.adjusted is None:
        section = section.model_copy(update={"adjusted": "unknown"})
    if not _stated(sheet, section, request, "dividends", volumes_are_adjusted=False):
        return rows
    rows = _marked(rows, "dividends", ADJUSTED_TO, request, log)
    marks = [name for name in (ADJUSTED_TO, ASSUMED) if name in rows.columns]
    return rows.with_columns(pl.when(has_amount).then(name).alias(name) for name in marks)


def _has_own_marks(rows: pl.DataFrame, sheet: Sheet, request: Request) -> bool:
    own = [name for name in (ADJUSTED_TO, VOLUME_ADJUSTED_TO) if name in rows.columns]
    if own and (request.adjusted is not None or request.adjusted_volumes is not None or request.adjusted_to):
        raise DataError(f"{sheet.where} has its own column {own[0]}. Leave out the flags on adjustment.")
    return bool(own)


def _stated(sheet: Sheet, section: Section, request: Request, values: str, volumes_are_adjusted: bool) -> bool | None:
    """Whether the closes or dividends are adjusted, by the flags or else by the mapping; nothing if neither says."""
    if request.adjusted is not None:
        return request.adjusted
    # The day of a download implies adjustment, unless it is there for the volumes or the vendor is known not to adjust.
    is_known_as_traded = section.adjusted is False and (volumes_are_adjusted or request.mapping is None)
    if request.adjusted_to and not is_known_as_traded:
        return True
    if section.adjusted == "unknown":
        raise DataError(
            f"{sheet.where} does not show whether its {values} are divided by later splits. "
            "Pass --adjusted if they are, or --as-traded if they are not."
        )
    return section.adjusted


def _marked(rows: pl.DataFrame, values: str, mark: str, request: Request, log: Log) -> pl.DataFrame:
    up_to = request.adjusted_to or "their file's last date (--adjusted-to gives the day of the download)"
    log.note(f"The {values} are recorded as split-adjusted up to {up_to}, so no split is applied twice.")
    if request.adjusted_to is None:
        last_day = pl.col(LAST_DAY if LAST_DAY in rows.columns else "date").max()
        return rows.with_columns(last_day.alias(mark), last_day.alias(ASSUMED))
    if request.table == "prices":  # an action may be announced ahead
        problem = "the close of {date} is later than --adjusted-to. Give the day on which the file was downloaded."
        log.refuse(rows, pl.col("date") > request.adjusted_to, problem)
    return rows.with_columns(pl.lit(request.adjusted_to).alias(mark))


def _check_as_traded(sheet: Sheet, close_header: str, log: Log) -> None:
    """Closes that nothing describes are taken as traded. Refuse or warn where the headers suggest otherwise."""
    header = squashed(close_header)
    if "unadj" in header:
        if find_column(sheet, ["close"]) and not find_column(sheet, ["unadjusted volume"]):
            log.warn("The unadjusted close is used. If the volume is adjusted, pass --as-traded --adjusted-volumes.")
        return
    if "adj" in header:
        raise DataError(
            f"{sheet.where}: '{close_header}' looks adjusted. Pass --adjusted if it reflects later splits, "
            "or --as-traded if it does not."
        )
    advice = "The closes are taken as traded. If they reflect later splits, as most web downloads do, pass --adjusted"
    looks_downloaded = find_column(sheet, ["open", "high", "close last", *ADJUSTED_HEADERS])
    if looks_downloaded:
        log.warn(f"{advice} (--adjusted-volumes if only the volumes do); if not, --as-traded silences this.")
    else:
        log.note(f"{advice}.")


def refuse_later_splits(rows: pl.DataFrame, splits: pl.DataFrame, log: Log) -> None:
    """A split after a file's last date is in its values only if the file was downloaded later still."""
    last_split = splits.group_by("id").agg(_split=pl.col("date").max())
    log.refuse(
        rows.drop_nulls(ASSUMED).join(last_split, on="id"),
        pl.col("_split") > pl.col(ASSUMED),
        "{id} split on {_split}, after this file's last date, and its values may or may not reflect that. "
        "Pass --adjusted-to with the day on which the file was downloaded.",
    )
