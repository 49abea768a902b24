"""Corporate actions that a file keeps in columns, such as Dividends and Stock Splits, as a row for each."""

from dataclasses import replace

import polars as pl

from indexctl.errors import DataError
from indexctl.ingest.batch import LAST_DAY, Log
from indexctl.ingest.columns import Columns, Understood, read_ratios
from indexctl.ingest.mapping import Event, Section
from indexctl.ingest.shape import require_column
from indexctl.ingest.synonyms import headers_for
from indexctl.tabular.numbers import to_numbers
from indexctl.tabular.read import find_column
from indexctl.tabular.sheet import ROW, Choices, Sheet
from indexctl.words import listed

DIVIDEND_HEADERS = ["dividends", "dividend", "div cash", "dividend amount", "ex dividend"]
SPLIT_HEADERS = ["stock splits", "split factor", "split coefficient", "split ratio", "splits", "split"]


def with_usual_events(sheet: Sheet, section: Section) -> Section:
    """Where nothing gives the type of each action, columns with the usual headers hold the actions."""
    if section.events or "type" in section.columns or find_column(sheet, headers_for("actions", "type")):
        return section
    usual = [Event(type="dividend", amount=DIVIDEND_HEADERS), Event(type="split", ratio=SPLIT_HEADERS)]
    return section.model_copy(update={"events": [event for event in usual if _column(sheet, event)]})


def note_events(sheet: Sheet, log: Log) -> None:
    """Tell whoever imports a file's prices that it has actions too."""
    columns = filter(None, (find_column(sheet, headers) for headers in (DIVIDEND_HEADERS, SPLIT_HEADERS)))
    if headers := [f"'{sheet.headers[column]}'" for column in columns]:
        log.note(f"Corporate actions are in {listed(headers)}. To add them, import the file with --table actions too.")


def event_rows(found: Columns, sheet: Sheet, events: list[Event], choices: Choices, log: Log) -> Columns:
    """One row for each event. `found` has the other columns, with a row for each of the sheet's."""
    present = [event for event in events if not (event.amount or event.ratio) or _column(sheet, event)]
    if not present:
        wanted = listed((f"'{header}'" for event in events for header in (*event.amount, *event.ratio)), last="or")
        raise DataError(
            f"{sheet.where} has no column {wanted}, so it holds no corporate actions. Export it again with them."
        )
    rows = found.rows.drop("type", "amount", "ratio", strict=False)
    if "date" in rows.columns:
        security = [name for name in ("id", "ticker") if name in rows.columns]
        rows = rows.with_columns(pl.col("date").max().over(security or pl.lit(0)).alias(LAST_DAY))
    frames, used = [], set()
    understood = [item for item in found.understood if item.column not in ("type", "amount", "ratio")]
    is_unclaimed = pl.repeat(True, rows.height, eager=True)
    for event in present:
        chosen = _chosen(sheet, event)
        is_unclaimed &= ~chosen
        used |= {sheet.headers[require_column(sheet, [header])] for header in event.keep}
        own = rows.filter(chosen).with_columns(type=pl.lit(event.type))
        if column := _column(sheet, event):
            sheet.require_single(column)
            cells = replace(sheet, frame=sheet.frame.filter(chosen))
            term = "amount" if event.amount else "ratio"
            values = to_numbers(cells, column, choices) if event.amount else read_ratios(cells, column, choices)
            own = own.with_columns(values.alias(term))
            if not event.keep:  # on other days, vendors write a zero, or a split of one for one
                own = own.filter(pl.col(term) != 0)
            if event.type == "split" and event.ratio:
                own = own.filter(pl.col("ratio").ne_missing(1))
            understood.append(Understood(term, sheet.headers[column], "number", f"of each {event.type}"))
            used.add(sheet.headers[column])
        frames.append(own)
    _count_unclaimed(sheet, is_unclaimed, present[0], log)
    left_out = tuple(header for header in found.left_out if header not in used)
    return Columns(pl.concat(frames, how="diagonal").sort(ROW, maintain_order=True), tuple(understood), left_out)


def _column(sheet: Sheet, event: Event) -> str | None:
    return find_column(sheet, event.amount or event.ratio)


def _chosen(sheet: Sheet, event: Event) -> pl.Series:
    """Which rows the event's `keep` leaves."""
    chosen = pl.repeat(True, sheet.frame.height, eager=True)
    for header, values in event.keep.items():
        cells = sheet.frame[require_column(sheet, [header])].cast(pl.String).fill_null("").str.to_lowercase()
        chosen &= cells.is_in([value.lower() for value in values])
    return chosen


def _count_unclaimed(sheet: Sheet, is_unclaimed: pl.Series, event: Event, log: Log) -> None:
    if not is_unclaimed.any():
        return
    unclaimed = sheet.frame.filter(is_unclaimed)
    header = next(iter(event.keep))
    kinds = unclaimed[require_column(sheet, [header])].cast(pl.String).fill_null("empty").unique().sort()
    log.count_skipped(f"{header} is {listed(kinds, 30, 'or')}", unclaimed.height, sheet.at(unclaimed[ROW][0]))
