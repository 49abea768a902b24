"""Financial statements: dated by publication, and summed over a trailing year."""

from collections.abc import Collection
from itertools import pairwise

import polars as pl

from indexctl.errors import DataError
from indexctl.ingest.batch import FILE, Log, Request
from indexctl.ingest.mapping import Section
from indexctl.market.schema import STATEMENT_ITEMS
from indexctl.tabular.sheet import ROW
from indexctl.words import listed, plural

_BALANCES = ("book_value", "total_assets", "market_cap")
_YEAR = r"(?i)^(?:fy ?\d*|a|y|annual|years?|yearly|ttm|ltm|12 ?m(?:onths)?|\d{4})$"
_QUARTER = r"(?i)^(?:quarters?|quarterly|3 ?m(?:onths)?)$"
# Lengths in days. Retailers' quarters run from 12 to 17 weeks, and their years are 52 or 53.
_QUARTER_DAYS = (80, 119)
_THREE_QUARTERS = (245, 300)  # from the end of a year's first quarter to the end of its last
_YEAR_DAYS = (350, 380)
_LONGEST_PERIOD = 165  # two ends that are further apart have a quarter missing between them
_KEY = ["id", "period_end", "date"]


def published(rows: pl.DataFrame, where: str, request: Request, log: Log) -> pl.DataFrame:
    """Date each statement by a day on which it was public, and mark single quarters in `_quarter`."""
    lag = request.publication_lag
    if "period_end" not in rows.columns:
        days = rows["date"].drop_nulls() if "date" in rows.columns else pl.Series([], dtype=pl.Date)
        at_month_ends = len(days) > 0 and not request.day and (days == days.dt.month_end()).all()
        if lag is None and at_month_ends:
            raise DataError(
                f"{where}: every date is a month's last day, as if it ended a period, but statements count from their "
                "publication. Pass --publication-lag 90 (days), or --publication-lag 0 if these are publication dates."
            )
        if lag is not None and "date" not in rows.columns:
            raise DataError(
                f"{where} has no column of dates for --publication-lag to count from. "
                "Head the periods' last days 'Period end', or the days of publication 'Publication date'."
            )
        if lag:
            rows = rows.rename({"date": "period_end"})
    if "period_end" in rows.columns:
        rows = _after_period_end(rows, lag, log)
    return _with_spans(rows, request, log).drop("published_by", "span", strict=False)


def _after_period_end(rows: pl.DataFrame, lag: int | None, log: Log) -> pl.DataFrame:
    if "date" not in rows.columns:
        rows = rows.with_columns(date=pl.lit(None, pl.Date))
    unknown = pl.col("period_end").is_not_null() & (pl.col("date") <= pl.col("period_end")).fill_null(True)
    if lag is not None:
        lagged = pl.col("period_end") + pl.duration(days=lag)
        rows = _dated_instead(rows, unknown, lagged, f"{lag} days after the period's end", log)
    elif "published_by" in rows.columns:
        how = "the later day on which it was surely public (published_by)"
        rows = _dated_instead(rows, unknown, pl.col("published_by"), how, log)
    if lag is None:
        problem = "the statement to {period_end} has no publication date after that day. "
        log.refuse(rows, unknown, problem + "Add a column of publication dates, or pass --publication-lag 90 (days).")
    return rows


def _dated_instead(rows: pl.DataFrame, unknown: pl.Expr, day: pl.Expr, how: str, log: Log) -> pl.DataFrame:
    """Give another day to the statements whose publication date is unknown, and say so."""
    count = rows.filter(unknown).height
    if not count:
        return rows
    log.warn(f"No publication date after the period's end for {plural(count, 'statement')}: used {how}.")
    return rows.with_columns(date=pl.when(unknown).then(day).otherwise("date"))


def _with_spans(rows: pl.DataFrame, request: Request, log: Log) -> pl.DataFrame:
    span = pl.col("span") if "span" in rows.columns else pl.lit(None, pl.String)
    is_year, is_quarter = span.str.contains(_YEAR), span.str.contains(_QUARTER)
    if "span" not in rows.columns:
        if request.periods is None:
            log.note(
                "Values are taken as covering a trailing year. If they are single quarters, pass --periods quarters."
            )
    elif request.periods is None:
        log.refuse(
            rows,
            ~is_year & ~is_quarter,
            "the period '{span}' does not say whether values cover that quarter or the year up to it. "
            "Pass --periods quarters or --periods years.",
        )
    return rows.with_columns(
        _quarter=pl.when(is_year).then(False).when(is_quarter).then(True).otherwise(request.periods == "quarters")
    )


def balances_named(section: Section) -> dict[str, bool]:
    """For the columns that a mapping names, whether each is a balance, which is not summed."""
    return {name: spec.balance for name, spec in section.columns.items()}


