"""Tiny markets and methodologies, written the way a user would."""

import json
import os
import shlex
import subprocess
import sys
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import polars as pl
import pytest

import indexctl
from indexctl.cli.main import run
from indexctl.market.calendar import Calendar
from indexctl.market.schema import table_schema

ROOT = Path(__file__).parent.parent
MARCH, APRIL, MAY = "2024-03-28", "2024-04-30", "2024-05-31"  # last trading days
MONTHLY = 'name = "Test"\nschedule.reference = "last trading day"\n'
EQUAL, BY_SIZE = 'weigh = { by = "equal" }', 'weigh = { by = "market_cap" }'

_TYPES = {"text": pl.String, "number": pl.Float64, "date": pl.Date, "condition": pl.Boolean}


def day(text):
    return date.fromisoformat(text)


def table(name, text, folder="data"):
    """Write a table from CSV whose rows end with a newline or a semicolon."""
    rows = "\n".join(row.strip() for row in text.strip().replace(";", "\n").splitlines())
    known = {column: _TYPES[kind] for column, kind in table_schema(name).columns.items()}
    overrides = {column: known[column] for column in rows.split("\n")[0].split(",") if column in known}
    Path(folder).mkdir(exist_ok=True)
    pl.read_csv(rows.encode(), schema_overrides=overrides).write_parquet(f"{folder}/{name}.parquet")


def prices(closes, first="2024-03-01", last="2024-06-28", volume=100, calendar="XNYS", folder="data"):
    """Each id's close is a number, or {date: close} that holds from each date on; None means no close."""
    rows = []
    for security, steps in closes.items():
        steps = steps if isinstance(steps, dict) else {first: steps}
        for today in Calendar(calendar).between(day(first), day(last)):
            close = next((steps[since] for since in sorted(steps, reverse=True) if day(since) <= today), None)
            if close is not None:
                rows.append((today, security, float(close), volume[security] if isinstance(volume, dict) else volume))
    Path(folder).mkdir(exist_ok=True)
    pl.DataFrame(rows, ["date", "id", "close", "volume"], orient="row").write_parquet(f"{folder}/prices.parquet")


def market(sizes, **columns):
    """Securities of one share each, so that the close is the market cap. Each column lists a value for each."""
    prices(sizes)
    table("shares", "id,shares_outstanding;" + ";".join(f"{security},1" for security in sizes))
    if columns:
        pl.DataFrame({"id": list(sizes), **columns}, strict=False).write_parquet("data/securities.parquet")


def lettered(*sizes):
    return dict(zip("ABCDEFGHIJKLMNOPQRSTUVWXYZ", sizes, strict=False))


def edit(name, change, folder="data"):
    path = f"{folder}/{name}.parquet"
    change(pl.read_parquet(path)).write_parquet(path)


def file_a_day(name, keep_date=True):
    """Split data/prices.parquet into a folder, by a pattern such as "{day}.parquet"."""
    for (today,), rows in pl.read_parquet("data/prices.parquet").partition_by("date", as_dict=True).items():
        (rows if keep_date else rows.drop("date")).write_parquet(f"data/prices/{name.format(day=today)}", mkdir=True)
    Path("data/prices.parquet").unlink()


def spoil(path):
    """Make a file unreadable, and keep its size."""
    Path(path).write_bytes(bytes(Path(path).stat().st_size))


def methodology(*steps, top="", name="test", head=MONTHLY):
    """Write configs/<name>.toml, with steps named s1, s2 and so on."""
    Path("configs").mkdir(exist_ok=True)
    body = "".join(f'[[step]]\nname = "s{at}"\n{step}\n' for at, step in enumerate(steps, 1))
    Path(f"configs/{name}.toml").write_text(f"{head}{top}\n{body}", encoding="utf-8")
    return name


def review(*steps, top="", asof=MARCH, **options):
    return indexctl.rebalance(methodology(*steps, top=top), asof, **options)


def percents(result):
    return {security: round(weight * 100, 2) for security, weight in sorted(result.weights["id", "weight"].rows())}


def chosen(*steps, **options):
    return "".join(percents(review(*steps, EQUAL, **options)))


def values(formula, *steps, **options):
    """A formula's value for each security, in order of id."""
    result = review(*steps, f'define.seen = """{formula} """', EQUAL, **options)
    return result.decisions["seen"].to_list()


def incumbents(ids):
    Path("previous.csv").write_text("id,weight,tranche\n" + "".join(f"{each},{1 / len(ids)},1\n" for each in ids))
    return "previous.csv"


def tree(folder):
    """Every visible file under a folder, with its bytes."""
    files = {}
    for parent, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith(".")]
        inside = Path(parent).relative_to(folder)
        files |= {str(inside / name): Path(parent, name).read_bytes() for name in names if not name.startswith(".")}
    return files


def manifest(folder):
    return json.loads((Path(folder) / "manifest.json").read_text())


def process(line, **environment):
    command = [sys.executable, "-m", "indexctl", *shlex.split(line)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen(command, env={**os.environ, **environment}, **pipes)


def finish(started, code=0):
    output = started.communicate(timeout=300)[0]
    assert started.returncode == code, output
    return output


@dataclass
class Desk:
    """Runs command lines in an empty working folder."""

    capsys: pytest.CaptureFixture

    def __call__(self, line, code=0):
        actual = run(shlex.split(line))
        self.out, self.err = self.capsys.readouterr()
        assert actual == code, self.out + self.err
        return self.out + self.err

    def json(self, line, code=0):
        self(f"{line} --json", code)
        return json.loads(self.out)
