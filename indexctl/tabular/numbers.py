"""Numbers as people write them: $1,234.50, 1.234,5, (12), 5.5B, 12%, #N/A."""

from collections.abc import Sequence

import polars as pl

from indexctl.tabular.sheet import Choices, DecimalMark, Sheet

MISSING = r"(?i)^(?:[-–—.]|--|n/?a|n\.a\.?|nan|nat|null|none|nm|<na>|\\N|#n/?a(?: .*)?)$"

_CURRENCY = r"(?:(?:US|HK|[ACRS])?\$|[€£¥₹₩]|USD|EUR|GBP|JPY|CHF|CAD|AUD|HKD)"
_POWERS = {"%": -2, "k": 3, "m": 6, "mm": 6, "mn": 6, "b": 9, "bn": 9, "t": 12, "tn": 12}
_PARTS = (
    rf"^(?:{_CURRENCY} ?)?(?P<open>\()? ?(?P<sign>[-+])? ?(?:{_CURRENCY} ?)?(?P<inner_sign>-)?"
    r"(?P<digits>[0-9.,](?:[0-9.,' ]*[0-9.,])?)(?:[eE](?P<exponent>[-+]?[0-9]{1,3}))?"
    rf" ?(?P<unit>%|(?i:k|mm|mn|m|bn|b|tn|t))?(?: ?{_CURRENCY})?(?P<last_sign>-)? ?(?P<close>\))?(?P<last_unit>%)?$"
)
_GRAMMAR: dict[DecimalMark, str] = {
    # The third form of the whole part is India's 12,34,567.
    "point": r"^(?:(?:\d+|[1-9]\d{0,2}(?:[,' ]\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3})(?:\.\d*)?|\.\d+)$",
    "comma": r"^(?:(?:\d+|[1-9]\d{0,2}(?:[.' ]\d{3})+)(?:,\d+)?|,\d+)$",
}
_GROUPING: dict[DecimalMark, str] = {"point": r"[,' ]", "comma": r"[.' ]"}
_EITHER = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"
_EVIDENCE_ROWS = 5_000


def to_numbers(sheet: Sheet, column: str, choices: Choices, *, in_percent: bool = False) -> pl.Series:
    """A column as Float64. `12%` is 0.12, or 12 in a column that is `in_percent` throughout."""
    cells = sheet.frame[column]
    if cells.dtype.is_numeric() or cells.dtype == pl.Null:
        # By way of text, a Float32 0.1 or a decimal gives the nearest Float64 to what was meant.
        exact = cells.dtype == pl.Float32 or cells.dtype.is_decimal()
        values = (cells.cast(pl.String) if exact else cells).cast(pl.Float64).fill_nan(None)
    else:
        cells = cells.cast(pl.String)
        values = cells.cast(pl.Float64, strict=False)
        if values.null_count() == cells.null_count() and _is_plain(cells, choices):
            values = values.fill_nan(None)
        else:
            values = _spelled(sheet, column, cells, choices, in_percent)
    if values.is_infinite().any():
        raise sheet.cell_error(column, values.is_infinite(), "is not a finite number", "Correct it, or leave it empty.")
    return values.alias(column)


def look_like_numbers(cells: pl.Series) -> pl.Series:
    return _parts(cells).select(pl.col("point") | pl.col("comma")).to_series()


def _is_plain(cells: pl.Series, choices: Choices) -> bool:
    """Whether cells that a computer can read as they are mean just that: 1.234 may not."""
    dotted = cells.filter(cells.str.contains(".", literal=True))
    if choices.decimal == "comma":
        return dotted.is_empty()
    return choices.decimal == "point" or dotted.is_empty() or not dotted.str.contains(_EITHER).all()


def _parts(cells: pl.Series) -> pl.DataFrame:
    """Each cell in pieces, and whether it can be read with a decimal point and with a decimal comma."""
    tidy = pl.col("cell").str.normalize("NFKC").str.replace_many(["−", "–", "’"], ["-", "-", "'"])
    signs = pl.sum_horizontal(pl.col("open", "sign", "inner_sign", "last_sign").is_not_null())
    sound = (
        (pl.col("open").is_null() == pl.col("close").is_null())
        & (signs <= 1)
        & (pl.col("unit").is_null() | pl.col("last_unit").is_null())
    )
    return (
        cells.to_frame("cell")
        .with_columns(parts=tidy.str.extract_groups(_PARTS))
        .unnest("parts")
        .with_columns(
            *((sound & pl.col("digits").str.contains(form)).fill_null(False).alias(m) for m, form in _GRAMMAR.items()),
            unit=pl.coalesce("unit", "last_unit").str.to_lowercase(),
        )
    )


