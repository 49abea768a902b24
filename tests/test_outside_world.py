"""Users' text in charts, pages and spreadsheets; pipes and consoles; and frames in place of a folder."""

import csv
import io
import os
import re
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest
from kit import BY_SIZE, EQUAL, MARCH, MAY, finish, lettered, market, methodology, process, table, tree

import indexctl
from indexctl.publish.encoding import original_text, to_csv
from indexctl.reports.ci_summaries import Case, markdown
from indexctl.tabular.read import read_typed

pytestmark = pytest.mark.usefixtures("desk")
CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\uffff]")


def test_a_control_character_is_inert_in_charts_pages_and_the_terminal():
    market(lettered(2, 1), sector=["Oil\x01\x1b[31m", "Gas\x0b\u202e\uffff"], name=["A\x07", "B\x00"])
    methodology('select = { by = "close", count = "n" }', BY_SIZE, top="parameters.n = 2")
    Path("variants.csv").write_text("variant,n\nx\x02y,1\n")
    lines = [
        f"rebalance --asof {MARCH} --xlsx",
        f"backtest --from {MARCH} --to {MAY}",
        f"sweep --asof {MARCH} --variants variants.csv",
    ]
    said = "".join(finish(process(f"{line} --index test")) for line in lines)
    pages = [content.decode() for name, content in tree(".").items() if name.endswith((".html", ".md"))]
    assert len(pages) == 4
    assert not CONTROL.search(said + "".join(pages))


@pytest.mark.parametrize(
    "text", ["x;=1+1", "x\n=1+1", "\n=1", " =1+1", "\uff1d1+1", "x\t@a", 'x;"-1', "x;'=1", "x; \uff0b1", "=a;=b"]
)
def test_no_part_of_a_cell_starts_a_formula_whatever_the_separator(text):
    written = to_csv(pl.DataFrame({"id": ["A"], "name": [text]})).decode()
    for separator in ",;\t":
        cells = [cell for row in csv.reader(io.StringIO(written), delimiter=separator) for cell in row]
        assert not any(cell.lstrip().startswith(tuple("=+-@\uff1d\uff0b")) for cell in cells)
    assert original_text(list(csv.reader(io.StringIO(written)))[1][1]) == text
    assert read_typed(written.encode(), {"name": "text"}, where="x")["name"][0].strip() == text.strip()


@pytest.mark.parametrize("line", ["list", "list --json", f"run --launch --asof {MAY}", "--help"])
def test_a_closed_pipe_is_quiet_and_the_work_is_done(line):
    market(lettered(2, 1))
    methodology(EQUAL)
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([sys.executable, "-m", "indexctl", *line.split()], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, b"Broken" in done.stderr, Path("out/test").exists()) == (0, False, "run" in line)


def test_a_console_without_our_marks_gets_plain_ones():
    market(lettered(2, 1))
    methodology('keep = "close > 0"', 'keep = "close > 1"', EQUAL)
    said = finish(process(f"explain --index test --asof {MARCH} B", PYTHONIOENCODING="cp1252"))
    assert "+ s1" in said and "x s2" in said and "?" not in said


def test_a_summary_is_appended_and_stays_under_a_mebibyte(desk):
    market(lettered(2, 1))
    methodology(EQUAL)
    desk(f"rebalance --index test --asof {MARCH}")
    Path("summary.md").write_text("Earlier step")
    desk("verify --golden out --summary summary.md")
    assert Path("summary.md").read_text().startswith("Earlier step\n\n## Golden outputs\n\nAll 1 match.")
    long = markdown([Case("index", str(number), "x" * 200) for number in range(10_000)], used=500_000)
    assert 400_000 < len(long) < (1 << 20) - 500_000
    assert b"more rows" in long


@pytest.mark.parametrize("library", ["polars", "lazy", "pandas"])
def test_frames_give_what_their_folder_does(library):
    market(lettered(30, 10), sector=["Oil", None])
    table("actions", "date,id,type,amount;2024-04-04,B,dividend,0.3")
    index = methodology(BY_SIZE)
    frames = {path.stem: pl.read_parquet(path) for path in Path("data").iterdir()}
    if library == "lazy":
        frames = {name: frame.lazy() for name, frame in frames.items()}
    if library == "pandas":
        frames = {name: frame.to_pandas().set_index("id") for name, frame in frames.items()}
    indexctl.backtest(index, MARCH, MAY, out="folder", report=False)
    Path("data").rename("gone")
    indexctl.backtest(index, MARCH, MAY, data=frames, out="frames", report=False)
    assert tree("frames") == tree("folder")
    assert indexctl.rebalance(index, MARCH, data=frames).weights["weight"].to_list() == [0.75, 0.25]


def test_bad_frames_are_named():
    index = methodology(EQUAL)
    closes = pl.DataFrame({"date": [MARCH, MARCH], "id": ["A", "B"], "close": [1.0, -1.0]})
    with pytest.raises(indexctl.DataError, match="data/prices, row 2: B on 2024-03-28: close is -1"):
        indexctl.rebalance(index, MARCH, data={"prices": closes})
    with pytest.raises(indexctl.DataError, match="no table 'prices'"):
        indexctl.rebalance(index, MARCH, data={"shares": closes})
    with pytest.raises(indexctl.UsageError, match="is a list"):
        indexctl.rebalance(index, MARCH, data={"prices": []})
