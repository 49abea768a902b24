"""A kill or a full disk at any write, or a second run, loses nothing, and the next command finishes the job."""

import errno
import os
import shutil
import sys
import warnings
from datetime import date
from itertools import count
from pathlib import Path

import polars as pl
import pytest
from filelock import FileLock
from kill_at_random import check_after_kill
from kit import APRIL, EQUAL, MONTHLY, finish, lettered, market, methodology, prices, process, tree

from indexctl import transaction
from indexctl.errors import DataError, OutputError
from indexctl.market.folder import DataFolder
from indexctl.publish import commit as committing
from indexctl.publish.backtest_folder import save_backtest

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
WRITES = {"os.mkdir", "os.rename", "os.link", "os.remove", "os.rmdir", "exchange", "os.fsync"}
LAUNCH = "run --launch --asof 2024-04-29"
RUN = "run --asof 2024-05-02"
RESTATE = "rebalance --index test --asof 2024-04-02 --restate --reason x"
IMPORT = "import in.csv --table prices --replace"
KILLED = 137


@pytest.fixture
def defined(desk):
    market(lettered(3, 2))
    methodology(EQUAL, head=MONTHLY + 'schedule.weighting = "1 trading day after reference"\n')


@pytest.fixture
def running(desk, defined):
    desk(LAUNCH)
    desk(f"run --asof {APRIL}")


@pytest.fixture(params=[True, False], ids=["with exchange", "without exchange"])
def can_exchange(request, monkeypatch):
    """Makes an exchange and a flush count as writes. Flushing only slows a test in which the power stays on."""
    exchange = transaction._exchange

    def watched(one, other):
        sys.audit("exchange")
        return exchange(one, other)

    monkeypatch.setattr(transaction, "_exchange", watched if request.param else lambda one, other: False)
    monkeypatch.setattr(os, "fsync", lambda descriptor: sys.audit("os.fsync"))
    return request.param


def interrupted(write, number, fail):
    """Run `write` in a child whose `number`th change to the disk calls `fail`. Returns 0 if it made fewer."""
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
    except (OutputError, OSError):
        os._exit(5)
    finally:
        os._exit(70)


def kill():
    os._exit(KILLED)


def fill_the_disk():
    raise OSError(errno.ENOSPC, "No space left on device")


def recorded(desk, monkeypatch, line):
    """The one commit that a command makes, as a function that makes it again."""
    calls, commit = [], transaction.commit

    def record(*args, **options):
        calls.append(lambda: commit(*args, **options))
        commit(*args, **options)

    with monkeypatch.context() as patch:
        patch.setattr(transaction, "commit", record)
        desk(line)
    (call,) = calls
    return call


def each_failure(folder, write, fail):
    """Starting each time from the folder `old`, fail at each write in turn, and yield the exit code."""
    for number in count(1):
        shutil.rmtree(folder)
        shutil.copytree("old", folder)
        code = interrupted(write, number, fail)
        assert code != 70
        if code == 0:
            assert number > 10
            return
        yield code


@pytest.mark.parametrize("fail", [kill, fill_the_disk])
@pytest.mark.parametrize("line", [RUN, RESTATE], ids=["run", "restate"])
def test_a_failure_at_each_write(desk, running, monkeypatch, line, fail, can_exchange):
    if line == RESTATE:
        prices(lettered(4, 2))
    for folder in Path("out/test").glob("**/2024-*"):
        if folder.is_dir():
            (folder / "notes.txt").write_text("mine")
    shutil.copytree("out", "old")
    write = recorded(desk, monkeypatch, line)
    old, new, outcomes = tree("old/test"), tree("out/test"), set()
    for code in each_failure("out", write, fail):
        if code == KILLED:
            check_after_kill("out/test", old, new, can_exchange)
        else:
            assert tree("out/test") == (old if code == 5 else new)
        committing.recover(Path("out"), "test")
        assert not committing.is_committing(Path("out"), "test")
        recovered = tree("out/test")
        assert recovered in (old, new)
        outcomes.add(recovered == new)
    assert outcomes == {False, True}


def test_a_kill_while_undoing_or_finishing(tmp_path, monkeypatch, can_exchange):
    monkeypatch.chdir(tmp_path)
    files = {"a/1": b"new", "a/2": None, "b/1": None, "c/d/1": b"new", "gone": None, "top": b"new"}
    transaction.commit(Path("old"), dict.fromkeys(["a/1", "a/2", "a/mine", "b/1", "gone", "top"], b"old"))
    old, new = tree("old"), {"a/1": b"new", "a/mine": b"old", "c/d/1": b"new", "top": b"new"}
    put_file = transaction._put_file

    def fail_at_the_end(*args):
        put_file(*args)
        fill_the_disk()

    def write():
        transaction._put_file = fail_at_the_end
        with pytest.raises(OSError, match="No space"):
            transaction.commit(Path("out"), files, whole={"a", "b"})

    Path("out").mkdir()
    for _ in each_failure("out", write, kill):
        for number in count(2, 5):
            if interrupted(lambda: transaction.finish(Path("out")), number, kill) != KILLED:
                break
        assert tree("out") in (old, new)
        assert not transaction.has_leftovers(Path("out"))
    assert tree("out") == old


def test_the_next_run_finishes_what_a_killed_one_began(desk, running, monkeypatch):
    shutil.copytree("out", "old")
    write = recorded(desk, monkeypatch, RUN)
    new = tree("out")
    for _ in each_failure("out", write, kill):
        if tree("out") != tree("old"):
            break
    assert tree("out") != new
    assert committing.is_committing(Path("out"), "test")
    desk(RUN)
    assert tree("out") == new