def _spelled(sheet: Sheet, column: str, cells: pl.Series, choices: Choices, in_percent: bool) -> pl.Series:
    """Read cells that carry signs, units or thousands marks. One decimal mark must fit the whole column."""
    distinct = cells.drop_nulls().unique()
    parts = _parts(distinct.filter(~distinct.str.contains(MISSING)))

    def refuse(wrong: pl.Expr, problem: str, fix: str) -> None:
        found = parts.filter(wrong)["cell"]
        if len(found):
            raise sheet.cell_error(column, cells.is_in(found.implode()), problem, fix)

    refuse(~pl.col("point") & ~pl.col("comma"), "is not a number", "Write it as 1234.5, or leave the cell empty.")
    either = pl.col("digits").str.contains(_EITHER)
    mark = choices.decimal or _decimal_mark(sheet, parts)
    if mark is None:
        flag = "Pass --decimal point or --decimal comma."
        fix = flag if choices.has_flags else "Write numbers without thousands marks and with four decimals: 1.2340."
        refuse(either, "is ambiguous: its mark may set off thousands or decimals", fix)
        mark = "point"
    refuse(
        ~pl.col(mark),
        f"does not fit the decimal {mark} " + ("that was asked for" if choices.decimal else "of other numbers"),
        "Write all numbers with one decimal mark, and check that no cell has moved.",
    )
    if mark == "comma" and sheet.format == "workbook":
        dotted = either & pl.col("digits").str.contains(".", literal=True)
        refuse(dotted, "is ambiguous beside text with decimal commas", "Store the column's cells as numbers.")
    percent = pl.col("unit").eq_missing("%")
    if not in_percent and parts.select(percent.any()).item():
        bare = ~percent & pl.col("digits").str.contains("[1-9]")
        refuse(bare, "has no % sign, though others there have", "Write all as percentages or all as fractions.")

    # One conversion from text, so that 5.52B is exactly 5520000000.
    powers = _POWERS | {"%": 0} if in_percent else _POWERS
    exponent = pl.col("exponent").cast(pl.Int64).fill_null(0) + pl.col("unit").replace_strict(powers, default=0)
    digits = pl.col("digits").str.replace_all(_GROUPING[mark], "").str.replace(",", ".", literal=True)
    negative = pl.col("sign").eq_missing("-") | pl.any_horizontal(
        pl.col("open", "inner_sign", "last_sign").is_not_null()
    )
    size = pl.concat_str(digits, pl.lit("e"), exponent.cast(pl.String)).cast(pl.Float64)
    values = parts.select(pl.when(negative).then(-size).otherwise(size)).to_series()
    return cells.replace_strict(parts["cell"], values, default=None, return_dtype=pl.Float64)


def _decimal_mark(sheet: Sheet, parts: pl.DataFrame) -> DecimalMark | None:
    """The mark that the column shows, or else the one that the rest of the file shows."""
    if shown := _marks_shown(parts):
        return shown[0]
    either = parts["digits"].filter(parts["digits"].str.contains(_EITHER))
    if either.is_empty():
        return "point"
    elsewhere: set[DecimalMark] = set()
    for other in sheet.frame.head(_EVIDENCE_ROWS).select(pl.col(pl.String)):
        others = _parts(other.filter(~other.str.contains(MISSING)).unique())
        if (others["point"] | others["comma"]).all():
            elsewhere.update(_marks_shown(others))
    # Where commas part the fields, or the file stores numbers as such, a bare point is a decimal point.
    native = sheet.separator in (",", "") and not either.str.contains(",", literal=True).any()
    if native:
        return None if "comma" in elsewhere else "point"
    return elsewhere.pop() if len(elsewhere) == 1 else None


def _marks_shown(parts: pl.DataFrame) -> Sequence[DecimalMark]:
    """The marks that some cell needs, the commoner first."""
    counts: dict[DecimalMark, int] = {
        "point": int((parts["point"] & ~parts["comma"]).sum()),
        "comma": int((parts["comma"] & ~parts["point"]).sum()),
    }
    return sorted((mark for mark in counts if counts[mark]), key=lambda mark: -counts[mark])
