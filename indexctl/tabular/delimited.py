"""Delimited text to a sheet: finds the separator, and keeps every row's line number."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import islice, pairwise
from typing import NamedTuple

import polars as pl

from indexctl.errors import DataError
from indexctl.tabular.layout import HEADER_SEARCH_ROWS, filled, header_index, known_count, lay_out
from indexctl.tabular.sections import ANOTHER_TABLE, first_table
from indexctl.tabular.sheet import ROW, Choices, Sheet, skipped
from indexctl.tabular.text import decode_as

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_SAMPLE_CHARACTERS = 2_000_000
_BIG_CHARACTERS = 200_000
_BATCH_ROWS = 100_000
_BEFORE_COMMA = re.compile(r" *[-+($€£]*\d+(?:\.\d{3})*")


class Record(NamedTuple):
    """One row of the text. It spans several lines if a quoted value does."""

    first_line: int
    last_line: int
    cells: list[str]


class _Reading(NamedTuple):
    """The top of a file, read with one separator."""

    separator: str
    head: list[Record]  # down to the header
    score: tuple[int, bool, int]  # known names in the header; whether it has several cells; rows of its width
    below: tuple[int, ...] = ()  # the lines of further tables


def read_delimited(raw: bytes, where: str, known: Collection[str], choices: Choices) -> Sheet:
    fix = "Save the file as UTF-8" + (", or name its encoding, as in --encoding cp1251." if choices.has_flags else ".")
    text, encoding = decode_as(raw, where, choices.encoding, fix)
    sample = text[:_SAMPLE_CHARACTERS]
    if not sample.strip(" \t\n\0,;"):
        raise DataError(f"{where} is empty. Export it again; a table needs at least a header.")
    if re.match(r"\s*(?:<(?:!doctype|html|\?xml|table)|%PDF)", sample, re.IGNORECASE):
        raise DataError(f"{where} is a web page, XML or PDF, not a table. Save it as CSV or xlsx.")
    if re.match(r'\s*\[?\s*\{\s*"', sample):
        raise DataError(f"{where} starts like JSON, but is damaged or is not UTF-8. Export it again, as UTF-8.")
    declared = re.match(r'"?sep=([,;\t|])"?[,;\t]*\n', sample, re.IGNORECASE)
    separators = [declared[1]] if declared else list(_SEPARATORS)
    reading = _first_table(text, separators, known, choices, where) or _sniff(sample, separators, known, where)
    separator, head = reading.separator, reading.head
    if reading.below:
        text = "\n".join(text.split("\n")[: reading.below[0] - 1]) + "\n"
    header, header_end = head[-1].cells, head[-1].last_line
    lines = text.split("\n", header_end)
    rest = lines[-1] if len(lines) > header_end else ""
    del text, lines

    body = _quick_body(rest, separator, len(header), header_end) if len(rest) > _BIG_CHARACTERS else None
    if body is None:
        body = _careful_body(rest, separator, len(header), header_end, where)
    description = f"{encoding} text separated by {_SEPARATORS[separator]}"
    sheet = Sheet(where, "text", description, pl.DataFrame(), {}, separator)
    sheet = lay_out(sheet, [(record.first_line, record.cells) for record in head], body)
    _refuse_cut_off(sheet, rest, len(header), header_end)
    return replace(sheet, skipped=(*sheet.skipped, *skipped(ANOTHER_TABLE, list(reading.below))))


def _first_table(
    text: str, separators: list[str], known: Collection[str], choices: Choices, where: str
) -> _Reading | None:
    """The reading that finds the header which the caller needs, if it needs one."""
    for separator in separators if choices.header_needs else ():
        try:
            records = list(_records(text, separator, 0, where))
        except DataError:
            continue
        if section := first_table([record.cells for record in records], choices.header_needs, known):
            below = tuple(record.first_line for record in records[section.stop :] if filled(record.cells))
            return _Reading(separator, records[: section.header + 1], (0, True, 0), below)
    return None


def _records(text: str, separator: str, lines_before: int, where: str) -> Iterator[Record]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    end = lines_before
    try:
        for cells in reader:
            start, end = end + 1, lines_before + reader.line_num
            yield Record(start, end, cells)
    except csv.Error:
        raise _open_quote(where, end + 1) from None


def _open_quote(where: str, line: int) -> DataError:
    return DataError(f"{where}, line {line}: a quotation mark opens a value and does not close it. Close or delete it.")


def _sniff(sample: str, separators: list[str], known: Collection[str], where: str) -> _Reading:
    """The reading with the best header, and then with the most rows of that header's width."""
    present = [mark for mark in separators if mark in sample]
    readings = []
    for separator in present or [separators[0]]:
        try:
            records = list(islice(_records(sample, separator, 0, where), HEADER_SEARCH_ROWS))
        except DataError:
            continue
        index = header_index([record.cells for record in records], known)
        header = records[index].cells
        even = sum(len(record.cells) == len(header) for record in records[index:])
        score = (known_count(header, known), len(header) > 1, even)
        readings.append(_Reading(separator, records[: index + 1], score))
    if not readings:
        raise DataError(f"{where} is not a table, or has a quotation mark that never closes. Save it as CSV or xlsx.")
    return max(readings, key=lambda reading: reading.score)


