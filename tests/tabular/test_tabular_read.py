"""Files as people, Windows and spreadsheets save them."""

import gzip
import io
import zipfile
from datetime import date, datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import polars as pl
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

from indexctl.errors import DataError
from indexctl.tabular import archives, delimited
from indexctl.tabular.read import read_typed
from indexctl.tabular.text import decode

KINDS = {"date": "date", "id": "text", "close": "number"}
PLAIN = "date,id,close\n2024-01-02,Café,1234.5\n2024-01-15,NA,0.25\n"
ROWS = [(date(2024, 1, 2), "Café", 1234.5), (date(2024, 1, 15), "NA", 0.25)]


def read(content, kinds=KINDS, **options):
    return read_typed(content.encode() if isinstance(content, str) else content, kinds, where="f.csv", **options)


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(**sheets):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"default_date_format": "dd/mm/yyyy"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)
    return buffer.getvalue()


SAME = {
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "decomposed accents": PLAIN.replace("é", "e\u0301"),
    "windows lines": PLAIN.replace("\n", "\r\n"),
    "old mac lines": PLAIN.replace("\n", "\r"),
    "tabs": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", "|"),
    "spaces": PLAIN.replace(",", " , "),
    "trailing commas": PLAIN.replace("\n", ",\n"),
    "header case": PLAIN.replace("date,id,close", " DATE ,Id,Close "),
    "german": "sep=;\nDate;ID;Close\n02.01.2024;Café;1.234,5\n15.01.2024;NA;0,25\n;;\n",
    "american": 'date,id,close\n1/2/2024,Café,"$1,234.50"\n1/15/2024,NA,$.25\n',
    "titles": "Closing prices\nDate,2024-01-16\n\n" + PLAIN,
    "footers": PLAIN + "Total,,1234.75\n\nSource: the exchange\n",
    "units": PLAIN.replace("close\n", "close\n,,USD\n"),
    "two files joined": PLAIN.replace("2024-01-15", "\ndate,id,close\n2024-01-15"),
    "gzip": gzip.compress(PLAIN.encode()),
    "zip": zipped({"a/p.csv": PLAIN, "__MACOSX/._p.csv": "x", "README.txt": "About"}),
    "xlsx": workbook(notes=[["Read me"]], data=[["Prices"], [], ["Date", "ID", "Close"], *ROWS]),
}


@pytest.mark.parametrize("name", SAME)
def test_every_way_of_saving_gives_the_same_rows(name):
    assert read(SAME[name]).drop("_row").rows() == ROWS


REFUSED = {
    "": "is empty",
    "<!DOCTYPE html><p>Log in</p>": "a web page",
    "date,id,close\n01/02/2024,A,1\n": "line 2: '01/02/2024'.*1 February 2024 or 2 January 2024.*2024-02-01",
    "date,id,close\n13/01/2024,A,1\n14/01/2024,A,1\n01/15/2024,A,1\n": "line 4: '01/15/2024'",
    "date;id;close\n2024-01-02;A;1.234\n": "line 2: '1.234'.*ambiguous",
    'date,id,close\n2024-01-02,A,"1,234"\n': "ambiguous",
    "date;id;close\n2024-01-02;A;1,5\n2024-01-03;A;1,6\n2024-01-04;A;1.7\n": "line 4: '1.7'",
    "date,id,close\n2024-01-02,A,12%\n2024-01-03,A,13\n": "line 3: '13'.*no % sign",
    "date,id,close\n2024-01-02,A,#DIV/0!\n": "line 2: '#DIV/0!' in column 'close' is not a number",
    "date,id,close\n2024-01-02,A,1,234.5\n": "line 2: '234.5' lies past the last of the 3 columns",
    "date,id,close,volume\n2024-01-02,A,12,5,\n2024-01-03,A,12,7\n": "line 2: there are more values",
    'date,id,close\n"2024-01-02,A,1\n2024-01-03,A,2\n': "line 2: a quotation mark",
    "date,id,close,v\n2024-01-02,A,11,1\n2024-01-03,A,12,1\n2024-01-04,A,1": "line 4.*cut off",
    "date,id,close,Close\n2024-01-02,A,1,2\n": "two columns are headed",
    "date,id,close\n,,thousands\n2024-01-02,A,1\n": "line 2: 'thousands'",
    "date,id,close\n2024-01-02,A,1\n2024-01-03;A B C D;2\n": "line 3",
    "date,id,close\n2024-01-02,Газпром,1\n".encode("cp1251"): "line 2.*encoding",
    PLAIN.encode() + b"2024-01-16,Caf\xe9,1\n": "line 4.*encoding",
    gzip.compress(PLAIN.encode(), mtime=0)[:-12]: "damaged",
    b"PAR1 and no more": "damaged Parquet",
}


@pytest.mark.parametrize(("content", "message"), REFUSED.items(), ids=REFUSED.values())
def test_what_is_ambiguous_or_broken_is_refused(content, message):
    with pytest.raises(DataError, match=f"^f.csv.*{message}"):
        read(content)


def test_ids_that_look_like_something_else_stay_text():
    ids = ["NA", "NULL", "NAN", "TRUE", "ON", "0700", "1E5", "UNIT", "SUM", "TOTAL"]
    frame = read("id,country,close\n" + "".join(f"{name},NA,1\n" for name in ids))
    assert frame["id"].to_list() == ids
    assert set(frame["country"]) == {"NA"}


