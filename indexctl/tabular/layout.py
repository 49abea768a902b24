"""Where the table lies in a grid of text cells: its header, and the titles, notes and totals around it."""

import math
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace

import polars as pl

from indexctl.errors import DataError
from indexctl.tabular import blocks
from indexctl.tabular.apostrophes import without_apostrophes
from indexctl.tabular.numbers import to_numbers
from indexctl.tabular.sheet import ROW, Choices, Sheet, Skipped, repeat_name, skipped, snake_case, squashed

Cells = Sequence[str | None]

HEADER_SEARCH_ROWS = 100
_FOOTER_SEARCH_ROWS = 500
_LONGEST_HEADER = 80
_TOTAL_TOLERANCE = 0.005  # the rows above a total may be rounded
_VALUE = re.compile(r"[-+($€£]*\d[\d\W]*")
_TOTAL = re.compile(r"(?:grand )?totals?:?|sum:|(?-i:Average|Mean|Median|Sum):?|summe:?|gesamt:?", re.IGNORECASE)
_NOTE = re.compile(r"^(?:[#*©]|```|-{3}|\(?\d+ (?:rows?|records?)\b|end of )|[a-z]: |\S+(?:\s+\S+){3}", re.IGNORECASE)
# Units that change no value. A row that says "thousands" or "%" is refused, as cells that are not numbers.
_UNIT = re.compile(r"[(\[]?(?:[-$€£]|usd|eur|gbp|text|date|number|shares|units?|yyyy-mm-dd)[)\]]?", re.IGNORECASE)
_YFINANCE_FIELDS = {"open", "high", "low", "close", "adjclose", "volume", "dividends", "stocksplits", "capitalgains"}
_FIELD_LEVELS, _ID_LEVELS = ("price", "attributes"), ("ticker", "symbols")


def filled(cells: Cells) -> list[str]:
    return [cell.strip() for cell in cells if cell and cell.strip()]


def known_count(cells: Cells, known: Collection[str]) -> int:
    return len({name for cell in filled(cells) if len(cell) < _LONGEST_HEADER and (name := squashed(cell)) in known})


def header_index(rows: Sequence[Cells], known: Collection[str]) -> int:
    """The row with most known names; among equals, the first that is about as wide as the table."""
    if _has_two_levels(rows):
        return 0
    for index, row in enumerate(rows):
        if blocks.has_blocks(filled(row)):
            return index
    widths = [len(filled(row)) for row in rows]
    # The table's width is the one whose rows hold the most cells.
    rows_of_width = Counter(width for width in widths if width)
    usual = max(rows_of_width, key=lambda width: (width * rows_of_width[width], width), default=0)

    def score(index: int) -> tuple[bool, int, bool, bool, int]:
        has_value = any(_VALUE.fullmatch(cell) for cell in filled(rows[index]))
        known_names = max(known_count(rows[index], known) - has_value, 0)
        is_half_full = widths[index] * 2 >= usual
        may_lack_one_name = usual > 2 or not filled(rows[index][:1])
        is_full = widths[index] >= (usual - 1 if may_lack_one_name else usual)
        is_label = widths[index] == 2 and filled(rows[index])[0].endswith(":")  # as in "As of:", beside its value
        return is_half_full, known_names, is_full, not is_label, -index

    # Below a full row of words with a known name among them lie data, however much they look like names.
    sure = (index for index, width in enumerate(widths) if width >= usual > 2 and names_only(rows[index], known))
    last = next(sure, len(rows))
    return max((index for index, width in enumerate(widths[: last + 1]) if width), key=score, default=0)


def names_only(cells: Cells, known: Collection[str]) -> bool:
    texts = filled(cells)
    return known_count(cells, known) > 0 and len(set(texts)) == len(texts) and not any(map(_VALUE.fullmatch, texts))


