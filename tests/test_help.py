"""The help's groups and examples, and shell completion."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from kit import EQUAL, methodology

from indexctl.cli.commands import JOBS

EXAMPLES = {name: example for examples in JOBS.values() for name, example in examples.items()}


def test_help_lists_each_command_under_its_job(desk):
    in_order = [re.escape(word) for job, examples in JOBS.items() for word in (job, *examples)]
    assert re.search(".*?".join(in_order), desk("--help"), re.DOTALL)


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_commands_help_shows_its_own_example(desk, name):
    assert EXAMPLES[name].split()[:2] == ["indexctl", name]
    assert EXAMPLES[name] in " ".join(desk(f"{name} --help").split())


def test_every_example_runs_on_the_sample_market(desk):
    Path("closes.csv").write_text("date,id,close,volume\n2025-01-02,F0100,20,1000\n")
    Path("held.csv").write_text("id,weight\nF0100,1\n")
    for name, example in EXAMPLES.items():
        if name == "withdraw":  # it needs a review that is not yet effective
            desk("rebalance --index top-100 --asof 2024-06-28")
        assert desk(example.removeprefix("indexctl "), code=1 if name == "diff" else 0)


def complete(line):
    """What bash would be offered at the end of a line, and the modules that were imported for it."""
    asked = {"_INDEXCTL_COMPLETE": "complete_bash", "COMP_WORDS": line, "COMP_CWORD": str(line.count(" "))}
    command = [sys.executable, "-X", "importtime", "-m", "indexctl"]
    done = subprocess.run(command, env=os.environ | asked, capture_output=True, text=True, check=True)
    return done.stdout.split(), done.stderr


@pytest.mark.parametrize(
    ("line", "offered"),
    [
        ("indexctl backt", ["backtest"]),
        ("indexctl backtest --index top-1", ["top-1-mine", "top-100"]),
        ("indexctl run --index top-100 --index top-1-", ["top-1-mine"]),
        ("indexctl show top-1-", ["top-1-mine"]),
    ],
)
def test_completion_knows_index_names_and_imports_no_polars(desk, line, offered):
    methodology(EQUAL, name="top-1-mine")
    methodology(EQUAL, name="top-1-a;b")
    words, imported = complete(line)
    assert words == offered
    assert "polars" not in imported
