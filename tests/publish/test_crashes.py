"""A kill, a full disk or a second run leaves the old state or the new, and the next run finishes the job."""

import errno
import os
import shutil
import sys
import warnings
from itertools import count
from pathlib import Path

import pytest
from filelock import FileLock
from kit import APRIL, EQUAL, MONTHLY, finish, lettered, market, methodology, prices, process, tree

from indexctl.errors import OutputError
from indexctl.publish import commit as committing

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
WRITES = {"os.mkdir", "os.rename", "os.link", "os.remove", "os.rmdir", "ctypes.dlsym"}
RUN = "run --asof 2024-05-02"
RESTATE = "rebalance --index test --asof 2024-04-02 --restate --reason x"


@pytest.fixture
def running(desk):
    market(lettered(3, 2))
    methodology(EQUAL, head=MONTHLY + 'schedule.weighting = "1 trading day after reference"\n')
    desk("run --launch --asof 2024-04-29")
    desk(f"run --asof {APRIL}")


def interrupted(write, number, fail):
    """Run `write` in a child whose `number`th change to the disk calls `fail`. Returns its exit code."""
    with warnings.catch_warnings(action="ignore"):
        child = os.fork()
    if child:
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    seen = count(1)

    def watch(event, arguments):
        if (event in WRITES or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR))) and next(seen) == number:
            fail()

    sys.addaudithook(watch)
    try:
        write()
        os._exit(0 if next(seen) <= number else 1)
    except OutputError:
        os._exit(5)
    finally:
        os._exit(70)


def kill():
    os._exit(137)


def fill_the_disk():
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize(
    ("line", "fail", "can_swap"),
    [(RUN, kill, True), (RUN, kill, False), (RUN, fill_the_disk, True), (RESTATE, kill, True)],
    ids=["killed", "killed where folders cannot swap", "full disk", "killed restating"],
)
def test_a_failure_at_each_write(desk, running, monkeypatch, line, fail, can_swap):
    if line == RESTATE:
        prices(lettered(4, 2))
    if not can_swap:
        monkeypatch.setattr("indexctl.transaction._exchange", lambda one, other: False)
    calls = []
    with monkeypatch.context() as patch:
        for module in ("run", "rebalance"):
            patch.setattr(f"indexctl.workflow.{module}.commit", lambda *args, **options: calls.append((args, options)))
        desk(line)
    ((args, options),) = calls
    shutil.copytree("out", "old")
    desk(line)
    old, new, outcomes = tree("old"), tree("out"), set()
    for number in count(1):
        shutil.rmtree("out")
        shutil.copytree("old", "out")
        code = interrupted(lambda: committing.commit(*args, **options), number, fail)
        assert code != 70
        committing.recover(Path("out"), "test")
        assert tree("out") in (old, new), number
        outcomes.add(tree("out") == new)
        desk(line)
        assert tree("out") == new
        assert sorted(each.name for each in Path("out").iterdir()) == [".lock", "test"]
        if code == 0:
            break
    assert number > 10
    assert outcomes == {False, True}


def test_runs_at_once_all_succeed_with_one_result(desk, running):
    shutil.copytree("out", "alone")
    desk("run --asof 2024-06-28 --out alone")
    for started in [process("run --asof 2024-06-28") for _ in range(3)]:
        finish(started)
    assert tree("out") == tree("alone")


def test_a_run_that_was_overtaken_starts_again(desk, running, monkeypatch):
    def overtake(*args, **options):
        monkeypatch.setattr("indexctl.workflow.run.commit", committing.commit)
        finish(process("run --asof 2024-05-10"))
        committing.commit(*args, **options)

    monkeypatch.setattr("indexctl.workflow.run.commit", overtake)
    assert "nothing due" in desk(RUN)
    assert Path("out/test/levels.csv").read_text().splitlines()[-1].startswith("2024-05-10")


def test_a_lock_that_is_never_released_exits_5(desk, running, monkeypatch):
    monkeypatch.setattr(committing, "LOCK_WAIT", 0.05)
    with FileLock("out/.lock"):
        assert "locked by another run" in desk(RUN, code=5)