def _quick_body(text: str, separator: str, width: int, lines_before: int) -> pl.DataFrame | None:
    """The rows by polars' reader, if there is one to a line and none is too long; else nothing."""
    if f'{separator} "' in text:
        return None
    schema = {f"c{index}": pl.String for index in range(width)}
    try:
        body = pl.read_csv(text.encode(), has_header=False, separator=separator, schema=schema)
    except pl.exceptions.PolarsError:
        return None
    if body.height != text.count("\n") + (not text.endswith("\n")):
        return None
    return body.with_columns((pl.int_range(pl.len(), dtype=pl.Int64) + lines_before + 1).alias(ROW))


def _careful_body(text: str, separator: str, width: int, lines_before: int, where: str) -> pl.DataFrame:
    # One column more than the header catches whatever lies past it.
    schema = {f"c{index}": pl.String for index in range(width + 1)} | {ROW: pl.Int64}
    batches = [pl.DataFrame(schema=schema)]
    records = _records(text, separator, lines_before, where)
    some_fit, split_number = False, 0
    while batch := list(islice(records, _BATCH_ROWS)):
        rows = []
        for start, end, cells in batch:
            if end > start and _swallows_rows(cells, separator, width):
                raise _open_quote(where, start)
            some_fit |= len(cells) == width
            if len(cells) > width and separator == "," and not split_number and _may_split_a_number(cells):
                split_number = start
            rows.append((*cells[:width], *[None] * (width - len(cells)), " ".join(filled(cells[width:])), start))
        batches.append(pl.DataFrame(rows, schema=schema, orient="row"))
    if some_fit and split_number:
        raise DataError(
            f"{where}, line {split_number}: there are more values than the header's {width}, so a comma may have split "
            "a number in two. Put quotes around such numbers, or delete the spare comma."
        )
    return pl.concat(batches)


def _may_split_a_number(cells: list[str]) -> bool:
    return any(_BEFORE_COMMA.fullmatch(left) and right[:1].isdigit() for left, right in pairwise(cells))


def _swallows_rows(cells: list[str], separator: str, width: int) -> bool:
    """Whether the later lines of a quoted value look like rows of the table."""
    lines = [line for line in separator.join(cells).split("\n")[1:] if line.strip()]
    inside = sum(cell.count(separator) for cell in cells if "\n" in cell)
    like_rows = sum(line.count(separator) == width - 1 for line in lines)
    return like_rows * 2 >= len(lines) > 0 and inside >= width - 1


def _refuse_cut_off(sheet: Sheet, text: str, width: int, lines_before: int) -> None:
    """A download that stopped early ends in a short line with no line end, after lines of full width."""
    if text.endswith("\n") or sheet.frame.height < 3 or sheet.frame[ROW][-1] != lines_before + text.count("\n") + 1:
        return
    tail = "\n".join(text[-_BIG_CHARACTERS:].rsplit("\n", 20)[-20:])
    *before, last = [len(row.cells) for row in _records(tail, sheet.separator, 0, sheet.where) if row.cells]
    if last < width and before and min(before) >= width:
        raise DataError(
            f"{sheet.at(sheet.frame[ROW][-1])}: the last line has {last} of {width} values, so the file looks cut off. "
            "Download it again, or complete the line."
        )
