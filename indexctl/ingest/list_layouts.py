"""Lists that are not written whole: spans of membership, and changes to an earlier list."""

from dataclasses import replace

import polars as pl

from indexctl.errors import DataError
from indexctl.ingest.batch import HELD_ON, Log, Request
from indexctl.ingest.mapping import Column, Section
from indexctl.ingest.shape import require_column
from indexctl.ingest.synonyms import headers_for
from indexctl.tabular.read import find_column
from indexctl.tabular.sheet import ROW, Sheet

# Columns that travel with the rows until they are made into whole lists.
IS_SPAN, UNTIL, JOINS = "_is_span", "_first_day_out", "_joins"  # UNTIL is the first day out of the list
FIRST_HELD_ON = "_first_held_on"  # a second day on which a span's ticker is looked up

_GUIDES = ("start", "end", "add", "remove", "change")
_JOINING = ["add", "added", "addition", "in", "join", "joined", "inclusion", "+"]
_LEAVING = ["remove", "removed", "removal", "delete", "deleted", "deletion", "drop", "dropped", "out", "exclusion", "-"]
_INCLUSIVE_HEADERS = ["thru", "thru date", "through", "ending", "mbrenddt", "last date"]
_NO_END = ["9999-12-31", "99991231", "12/31/9999", "31/12/9999", "9999-12-31 00:00:00", "present", "current"]
_DAY = pl.duration(days=1)


def list_headers() -> list[str]:
    """The headers of spans and changes, which help to find a file's header."""
    return [header for name in _GUIDES for header in headers_for("memberships", name)]


def with_list_columns(sheet: Sheet, section: Section, request: Request, log: Log) -> tuple[Sheet, Section]:
    """Place the columns of spans or changes, if the sheet has any. Changes get a row for each ticker."""
    if request.table != "memberships":
        return sheet, section
    found = {name: _column(sheet, section, name) for name in (*_GUIDES, "date", "id", "ticker")}
    columns = dict(section.columns)

    def place(name: str, header: str, kind: str) -> None:
        stated = columns.get(name, Column()).model_dump(by_alias=True, exclude_defaults=True)
        if name == "end":
            stated.setdefault("missing", _NO_END)
        columns[name] = Column.model_validate(stated | {"from": header, "type": kind})

    if (found["add"] or found["remove"]) and not (found["id"] or found["ticker"]):
        sheet = _one_change_a_row(sheet, found["add"], found["remove"], log)
        columns = {name: spec for name, spec in columns.items() if name not in _GUIDES}
        place("change", "change", "text")
    elif found["change"] and ("change" in columns or _tells_changes(sheet.frame[found["change"]])):
        place("change", found["change"], "text")
    elif found["start"] and request.day and not found["end"] and "start" not in columns:
        log.warn(
            f"The file is taken as the whole list on the day of --date, and '{sheet.headers[found['start']]}' is not "
            "read. If the file is of a later day, the list holds members who had not yet joined."
        )
    elif found["start"] and found["date"] and found["start"] != found["date"] and "start" not in columns:
        header = sheet.headers[found["start"]]
        log.warn(
            f"Each date's rows are taken as a whole list, and '{header}' is not read. "
            f'If each row is a span of membership, pass a mapping that says start = "{header}".'
        )
    elif start := found["start"] or (found["end"] and found["date"]):
        place("start", start, "date")
        if found["end"]:
            place("end", found["end"], "date")
            if section.end_is is None and found["end"] == find_column(sheet, _INCLUSIVE_HEADERS):
                section = section.model_copy(update={"end_is": "last day in"})
        else:
            log.warn(
                f"'{sheet.headers[start]}' says when members joined, but nothing says who left. "
                "A list for a past day therefore holds only those who are still members."
            )
    elif found["end"]:
        raise DataError(
            f"{sheet.where}: '{sheet.headers[found['end']]}' says when members left, but no column says when they "
            'joined. Add a column start_date, or name it in a mapping: start = "Your header".'
        )
    return sheet, section.model_copy(update={"columns": columns})


def _column(sheet: Sheet, section: Section, name: str) -> str | None:
    spec = section.columns.get(name)
    if spec and spec.headers and name in _GUIDES and not spec.optional:
        return require_column(sheet, spec.headers)
    if spec is None and section.other_columns == "ignore":
        return None
    return find_column(sheet, (spec and spec.headers) or headers_for("memberships", name))


def _tells_changes(cells: pl.Series) -> bool:
    """A list in which only the newcomers are marked is still a whole list."""
    words = cells.cast(pl.String).str.to_lowercase().fill_null("")
    return words.filter(words != "-").is_in(_LEAVING).any() or (len(words) > 0 and words.is_in(_JOINING).all())