def lay_out(sheet: Sheet, head: Sequence[tuple[int, Cells]], body: pl.DataFrame) -> Sheet:
    """Fill in a sheet from the numbered rows down to its header, and a body of text columns and ROW."""
    *before, (header_row, header_cells) = head
    above = [(row, filled(cells)) for row, cells in before if filled(cells)]
    columns = [name for name in body.columns if name != ROW]
    header = [" ".join((cell or "").replace("\0", "").split()) for cell in header_cells]
    header = (header + [""] * len(columns))[: len(columns)]
    body = body.with_columns(_tidy(body[name], sheet.format == "text") for name in columns)

    notes = list(skipped("above the header", [row for row, _ in above]))
    count = pl.sum_horizontal(pl.col(columns).is_not_null())
    is_header = pl.all_horizontal(pl.col(c).eq_missing(text or None) for c, text in zip(columns, header, strict=True))
    is_comment = (count == 1) & pl.col(columns[0]).str.contains(r"^(?:# |```)").fill_null(False)
    for reason, test in (("empty", count == 0), ("a repeat of the header", is_header), ("a comment", is_comment)):
        found = body.select(test).to_series()
        if found.any():
            notes += skipped(reason, body[ROW].filter(found))
            body = body.filter(~found)
    body, around = _without_margins(sheet, body, len(filled(header)))
    sheet = replace(sheet, titles=tuple(" ".join(cells) for _, cells in above), skipped=(*notes, *around))
    if _has_two_levels([header, *body.drop(ROW).head(2).rows()]):
        return _stacked(sheet, header, body)
    if body.height and _has_tickers_below(header, body.drop(ROW).row(0)):
        # Written as pandas writes the same levels with their names.
        levels = body[:1].with_columns(pl.lit("Ticker").alias(columns[0]))
        index_name = body[:1].with_columns(pl.lit(header[0]).alias(columns[0]))
        return _stacked(sheet, ["Price", *header[1:]], pl.concat([levels, index_name, body[1:]]))
    if blocks.has_blocks(header):
        long = blocks.stacked_blocks(sheet.where, [cells for _, cells in before], header, body)
        description = f"{sheet.description}, in blocks by security"
        sheet = replace(sheet, description=description, titles=(*sheet.titles, blocks.TITLE))
        return named(sheet, long.drop(ROW).columns, long)
    last = max((index for index, text in enumerate(header) if text), default=-1)
    for name in columns[last + 1 :]:
        if body[name].null_count() < body.height:
            row, value = body.select(ROW, name).drop_nulls().row(0)
            raise DataError(
                f"{sheet.at(row)}: '{value[:60]}' lies past the last of the {last + 1} columns in the header "
                f"({sheet.row_word} {header_row}). Put quotes around values that contain the separator, "
                "or give the column a name."
            )
    return named(sheet, header, body)


def named(sheet: Sheet, header: Sequence[str], body: pl.DataFrame) -> Sheet:
    """Give a body's columns their snake_case names, without blank columns and exact copies."""
    kept: dict[str, pl.Series] = {}
    headers: dict[str, str] = {}
    for position, (text, cells) in enumerate(zip(header, body.drop(ROW), strict=True), 1):
        if not text and cells.null_count() == len(cells):
            continue
        name = first = snake_case(text) or f"column_{position}"
        if name in kept and headers[name] == text and kept[name].equals(cells):
            continue
        count = 1
        while name in kept:
            count += 1
            name = repeat_name(first, count)
        kept[name], headers[name] = cells, text
    return replace(sheet, frame=pl.DataFrame(kept | {ROW: body[ROW]}), headers=headers)


def _tidy(cells: pl.Series, from_csv: bool) -> pl.Series:
    text = pl.col(cells.name)
    if not cells.str.contains(r"^[\s'=]|\s$|[^ -~]|^$|;'").any():
        return cells
    text = text.str.normalize("NFC").str.replace_all("[\\x00\u200b\ufeff]", "").str.replace_all("[\xa0\u202f]", " ")
    text = text.str.strip_chars()
    if from_csv:
        text = text.str.replace(r'^="([^"]*)"$', "${1}")  # how exports keep a spreadsheet from dropping zeros
        text = without_apostrophes(text)
    return cells.to_frame().select(pl.when(text != "").then(text)).to_series()


def _without_margins(sheet: Sheet, body: pl.DataFrame, width: int) -> tuple[pl.DataFrame, list[Skipped]]:
    """Drop a row of units from the top, and notes and totals from the bottom."""
    notes: list[Skipped] = []
    if body.height > 1 and _are_units(*body.drop(ROW).head(2).rows()):
        notes += skipped("units", [body[ROW][0]])
        body = body[1:]
    footer: list[int] = []
    totals: list[int] = []
    tail = body.tail(_FOOTER_SEARCH_ROWS)
    for row, cells in zip(tail[ROW].reverse(), reversed(tail.drop(ROW).rows()), strict=True):
        texts = filled(cells)
        if len(texts) == 1 and width > 1 and _NOTE.search(texts[0]) and not _holds_a_row(texts[0], width):
            footer.append(row)
        elif not totals and _is_total(sheet, body, row, texts, width):
            totals.append(row)
        else:
            break
    notes += [*skipped("a total", totals), *skipped("a note below the table", footer[::-1])]
    return body.head(body.height - len(footer) - len(totals)), notes