def trailing_years(rows: pl.DataFrame, is_balance: dict[str, bool], log: Log) -> pl.DataFrame:
    """Rows of years as they are, with quarters summed in fours, and last year's revenue where it can be found."""
    quarters, years = (rows.filter(pl.col("_quarter") == which).drop("_quarter") for which in (True, False))
    if quarters.height:
        if "period_end" not in rows.columns or quarters["period_end"].null_count():
            raise DataError(
                f"{log.at(quarters.row(0, named=True))}: quarters cannot be summed without the day that each ends. "
                "Add a column period_end."
            )
        is_balance = dict.fromkeys(STATEMENT_ITEMS.split(), False) | is_balance | dict.fromkeys(_BALANCES, True)
        numbers = quarters.select(pl.col(pl.Float64)).columns
        if unclear := [name for name in numbers if name not in is_balance]:
            log.warn(
                f"Left out of the quarters: {listed(unclear)}. Name each in a mapping to have it summed, "
                "with balance = true if it must not be."
            )
        flows = [name for name in numbers if not is_balance.get(name, True)]
        quarters = quarters.drop(unclear)
        summed = (_summed(quarters, flows, log) if flows else quarters).join(years, on=_KEY, how="anti")
        years = pl.concat([years, summed], how="diagonal") if years.height else summed
    if {"revenue", "period_end"} <= set(years.columns) and "revenue_year_ago" not in years.columns:
        years = _with_revenue_year_ago(years, log)
    return years


def _as_known(events: pl.DataFrame, rows: pl.DataFrame, by: str, columns: Collection[str], tag: str) -> pl.DataFrame:
    """Add these columns, with a tag on their names, from each period's latest filing on the event's date."""
    filings = rows.select("id", "date", by, *(pl.col(name).alias(f"{name}{tag}") for name in columns))
    return events.sort("date").join_asof(filings.sort("date"), on="date", by=["id", by], check_sortedness=False)


def _summed(quarters: pl.DataFrame, flows: list[str], log: Log) -> pl.DataFrame:
    """At each filing, sum a quarter's flows with those of the three before it, each as it was known on that date.

    `_n` numbers a security's quarters. A column named `revenue:2` is the revenue of two quarters earlier.
    """
    rows = quarters.with_columns(_n=pl.col("period_end").rank("dense").over("id").cast(pl.Int64)).sort("date", "_n")
    # A refiled quarter changes its own year and the latest one.
    filed = rows.select("id", "date", "_n")
    latest = filed.with_columns(pl.col("_n").cum_max().over("id"))
    events = pl.concat([filed, latest]).unique()
    others = [name for name in quarters.columns if name not in ("id", "date")]
    events = _as_known(events, rows, "_n", others, "")
    for back in (1, 2, 3):
        events = _as_known(events.with_columns(pl.col("_n") - 1), rows, "_n", ["period_end", *flows], f":{back}")
    events = _as_known(events.with_columns(pl.col("_n") - 1), rows, "_n", ["period_end"], ":4")
    events = _whole_years(events, log)
    if events.is_empty():
        raise DataError(
            f"{log.at(quarters.row(0, named=True))}: no security has four quarters in a row that make twelve months, "
            "so there is no trailing year. Import each new quarter together with the three before it."
        )
    log.note(f"Each quarter is summed with the three before it, as known on its date: {listed(flows)}.")
    sums = (pl.col(name) + pl.col(f"{name}:1") + pl.col(f"{name}:2") + pl.col(f"{name}:3") for name in flows)
    return events.with_columns(sums).select(quarters.columns)


def _whole_years(events: pl.DataFrame, log: Log) -> pl.DataFrame:
    """Keep the filings whose four periods follow each other and make a year."""
    ends = [pl.col("period_end"), *(pl.col(f"period_end:{back}") for back in (1, 2, 3, 4))]
    *later_periods, first_period = ((end - start).dt.total_days() for end, start in pairwise(ends))
    in_a_row = pl.all_horizontal(days <= _LONGEST_PERIOD for days in later_periods)
    events = log.without(events, ~in_a_row.fill_null(False), "the three quarters before it are not in these files")
    # The first period's length is known only if the files have the one before it. Otherwise it is taken for a quarter.
    three_quarters = pl.sum_horizontal(later_periods)
    are_quarters = pl.all_horizontal(days.is_between(*_QUARTER_DAYS) for days in later_periods)
    is_year = (
        pl.when(first_period <= _LONGEST_PERIOD)
        .then((three_quarters + first_period).is_between(*_YEAR_DAYS))
        .otherwise(are_quarters & three_quarters.is_between(*_THREE_QUARTERS))
    )
    return log.without(events, ~is_year, "its four periods do not make twelve months, as after a change of fiscal year")


def _with_revenue_year_ago(rows: pl.DataFrame, log: Log) -> pl.DataFrame:
    periods = rows.select("id", _then="period_end").drop_nulls().unique().sort("_then")
    events = (
        rows.with_columns(_target=pl.col("period_end").dt.offset_by("-1y"))
        .sort("_target")
        .join_asof(
            periods,
            left_on="_target",
            right_on="_then",
            by="id",
            strategy="nearest",
            tolerance="10d",
            check_sortedness=False,
        )
    )
    events = _as_known(events, rows.with_columns(_then="period_end"), "_then", ["revenue"], "_year_ago")
    if events["revenue_year_ago"].null_count() == events.height:
        return rows
    log.note("revenue_year_ago is the revenue of the period that ended a year before, where these files have it.")
    return events.drop("_target", "_then").sort(FILE, ROW)
