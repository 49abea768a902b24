"""The spellings of numbers and dates."""

import math
from datetime import date

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from indexctl.errors import DataError
from indexctl.tabular.cells import convert
from indexctl.tabular.sheet import Choices, Sheet

seeded = settings(derandomize=True, max_examples=200, deadline=None)


def parse(kind, *cells, beside=None, **choices):
    columns = {"x": pl.Series(cells, dtype=pl.String), "_row": range(2, len(cells) + 2)}
    frame = pl.DataFrame(columns).with_columns(y=pl.lit(beside, pl.String))
    sheet = Sheet("f.csv", "text", "", frame, {"x": "X", "y": "Y"}, separator=";")
    return convert(sheet, "x", kind, Choices(**choices)).to_list()


NUMBERS = {
    "$1,234.50": 1234.5,
    "1.234,50 €": 1234.5,
    "1 234,5": 1234.5,
    "1'234.5": 1234.5,
    "12,34,567": 1234567,
    "(12)": -12,
    "($1.50)": -1.5,
    "-$3": -3,
    "12-": -12,
    "−4": -4,
    "5.52B": 5_520_000_000,
    "172.26M": 172_260_000,
    "7%": 0.07,
    "(2.5%)": -0.025,
    "8,95E+11": 8.95e11,
    "0,125": 0.125,
    "\uff11\uff12": 12,
    **dict.fromkeys(["#N/A N/A", "N/A", "NaN", "null", "-", "#N/A Field Not Applicable"]),
}


@pytest.mark.parametrize(("text", "value"), NUMBERS.items())
def test_number(text, value):
    assert parse("number", text) == [value]


@pytest.mark.parametrize("text", ["1,2,3", "12 34", "(5", "--5", "-(5)", "1.2.3", "5x", "inf", "1e999", "5M%", "1_000"])
def test_not_a_number(text):
    with pytest.raises(DataError, match=r"f\.csv, line 2"):
        parse("number", text)


def test_the_decimal_mark_comes_from_the_column_the_file_or_the_user():
    assert parse("number", "1.234", "0.5") == [1.234, 0.5]
    assert parse("number", "1.234", "0,5") == [1234, 0.5]
    assert parse("number", "1.234", beside="0,5") == [1234]
    assert parse("number", "1,234", beside="0.5") == [1234]
    assert parse("number", "1.234", decimal="comma") == [1234]
    with pytest.raises(DataError, match="--decimal point or --decimal comma"):
        parse("number", "1.234", has_flags=True)


@pytest.mark.parametrize(
    "text",
    [
        *("2024-03-28", "2024/3/28", "20240328", "28/03/2024", "3/28/2024", "28.03.2024", "3/28/24", "28-Mar-24"),
        *("Mar 28, 2024", "Thursday, March 28th, 2024", "28MAR2024", "45379", "2024年3月28日"),
        *("2024-03-28 00:00:00+09:00", "2024-03-28T23:30:00.000Z", "3/28/2024 4:00 PM"),
    ],
)
def test_date(text):
    assert parse("date", text) == [date(2024, 3, 28)]


@pytest.mark.parametrize("text", ["2024-02-30", "2024-13-01", "2024", "March 2024", "202403", "0024-03-28", "today"])
def test_not_a_date(text):
    with pytest.raises(DataError, match="is not a date"):
        parse("date", text)


def test_the_order_of_a_date_comes_from_the_column_the_file_or_the_user():
    assert parse("date", "01/02/2024", "13/02/2024")[0] == date(2024, 2, 1)
    assert parse("date", "01/02/2024", beside="02/13/2024") == [date(2024, 1, 2)]
    assert parse("date", "01/02/03", date_order="ymd") == [date(2001, 2, 3)]
    assert parse("date", "01/01/2024") == [date(2024, 1, 1)]
    with pytest.raises(DataError, match="--date-order dmy or --date-order mdy"):
        parse("date", "01/02/2024", has_flags=True)


@seeded
@given(st.lists(st.text("0123456789.,' -+()$%eEkMB€\u0663", max_size=9) | st.text(max_size=5), min_size=1, max_size=3))
def test_any_text_gives_finite_numbers_or_a_clean_error(cells):
    try:
        assert all(value is None or math.isfinite(value) for value in parse("number", *cells))
    except DataError as error:
        assert str(error).startswith("f.csv, line")


@seeded
@given(
    st.integers(-(10**13), 10**13), st.sampled_from([",.", ".,", " ,", "'."]), st.sampled_from(["-{}", "({})", "{}-"])
)
def test_a_written_number_reads_back(cents, marks, negative):
    text = f"{abs(cents) / 100:,.2f}".translate(str.maketrans(",.", marks))
    assert parse("number", negative.format(text) if cents < 0 else text) == [cents / 100]


@seeded
@given(
    st.lists(st.sampled_from([*"0123/-., :T\u0663", "12", "31", "2024", "mar", "mon"]), max_size=8).map("".join)
    | st.text(max_size=8)
)
def test_any_text_gives_a_date_or_a_clean_error(text):
    try:
        [day] = parse("date", text)
        assert day is None or 1800 <= day.year < 2200
    except DataError as error:
        assert str(error).startswith("f.csv, line 2")


@seeded
@given(
    st.lists(st.dates(date(1970, 1, 1), date(2068, 1, 1)), min_size=1, max_size=3),
    st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m-%d-%y", "%y/%m/%d", "%Y%m%d", "%d %B %Y", "%b %d, %Y"]),
)
def test_written_dates_read_back_or_are_called_ambiguous(days, form):
    try:
        assert parse("date", *(day.strftime(form) for day in days)) == days
    except DataError as error:
        assert "is ambiguous" in str(error)