def _are_units(cells: Cells, below: Cells) -> bool:
    """UNIT and USD are tickers too, so a unit has to stand above a number."""
    pairs = [(cell, value) for cell, value in zip(cells, below, strict=True) if cell]
    above_values = all(cell == "text" or not value or _VALUE.fullmatch(value) for cell, value in pairs)
    return above_values and all(_UNIT.fullmatch(cell) for cell, _ in pairs)


def _holds_a_row(text: str, width: int) -> bool:
    """Whether a lone cell is a row of data with another separator, which must not pass for a note."""
    return any(
        len(parts := text.split(mark)) == width and any(_VALUE.fullmatch(part.strip()) for part in parts)
        for mark in ",;\t|"
    )


def _is_total(sheet: Sheet, body: pl.DataFrame, row: int, texts: list[str], width: int) -> bool:
    labels = [text for text in texts if not _VALUE.fullmatch(re.sub(r"(?<=\d)[eE][-+]?\d+$", "", text))]
    if len(labels) != 1 or not _TOTAL.fullmatch(labels[0]):
        return False
    if labels[0] != "TOTAL" or len(texts) < width:
        return True
    # TOTAL in a full row may be a ticker, so it has to add up.
    above = replace(sheet, frame=body.filter(pl.col(ROW) <= row))
    for name in above.frame.drop(ROW).columns:
        try:
            values = to_numbers(above, name, Choices())
        except DataError:
            continue
        if values[-1] and math.isclose(values[:-1].sum(), values[-1], rel_tol=_TOTAL_TOLERANCE):
            return True
    return False


def _has_two_levels(rows: Sequence[Cells]) -> bool:
    """Whether the rows start as pandas writes columns by field and ticker: two headers, then the index's name."""
    if len(rows) < 3 or not all(rows[:3]):
        return False
    index_row = rows[2]
    if not index_row[0] or len(filled(index_row)) != 1:
        return False
    first, second = (squashed(row[0] or "") for row in rows[:2])
    return (first in _FIELD_LEVELS and second in _ID_LEVELS) or (first in _ID_LEVELS and second in _FIELD_LEVELS)


def _has_tickers_below(header: Sequence[str], cells: Cells) -> bool:
    """Whether yfinance's fields head the columns, with a ticker under each and nothing under the date."""
    fields = [squashed(text) for text in header[1:] if text]
    if squashed(header[0]) not in ("date", "datetime") or "close" not in fields or not set(fields) <= _YFINANCE_FIELDS:
        return False
    tickers = filled(cells)
    is_named = any(letter.isalpha() for letter in "".join(tickers))
    # Each ticker has every field, which a row of units does not.
    is_even = set(Counter(tickers).values()) == {len(set(fields))}
    return not cells[0] and len(tickers) == len(fields) and is_named and is_even


def _stacked(sheet: Sheet, header: Sequence[str], body: pl.DataFrame) -> Sheet:
    """Columns by field and ticker, as a row for each date and ticker."""
    columns = body.drop(ROW).columns
    second = [cell or "" for cell in body.drop(ROW).row(0)]
    fields, tickers = (header, second) if squashed(header[0]) in _FIELD_LEVELS else (second, header)
    by_ticker: dict[str, dict[str, str]] = {}
    for column, field, ticker in list(zip(columns, fields, tickers, strict=True))[1:]:
        if field and by_ticker.setdefault(ticker, {}).setdefault(field, column) != column:
            raise DataError(f"{sheet.where}: two columns are headed '{field}' for {ticker}. Delete one.")
    if not by_ticker:
        raise DataError(f"{sheet.where} has no column beside its dates. Export it again.")
    label = body[columns[0]][1]
    frames = [
        body[2:].select(ROW, pl.col(columns[0]).alias(label), pl.lit(ticker).alias("Ticker"), **found)
        for ticker, found in by_ticker.items()
    ]
    long = pl.concat(frames, how="diagonal")
    levels = f"{header[0]} {second[0]}"
    sheet = replace(sheet, description=f"{sheet.description}, columns by ticker", titles=(*sheet.titles, levels))
    return named(sheet, long.drop(ROW).columns, long)