def test_a_total_in_capitals_is_dropped_only_if_it_adds_up():
    assert read("id,close\nA,1\nB,2\nTOTAL,3\n")["id"].to_list() == ["A", "B"]
    assert read("id,close\nA,1\nB,2\nTOTAL,50\n")["id"].to_list() == ["A", "B", "TOTAL"]


def test_a_row_of_data_is_never_taken_for_the_header():
    assert read("id,kind,unit\nA,x,y\nDATE,close,z\n")["id"].to_list() == ["A", "DATE"]


def test_other_columns_are_typed_only_when_plain():
    frame = read("id,Weight (%),Yield,Code,Live,Mixed\nA,12%,12%,007,TRUE,5%\nB,5,n/a,12,false,0.1\n")
    assert frame.drop("id", "_row").to_dict(as_series=False) == {
        "weight_percent": [12.0, 5.0],
        "yield": [0.12, None],
        "code": ["007", "12"],
        "live": [True, False],
        "mixed": ["5%", "0.1"],
    }


def test_an_alias_yields_to_the_columns_own_name():
    aliases = {"id": ["ticker"], "close": ["last_price"]}
    assert read("Ticker,ID,LastPrice\nT,I,1\n", aliases=aliases).to_dicts() == [
        {"ticker": "T", "id": "I", "close": 1.0, "_row": 2}
    ]


def test_rows_are_numbered_as_the_user_sees_them():
    assert read('Title\n\nid,name,close\nA,"two\nlines",1\n\nB,b,2\n')["_row"].to_list() == [4, 7]
    assert read(SAME["xlsx"])["_row"].to_list() == [4, 5]


def test_a_header_alone_gives_an_empty_frame():
    assert read("date,id,close").schema == {"date": pl.Date, "id": pl.String, "close": pl.Float64, "_row": pl.Int64}


def test_one_guarding_apostrophe_is_taken_off():
    frame = read("id,close\n'=1+1,1\n''@x,1\n'tis,1\n'-,1\n'\tA,1\n")
    assert frame["id"].to_list() == ["=1+1", "'@x", "'tis", "-", "\tA"]


def test_a_workbook_keeps_every_digit():
    values = [0.000300255123456, 1.5e-12, 409380828.97, 7.0]
    frame = read(workbook(a=[["id", "close"], *zip(["0700", 700, "1E5", "x"], values, strict=True)]))
    assert frame.drop("_row").to_dict(as_series=False) == {"id": ["0700", "700", "1E5", "x"], "close": values}


def test_a_workbook_with_two_tables_is_refused():
    rows = [["date", "id", "close"], *ROWS]
    with pytest.raises(DataError, match="sheets a and b"):
        read(workbook(a=rows, b=rows))


@pytest.mark.parametrize(
    ("ids", "close"),
    [
        (pl.Series([700]), pl.Series([Decimal("12.34")])),
        (pl.Series([700.0]), pl.Series([12.34], dtype=pl.Float32)),
        (pl.Series(["700"], dtype=pl.Categorical), pl.Series(["12.34"])),
    ],
)
def test_parquet_from_other_tools_reads_as_it_is(ids, close):
    buffer = io.BytesIO()
    midnight = pl.Series([datetime(2021, 7, 1, tzinfo=ZoneInfo("Europe/Paris"))])
    pl.DataFrame({"Date": midnight, "id": ids, "close": close}).write_parquet(buffer)
    assert read(buffer.getvalue()).rows() == [(date(2021, 7, 1), "700", 12.34, 1)]


@pytest.mark.parametrize(
    "pack", [gzip.compress, lambda raw: zipped({"a.csv": raw}), lambda raw: zipped({"a.gz": gzip.compress(raw)})]
)
def test_an_archive_past_the_limit_is_refused(pack, monkeypatch):
    monkeypatch.setattr(archives, "MAX_EXPANDED_BYTES", 10_000)
    with pytest.raises(DataError, match="expands to more than the limit"):
        read(pack(b"0" * 10_001))


def test_a_gzip_file_that_expands_too_many_times_is_refused(monkeypatch):
    monkeypatch.setattr(archives, "_ALWAYS_PLAUSIBLE_BYTES", 10_000)
    with pytest.raises(DataError, match="100 times its size"):
        read(gzip.compress(b"0" * 100_000))


def test_toml_saved_by_notepad_decodes():
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        assert decode('name = "Société"\r\n'.encode(encoding), "a.toml") == 'name = "Société"\n'


@settings(derandomize=True, max_examples=100, deadline=None)
@given(
    st.lists(
        st.lists(st.sampled_from(["a", "1", "", '"b,c"', '5"', '"d""e"', '"f" ', '"', " g"]), max_size=4), max_size=4
    )
)
def test_the_reader_of_big_files_agrees_with_that_of_small_ones(rows):
    text = "id,x,y\nA,b,c\n" + "".join(",".join(row) + "\n" for row in rows)

    def outcome(threshold):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(delimited, "_BIG_CHARACTERS", threshold)
            try:
                return read(text, dict.fromkeys(["id", "x", "y"], "text")).rows()
            except DataError as error:
                return str(error)

    assert outcome(1) == outcome(10_000)


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.binary(max_size=60) | st.text('dateclosi,;\t"\n 01.-/#\0', max_size=60).map(str.encode))
def test_any_bytes_give_a_frame_or_a_clean_error(raw):
    try:
        assert "_row" in read(raw).columns
    except DataError as error:
        assert str(error).startswith("f.csv")
