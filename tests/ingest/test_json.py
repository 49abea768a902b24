"""JSON records through a mapping or their own keys, and the screener's layout."""

import json
import zipfile
from pathlib import Path

import polars as pl
import pytest

RECORD = '{"date": "2024-01-02", "id": "A", "close": 1.234}'


def closes():
    return pl.read_parquet("data/prices.parquet").select("id", "close").rows()


@pytest.mark.parametrize(
    "text",
    [
        f"\ufeff[\n{RECORD}]",
        f'{{"status": "ok", "data": {{"rows": [{RECORD}]}}}}',
        f"{RECORD}\r\n{RECORD}\r\n",
        '{"columns": ["date", "id", "close"], "data": [["2024-01-02", "A", 1.234]]}',
    ],
)
def test_each_shape_of_records_is_a_table(desk, text):
    Path("in.json").write_text(text, encoding="utf-8")
    desk("import in.json --table prices")
    assert closes() == [("A", 1.234)]


def test_a_mapping_chooses_among_lists_and_reaches_into_records(desk):
    Path("in.json").write_text('{"errors": [{"code": 1}], "quotes": [{"id": "A", "last": {"usd": 2}}]}')
    assert "'errors' or 'quotes'" in desk("import in.json --table prices --date 2024-01-02", 3)
    Path("map.toml").write_text('records = "quotes"\n[table.prices.columns]\nclose = "last.usd"')
    desk("import in.json --table prices --date 2024-01-02 --mapping map.toml")
    assert closes() == [("A", 2)]


def test_json_in_a_zip_is_read_unless_it_lies_beside_other_tables(desk):
    with zipfile.ZipFile("in.zip", "w") as archive:
        archive.writestr("a.json", f"[{RECORD}]")
    assert desk.json("import in.zip --table prices --dry-run")["first_rows"][0]["id"] == "A"
    with zipfile.ZipFile("in.zip", "a") as archive:
        archive.writestr("b.csv", "date,id,close\n2024-01-02,B,5\n")
    desk("import in.zip --table prices")
    assert closes() == [("B", 5)]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (f"[{RECORD}", "not valid JSON"),
        ('{"message": "Too many requests"}', "without a list of records"),
        (f'[{RECORD}, {{"date": "2024-01-02", "id": "B", "close": "soon"}}]', "record 2"),
    ],
)
def test_bad_json_says_what_and_where(desk, text, said):
    Path("in.json").write_text(text)
    assert said in desk("import in.json --table prices", 3)


def test_the_screeners_names_give_types_and_only_stock_has_shares(desk):
    listings = {
        "ALP": ("Alpha Inc. Common Stock", "common"),
        "PRB": ("Preferred Bank Common Stock", "common"),
        "UNI": ("Unit Corporation Common Stock", "common"),
        "ALP^A": ("Alpha Inc.", "preferred"),
        "ALPP": ("Alpha Inc. Depositary Shares each 1/40th of Series B Preferred Stock", "preferred"),
        "ALPN": ("Alpha Inc. 6.5% Senior Notes due 2049", "note"),
        "ALPW": ("Alpha Inc. Warrants", "warrant"),
        "BRVU": ("Bravo Acquisition Corp. Units each of one share and one warrant to buy one", "unit"),
        "CHA": ("Charlie plc American Depositary Shares each the right to receive two", "adr"),
        "DEL": ("Delta Income Fund Inc. Common Stock", "closed_end_fund"),
    }
    row = {"lastsale": "$2.500", "netchange": "0", "volume": "7", "marketCap": "1000.00", "country": "United States"}
    row |= {"ipoyear": "", "industry": "Banks", "sector": "Finance"}
    rows = [{"symbol": symbol, "name": name, **row} for symbol, (name, _) in listings.items()]
    Path("in.json").write_text(json.dumps({"data": {"headers": {"symbol": "Symbol"}, "rows": rows}}))
    for table in ("securities", "shares", "prices"):
        desk(f"import in.json --table {table} --date 2024-11-29")
    types = dict(pl.read_parquet("data/securities.parquet").select("id", "security_type").rows())
    assert types == {symbol: kind for symbol, (_, kind) in listings.items()}
    shares = dict(pl.read_parquet("data/shares.parquet").select("id", "shares_outstanding").rows())
    assert shares["ALP"] == shares["PRB"] == 400
    assert not shares.keys() & {"ALP^A", "ALPP", "ALPN", "ALPW"}
    assert ("ALP", 2.5) in closes()