def test_a_first_commit_that_fails_leaves_no_index(desk, defined, monkeypatch):
    Path("old").mkdir()
    write = recorded(desk, monkeypatch, "rebalance --index test --asof 2024-04-02")
    codes = set()
    for code in each_failure("out", write, fill_the_disk):
        assert Path("out/test").exists() == (code != 5)
        codes.add(code)
    assert 5 in codes


@pytest.mark.parametrize("fail", [kill, fill_the_disk])
def test_a_first_backtest_appears_whole_or_not_at_all(desk, fail):
    files = {f"{APRIL}/{number}": b"x" for number in range(8)} | {"backtest.json": b"{}"}
    for folder in ("old", "out"):
        Path(folder).mkdir()
    for _ in each_failure("out", lambda: save_backtest(Path("out"), "test", files), fail):
        assert tree("out/test") in ({}, files)
        committing.recover(Path("out"), "test")
        assert not list(Path("out").glob(".test*"))
    assert tree("out/test") == files


def test_a_full_disk_exits_5(desk, running, monkeypatch):
    before = tree("out")
    monkeypatch.setattr(os, "fsync", lambda descriptor: fill_the_disk())
    assert "Free some space" in desk(RUN, code=5)
    assert tree("out") == before


@pytest.fixture
def importing(desk, monkeypatch):
    """The commit of an import that corrects two files of a table and adds a third. `old` has the data before it."""
    for year in (2022, 2023):
        Path(f"data/prices/year={year}").mkdir(parents=True)
        rows = pl.DataFrame({"date": [date(year, 1, 3)], "id": ["A"], "close": [9.0]})
        rows.write_parquet(f"data/prices/year={year}/0.parquet")
    Path("in.csv").write_text("date,id,close\n2022-01-03,A,10\n2023-01-03,A,10\n2024-01-03,A,10\n")
    shutil.copytree("data", "old")
    return recorded(desk, monkeypatch, IMPORT)


def closes(folder):
    return folder.collect("prices", folder.scan("prices", ["close"], None, None))["close"].to_list()


def stop_half_way(write):
    return next(code for code in each_failure("data", write, kill) if tree("data") != tree("old"))


@pytest.mark.parametrize("fail", [kill, fill_the_disk])
def test_a_failure_at_each_write_of_an_import(desk, importing, fail, can_exchange):
    new, seen = tree("data"), set()
    for code in each_failure("data", importing, fail):
        assert code != 5 or tree("data") == tree("old")
        seen.add(tuple(closes(DataFolder("data"))))
        desk(IMPORT)
        assert tree("data") == new
        assert not transaction.has_leftovers(Path("data/prices"))
    assert seen == {(9, 9), (10, 10, 10)}


def test_a_reader_that_cannot_finish_an_import_stops(importing, monkeypatch):
    def read_only(folder):
        raise OSError(errno.EROFS, "Read-only file system")

    stop_half_way(importing)
    monkeypatch.setattr(transaction, "finish", read_only)
    with pytest.raises(DataError, match=r"import into data/prices is unfinished.*Read-only"):
        DataFolder("data")


def test_a_reader_waits_for_a_live_import(importing, monkeypatch):
    stop_half_way(importing)
    half = tree("data")
    monkeypatch.setattr("indexctl.market.import_lock.LOCK_SECONDS", 0.05)
    with FileLock("data/.import.lock"), pytest.raises(OutputError, match="Another import"):
        DataFolder("data")
    assert tree("data") == half


def test_a_reader_that_an_import_overtakes_stops(importing):
    shutil.rmtree("data")
    shutil.copytree("old", "data")
    folder = DataFolder("data")
    importing()
    with pytest.raises(DataError, match="rewritten while its table was being read"):
        closes(folder)


def test_a_table_that_release_1_set_aside_comes_back(importing):
    Path("data/prices").rename("data/.prices.import-old")
    shutil.copytree("old/prices", "data/.prices.import-new")
    assert closes(DataFolder("data")) == [10, 10, 10]
    assert not list(Path("data").glob(".prices*"))


@pytest.mark.parametrize("was_set_aside", [True, False])
def test_what_a_killed_release_1_left_is_put_right(desk, running, was_set_aside):
    before = tree("out")
    shutil.copytree("out/test", "out/.test.new")
    if was_set_aside:
        Path("out/test").rename("out/.test.old")
    assert "nothing due" in desk(f"run --asof {APRIL}")
    assert tree("out") == before
    assert not list(Path("out").glob(".test*"))


def test_runs_at_once_all_succeed_with_one_result(desk, running):
    shutil.copytree("out", "alone")
    desk("run --asof 2024-06-28 --out alone")
    for started in [process("run --asof 2024-06-28") for _ in range(3)]:
        finish(started)
    assert tree("out") == tree("alone")


def test_a_run_that_was_overtaken_starts_again(desk, running, monkeypatch):
    def overtake(*args, **options):
        monkeypatch.setattr("indexctl.publish.audit.commit", committing.commit)
        finish(process("run --asof 2024-05-10"))
        committing.commit(*args, **options)

    monkeypatch.setattr("indexctl.publish.audit.commit", overtake)
    assert "nothing due" in desk(RUN)
    assert Path("out/test/levels.csv").read_text().splitlines()[-1].startswith("2024-05-10")


def test_a_lock_that_is_never_released_exits_5(desk, running, monkeypatch):
    monkeypatch.setattr("indexctl.publish.locks.LOCK_WAIT", 0.05)
    with FileLock("out/.lock"):
        assert "locked by another run" in desk(RUN, code=5)
