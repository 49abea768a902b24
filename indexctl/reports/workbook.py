"""A review as a formatted Excel workbook."""

import io
from datetime import datetime
from typing import Any

import polars as pl
import xlsxwriter

from indexctl.reports.review_report import verdict
from indexctl.review.result import Review


def workbook(review: Review, weights: pl.DataFrame, constituents: pl.DataFrame, changes: pl.DataFrame) -> bytes:
    buffer = io.BytesIO()
    book = xlsxwriter.Workbook(buffer, {"in_memory": True})
    book.set_properties({"created": datetime.fromisoformat(str(review.dates.reference))})
    facts = [("Index", review.rules.spec.name), ("Status", review.status), *verdict(review)]
    if review.fictional:
        facts.append(("Data", "Made up: the fictional sample market"))
    facts += [(f"Proxy for {name}", proxy) for name, proxy in review.rules.proxies.items()]
    facts += [("Warning", warning) for warning in (*review.warnings, *review.findings)]
    facts += [(f"Committee: {override.action} {override.id}", override.reason) for override in review.overrides]
    limits = [(each.rule, each.holder, each.limit, each.actual, each.headroom) for each in review.targets.limits]
    for name, frame in (
        ("Summary", pl.DataFrame(facts, ["item", "value"], orient="row")),
        ("Weights", weights),
        ("Changes", changes),
        ("Constituents", constituents),
        ("Limits", pl.DataFrame(limits, ["rule", "nearest", "limit", "weight", "headroom"], orient="row")),
    ):
        _add_sheet(book, name, frame)
    book.close()
    return buffer.getvalue()


def _add_sheet(book: Any, name: str, frame: pl.DataFrame) -> None:
    sheet = book.add_worksheet(name)
    heading = book.add_format({"bold": True, "bg_color": "#1f5fa8", "font_color": "#ffffff"})
    for at, column in enumerate(frame.get_columns()):
        values, pattern = column.to_list(), "@" if column.dtype == pl.String else "General"
        if column.name.endswith("weight") or column.name in ("limit", "headroom"):
            pattern = "0.0000%"
        elif column.dtype == pl.Float64 and max((abs(value or 0) for value in values), default=0) >= 1000:
            pattern = "#,##0.00"
        style = book.add_format({"num_format": pattern})
        # Each cell is written by its type, so that no text is ever taken for a formula, link or number.
        write = {"String": sheet.write_string, "Boolean": sheet.write_boolean}.get(
            str(column.dtype), sheet.write_number
        )
        sheet.write_string(0, at, column.name, heading)
        for row, value in enumerate(values, 1):
            if value is not None:
                write(row, at, value, style)
        sheet.set_column(at, at, min(80, max(len(str(value)) for value in (column.name, *values)) + 4))
    sheet.freeze_panes(1, 0)
    sheet.autofilter(0, 0, frame.height, frame.width - 1)
