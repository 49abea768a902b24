"""Spans and changes, once they have ids, as the whole list on each day that it changes."""

from datetime import date

import polars as pl

from indexctl.errors import DataError
from indexctl.ingest.batch import FILE, Log, Request
from indexctl.ingest.list_layouts import IS_SPAN, JOINS, UNTIL
from indexctl.market.folder import DataFolder
from indexctl.tabular.sheet import ROW
from indexctl.words import plural

_Lists = dict[date, frozenset[str]]


def whole_lists(rows: pl.DataFrame, folder: DataFolder | None, request: Request, log: Log) -> pl.DataFrame:
    marker = next((name for name in (IS_SPAN, JOINS) if name in rows.columns), None)
    if marker is None:
        return rows
    if rows[marker].null_count():
        raise DataError("The files mix whole lists, spans and changes. Import each kind with a command of its own.")
    if rows.is_empty():
        return rows.drop(IS_SPAN, UNTIL, JOINS, strict=False)
    each_index = rows.sort("index", FILE, ROW).partition_by("index")
    if marker == IS_SPAN:
        lists = pl.concat(_from_spans(spans, log) for spans in each_index)
    else:
        lists = pl.concat(_from_changes(changes, folder, request, log) for changes in each_index)
    sizes = lists.group_by("index", "date").len()["len"].sort()
    if len(sizes):
        log.note(f"The rows make {plural(len(sizes), 'dated list')}, of {sizes[0]:,} to {sizes[-1]:,} members.")
    return lists


def _from_spans(spans: pl.DataFrame, log: Log) -> pl.DataFrame:
    days = pl.concat([spans["date"], spans[UNTIL]]).drop_nulls().unique().sort()
    lists = (
        spans.with_columns(pl.col(UNTIL).fill_null(date.max))
        .join_where(days.to_frame("_day"), pl.col("_day") >= pl.col("date"), pl.col("_day") < pl.col(UNTIL))
        .with_columns(date="_day")
        .drop("_day", IS_SPAN, UNTIL)
        .sort("date", "id", FILE, ROW)
    )
    _warn_if_empty(spans["index"][0], sorted(set(days) - set(lists["date"].unique())), log)
    return lists


def _from_changes(changes: pl.DataFrame, folder: DataFolder | None, request: Request, log: Log) -> pl.DataFrame:
    """Apply the changes after a known list forwards, and undo those up to its date backwards."""
    index = changes["index"][0]
    by_day = changes.sort("date", maintain_order=True).partition_by("date")
    known_on, known = _stored_list(folder, index, by_day[0]["date"][0]) or _empty_start(changes, request, log)
    lists: _Lists = {}
    members = known
    for moves in by_day:
        if (day := moves["date"][0]) > known_on:
            lists[day] = members = _changed(members, moves, pl.col(JOINS), request, log)
    members = known
    for moves in reversed(by_day):
        if (day := moves["date"][0]) <= known_on:
            lists[day] = members
            members = _changed(members, moves, ~pl.col(JOINS), request, log)
    if known:
        log.note(
            f"The changes are counted from the stored list {index} of {known_on}. "
            "Each date is the first day of the changed list."
        )
    _warn_if_empty(index, sorted(day for day, members in lists.items() if not members), log)
    whole = pl.DataFrame(
        [(day, security) for day in sorted(lists) for security in sorted(lists[day])],
        {"date": pl.Date, "id": pl.String},
        orient="row",
    )
    places = changes.unique("date", keep="first").select("date", "index", FILE, ROW)
    return whole.join(places, on="date", maintain_order="left")


def _stored_list(folder: DataFolder | None, index: str, first_change: date) -> tuple[date, frozenset[str]] | None:
    """The last stored list before the first change, or else the earliest."""
    if folder is None or "memberships" not in folder.tables:
        return None
    query = folder.scan("memberships", ["date", "index", "id"], None, None).filter(pl.col("index") == index)
    stored = folder.collect("memberships", query.drop_nulls())
    days = stored["date"].unique().sort().to_list()
    if not days:
        return None
    day = max((day for day in days if day < first_change), default=days[0])
    return day, frozenset(stored.filter(pl.col("date") == day)["id"])


def _empty_start(changes: pl.DataFrame, request: Request, log: Log) -> tuple[date, frozenset[str]]:
    """A file holds its own starting list if its first date adds several members, and all who leave had joined."""
    first = changes.filter(pl.col("date") == pl.col("date").min())
    earliest_moves = changes.sort("date", JOINS).unique("id", keep="first")
    if first.height < 2 or changes[JOINS].all() or not earliest_moves[JOINS].all():
        index = changes["index"][0]
        raise DataError(
            f"{request.files[0]} lists changes to {index}, but no dated list of that name is stored to apply them to. "
            "First import the whole list of any one day, earlier or later: "
            f"indexctl import LIST --table memberships --index {index} --date DAY"
        )
    log.warn(f"No list is stored, so the {first.height:,} additions of {first['date'][0]} are taken as the whole list.")
    return date.min, frozenset()


def _changed(
    members: frozenset[str], moves: pl.DataFrame, enters: pl.Expr, request: Request, log: Log
) -> frozenset[str]:
    """The members after one day's moves. A security that both leaves and enters has only changed its ticker."""
    staying = members - set(moves.filter(~enters)["id"])
    misfit = pl.when(enters).then(pl.col("id").is_in(list(staying))).otherwise(~pl.col("id").is_in(list(members)))
    if request.unknown_tickers == "skip":
        moves = log.without(moves, misfit, "the change does not fit the list")
    else:
        log.refuse(
            moves.with_columns(_verb=pl.when(JOINS).then(pl.lit("added")).otherwise(pl.lit("removed"))),
            misfit,
            "{id} is {_verb} on {date}, which does not fit the stored list and the other changes. A change, or a "
            "change of ticker, is missing. Add it, or pass --unknown-tickers skip to leave such changes out.",
        )
    return staying | frozenset(moves.filter(enters)["id"])


def _warn_if_empty(index: str, days: list[date], log: Log) -> None:
    if days:
        log.warn(f"{index} has no member from {days[0]}. An empty list cannot be stored, so the one before it holds.")
