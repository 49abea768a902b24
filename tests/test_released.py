"""What a release promised: its interface keeps working, and what it stored opens whole."""

import dataclasses
import inspect
import os
import shutil
import subprocess
import sys
from pathlib import Path

import command_reference
import pytest
from kit import ROOT, manifest, tree

import indexctl
from indexctl.methodology.functions import FUNCTIONS
from indexctl.methodology.load import Loader
from indexctl.methodology.model import json_schema
from indexctl.methodology.nodes import BUILTINS
from indexctl.methodology.source import available

RELEASED = ROOT / "tests" / "released"
FORMATS = sorted(each for each in RELEASED.iterdir() if each.is_dir())


def interface():
    for name, command in command_reference.commands().items():
        for parameter in command.params:
            for flag in command_reference.flags(parameter) or [parameter.metavar]:
                yield f"command {name} {flag}" + (" (required)" if parameter.required else "")
    schema = json_schema()
    for table, definition in {"top": schema, **schema["$defs"]}.items():
        for key, described in definition["properties"].items():
            yield f"key {table}.{key}" + "".join(f" {choice!r}" for choice in described.get("enum", ()))
    yield from (f"function {name}({', '.join(function.options)})" for name, function in FUNCTIONS.items())
    yield from (f"name {name}" for name in BUILTINS)
    yield from (f"index {name}" for name in available())
    for name in indexctl.__all__:
        member = getattr(indexctl, name)
        if dataclasses.is_dataclass(member):
            yield from (f"api {name}.{field.name}" for field in dataclasses.fields(member))
        elif inspect.isfunction(member):
            for at, each in enumerate(inspect.signature(member).parameters.values()):
                yield f"api {name} " + (
                    f"{each.name}={each.default!r}" if each.kind == each.KEYWORD_ONLY else f"{at} {each.name}"
                )
        elif hasattr(member, "exit_code"):
            yield f"api {name} exits {member.exit_code}"


def no_longer_offered(listing):
    current = set(interface())
    missing = set(listing.read_text().splitlines()) - current
    # A function keeps working when it gains options after those that it had.
    return {
        line
        for line in missing
        if not (line.startswith("function") and any(now.startswith(line[:-1]) for now in current))
    }


def test_the_public_interface_is_pinned(desk):
    listing = RELEASED / "interface.txt"
    assert not no_longer_offered(listing), "these must keep working"
    assert not set(interface()) - set(listing.read_text().splitlines()), "add these to interface.txt"


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_a_released_interface_is_still_offered(desk, folder):
    assert not no_longer_offered(folder / "interface.txt")


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_a_released_workspace_opens_and_carries_on(desk, folder):
    shutil.copytree(folder / "workspace", ".", dirs_exist_ok=True)
    reviews = {path: content for path, content in tree("out").items() if Path(path).parent.name.startswith("2024-0")}
    reviews = {path: content for path, content in reviews.items() if "daily" not in path}
    for golden in ("out", "backtests"):
        assert "golden outputs match" in desk(f"verify --golden {golden}")
    assert "held over" in desk("explain --index pairs --asof 2024-04-30 B")
    assert desk.json("rebalance --index pairs --asof 2024-03-28")["outcome"] == "unchanged"
    desk("run --asof 2024-06-05")
    assert Path("out/pairs/2024-05-31").is_dir()
    assert all("2024-04-30/" in path for path, _ in reviews.items() - tree("out").items())  # only that was indicative


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_released_methodologies_load(desk, folder):
    shutil.copytree(folder / "configs", "configs")
    loaded = [Loader().load(path) for path in Path("configs").rglob("*.toml")]
    assert len(loaded) == {"1": 19, "1.1": 30}[folder.name]


def test_released_states_reserves_memory_and_adoptions_carry_on(desk):
    shutil.copytree(RELEASED / "1.1" / "workspace", ".", dirs_exist_ok=True)
    desk("run --asof 2024-06-05")
    desk("backtest --index maintained --from 2024-04-01 --to 2024-06-05 --no-report --out fresh")
    for name in ("levels.csv", "events.csv", "derived.csv", "2024-05-22/weights.csv"):
        assert Path("out/maintained", name).read_bytes() == Path("fresh/maintained", name).read_bytes()
    assert manifest("out/adopted/2024-05-31")["turnover"] > 0


def test_help_imports_no_polars():
    command = [sys.executable, "-X", "importtime", "-m", "indexctl", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "rebalance" in done.stdout
    assert "polars" not in done.stderr


def test_the_environment_stands_still_once_polars_threads_may_read_it(desk, sample):
    watch = (
        "import sys, threading; from indexctl.cli.main import main;"
        "sys.addaudithook(lambda e, a: e in ('os.putenv', "
        "'os.unsetenv') and threading.active_count() > 1 and print('CHANGED'));"
        "main()"
    )
    line = f"rebalance --index top-500 --asof 2024-04-01 --data {sample}".split()
    assert (
        "CHANGED"
        not in subprocess.run([sys.executable, "-c", watch, *line], capture_output=True, text=True, check=True).stdout
    )


def test_a_fault_shows_a_traceback_only_with_debug(desk, monkeypatch):
    monkeypatch.setattr("indexctl.methodology.source.Finder.available", lambda: 1 / 0)
    assert "Traceback" not in desk("list", code=70)
    assert "Traceback" in desk("list --debug", code=70)


def test_importing_the_library_changes_no_environment_variable():
    # Polars sets two of its own.
    script = (
        "import os, polars; before = dict(os.environ); from indexctl import backtest; assert dict(os.environ) == before"
    )
    clean = {name: value for name, value in os.environ.items() if "BLAS" not in name}
    subprocess.run([sys.executable, "-c", script], env=clean, check=True)