def _one_change_a_row(sheet: Sheet, added: str | None, removed: str | None, log: Log) -> Sheet:
    """A cell may name several tickers, as "CTVA,DD" and "['CTVA', 'DD']" do."""
    sides = {change: column for change, column in (("add", added), ("remove", removed)) if column}
    others = {name: header for name, header in sheet.headers.items() if name not in (added, removed, "change")}
    parts = [
        sheet.frame.select(
            ROW,
            *others,
            ticker=pl.col(column).cast(pl.String).str.extract_all(r"""[^,;|\n\[\]'"]+"""),
            change=pl.lit(change),
        )
        for change, column in sides.items()
    ]
    changes = pl.concat(parts).filter(pl.col("ticker").list.len() > 0).explode("ticker")
    changes = changes.with_columns(pl.col("ticker").str.strip_chars()).filter(~pl.col("ticker").is_in(["", "-"]))
    if idle := sorted(set(sheet.frame[ROW]) - set(changes[ROW])):
        log.count_skipped("no change", len(idle), sheet.at(idle[0]))
    label = " and ".join(sheet.headers[column] for column in sides.values())
    headers = others | {"ticker": label, "change": label}
    return replace(sheet, frame=changes.sort(ROW, maintain_order=True), headers=headers)


def with_list_days(rows: pl.DataFrame, section: Section, request: Request, log: Log) -> pl.DataFrame:
    """Say from which day each span or change counts, and on which day its ticker is looked up."""
    if "change" in section.columns:
        return _changes(rows, section, request, log)
    return _spans(rows, section, request, log) if "start" in section.columns else rows


def _changes(rows: pl.DataFrame, section: Section, request: Request, log: Log) -> pl.DataFrame:
    if "date" not in rows.columns:
        raise DataError(f"{request.files[0]} lists changes, but not their dates. Add a column date, or pass --date.")
    if "weight" in rows.columns:
        raise DataError(
            f"{request.files[0]} lists changes with weights, from which the other members' weights do not follow. "
            "Import whole lists, or remove the column of weights."
        )
    if "change" not in rows.columns:
        rows = rows.with_columns(change=pl.lit(None, pl.String))
    word = pl.col("change").str.to_lowercase().fill_null("")
    log.refuse(rows, ~word.is_in(_JOINING + _LEAVING), "'{change}' is neither add nor remove. Correct or recode it.")
    rows = rows.with_columns(word.is_in(_JOINING).alias(JOINS)).drop("change")
    if section.current_tickers:
        return rows
    # A leaver's ticker may pass to another company on the very day.
    return rows.with_columns(pl.when(JOINS).then("date").otherwise(pl.col("date") - _DAY).alias(HELD_ON))


def _spans(rows: pl.DataFrame, section: Section, request: Request, log: Log) -> pl.DataFrame:
    rows = rows.with_columns(pl.lit(None, pl.Date).alias(name) for name in ("start", "end") if name not in rows.columns)
    start, end = pl.col("start"), pl.col("end")
    log.refuse(rows, start.is_null(), "the span has no start. Fill it in, with the list's first day if it is unknown.")
    log.refuse(rows, end < start, "the span ends on {end}, before it starts on {start}. Correct it.")
    until = end + _DAY if _ends_are_last_days(rows, section, log) else end
    latest = pl.max_horizontal(start.max(), end.max())
    rows = rows.with_columns(
        until.alias(UNTIL),
        pl.lit(True).alias(IS_SPAN),
        pl.coalesce(until - _DAY, latest).alias(HELD_ON),
        (pl.lit(None, pl.Date) if section.current_tickers else start).alias(FIRST_HELD_ON),
    )
    rows = log.without(rows, pl.col(UNTIL) == start, "the span has no day in it")
    if request.day:
        day = pl.col("date")
        rows = log.without(rows, (start > day) | (pl.col(UNTIL) <= day), "not a member on the day of --date")
        rows = rows.with_columns(day.alias(HELD_ON)).drop(IS_SPAN, UNTIL, FIRST_HELD_ON)
    else:
        rows = rows.with_columns(date=start)
    return rows.drop("start", "end")


def _ends_are_last_days(rows: pl.DataFrame, section: Section, log: Log) -> bool:
    """A leaver is usually replaced at once, so the starts show whether an end is the last day in or the first out."""
    ends, starts = rows["end"].drop_nulls(), rows["start"].implode()
    if ends.is_empty():
        return False
    meaning = section.end_is
    if meaning is None:
        same_day = ends.is_in(starts).sum()
        next_weekday = ends.dt.add_business_days(1, roll="backward")
        day_after = (next_weekday.is_in(starts) | ends.dt.offset_by("1d").is_in(starts)).sum()
        meaning = "last day in" if day_after > same_day else "first day out"
        if max(same_day, day_after) <= 2 * min(same_day, day_after):
            log.warn(
                "The file does not show whether a span's end is its last day in the list or its first day out. "
                'Say which in a mapping: end_is = "last day in" or "first day out".'
            )
    log.note(f"A span's start is its first day in the list, and its end is its {meaning}.")
    return meaning == "last day in"
