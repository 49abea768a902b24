"""What a commit touches, what it leaves alone, and what it costs."""

import json
import os
from collections import Counter
from datetime import date, timedelta
from pathlib import Path

import pytest
from kit import APRIL, EQUAL, MARCH, MAY, lettered, market, methodology, prices, tree

from indexctl.errors import OutputError
from indexctl.publish import commit as committing
from indexctl.publish.commit import Changes, commit, recover
from indexctl.publish.store import signature

BACKTEST = "backtest --index test --from 2024-03-01 --out out --no-report --to"


@pytest.fixture
def defined(desk):
    market(lettered(3, 2))
    methodology(EQUAL)


def apply(**changes):
    commit(Path("out"), "test", Changes(**changes), expected=signature(Path("out/test")))


def published(folder, *names):
    files = {f"{folder}/{name}": name.encode() for name in names}
    return files | {f"{folder}/manifest.json": json.dumps({"files": dict.fromkeys(names)}).encode()}


def add_mine(*names):
    for name in names:
        Path("out/test", name).parent.mkdir(parents=True, exist_ok=True)
        Path("out/test", name).write_text("mine")
    return dict.fromkeys(names, b"mine")


def test_users_files_stay_when_a_review_and_its_days_are_restated(desk, defined):
    desk("run --launch --asof 2024-04-02")
    mine = add_mine("notes.txt", f"{MARCH}/notes.txt", f"{MARCH}/mail/1.eml", "daily/2024-04-02/sent.flag")
    inodes = [Path("out/test", name).stat().st_ino for name in mine]
    prices({"A": {"2024-03-01": 4, "2024-04-01": 5}, "B": 2})
    desk(f"rebalance --index test --asof {MARCH} --restate --reason x")
    desk("levels --index test --asof 2024-04-02 --restate --reason x")
    after = tree("out/test")
    assert {name: content for name, content in after.items() if content == b"mine"} == mine
    assert [Path("out/test", name).stat().st_ino for name in mine] == inodes
    assert {f"superseded/{MARCH}.1/manifest.json", "superseded/levels.1/daily/2024-04-02/closing.csv"} <= set(after)


def test_a_folder_loses_only_what_its_manifest_lists(desk):
    apply(write=published(MARCH, "a", "b") | published(APRIL, "a") | published(f"held/{MAY}", "a"))
    mine = add_mine(f"{MARCH}/c", f"{APRIL}/b")
    apply(remove=[MARCH, APRIL, f"held/{MAY}"], write=published(MARCH, "a"))
    assert tree("out/test") == published(MARCH, "a") | mine
    assert not Path("out/test/held").exists()


def test_a_users_file_in_a_held_review_outlasts_its_acceptance(desk, defined):
    desk(f"run --launch --asof {MARCH}")
    methodology(EQUAL, top="guards.min_constituents = 99")
    desk(f"run --asof {APRIL}", code=4)
    mine = add_mine(f"held/{APRIL}/notes.txt")
    desk(f"rebalance --index test --asof {APRIL} --accept --reason few")
    methodology(EQUAL)
    desk(f"run --asof {MAY}")
    assert {name: content for name, content in tree("out/test").items() if name.startswith("held")} == mine


def test_a_copy_shares_nothing_with_its_source(desk):
    apply(write=published(MARCH, "a") | {"events.csv": b"old"})
    apply(copy={MARCH: "superseded/1", "events.csv": "superseded/2/events.csv"})
    assert tree("out/test/superseded") == published("1", "a") | {"2/events.csv": b"old"}
    assert {Path("out/test", name).stat().st_nlink for name in tree("out/test")} == {1}


def test_a_users_folder_is_never_replaced_by_a_file(desk):
    mine = add_mine("levels.csv/notes.txt")
    with pytest.raises(OutputError, match=r"levels\.csv is a folder"):
        apply(write=published(MARCH, "a") | {"levels.csv": b""})
    assert tree("out/test") == mine


def test_a_backtest_replaces_only_the_earlier_backtest(desk, defined):
    desk(f"{BACKTEST} {MARCH}")
    short = tree("out/test")
    desk(f"{BACKTEST} {MAY}")
    mine = add_mine("desktop.ini", f"{MARCH}/notes.txt", f"{APRIL}/notes.txt")
    for _ in range(2):
        desk(f"{BACKTEST} {MARCH}")
        assert tree("out/test") == short | mine
    assert not Path("out/test", MAY).exists()


@pytest.mark.parametrize("name", ["state/2024-04-01.json", "daily/2024-04-01/manifest.json", f"{MAY}/manifest.json"])
def test_a_backtest_refuses_a_folder_that_went_on(desk, defined, name):
    desk(f"{BACKTEST} {MARCH}")
    add_mine(name)
    before = tree("out")
    assert "no backtest wrote" in desk(f"{BACKTEST} {APRIL}", code=5)
    assert tree("out") == before


def test_a_sweep_leaves_users_files_in_its_variants(desk):
    market(lettered(3, 2, 1))
    methodology('keep = "close >= least"', EQUAL, top="parameters.least = 1")
    line = f"sweep --index test --asof {MARCH} --out out --set least="
    desk(f"{line}2,3")
    variants = [path.parent.name for path in Path("out/test").glob("*/variant.json")]
    mine = add_mine(*(f"{variant}/desktop.ini" for variant in variants))
    desk(f"{line}2")
    assert mine.items() <= tree("out/test").items()
    assert sorted(len(tree(f"out/test/{variant}")) > 1 for variant in variants) == [False, True, True]


@pytest.mark.parametrize("is_link", [False, True])
def test_the_folder_of_an_index_is_never_moved_so_it_may_be_a_mount(desk, defined, is_link):
    Path("out").mkdir()
    home = Path("elsewhere" if is_link else "out/test").absolute()
    home.mkdir()
    if is_link:
        Path("out/test").symlink_to(home)
    inode = home.stat().st_ino
    for line in (f"{BACKTEST} {MARCH}", f"{BACKTEST} {APRIL}", "run --asof 2024-05-02"):
        desk(line)
        assert Path("out/test").stat().st_ino == inode
    assert (home / "daily/2024-05-02/closing.csv").is_file()


def test_a_night_costs_the_same_at_any_age(desk, monkeypatch):
    def night(number):
        day = date(2000, 1, 1) + timedelta(number)
        files = published(f"daily/{day}", "closing.csv") | {f"state/{day}.json": b"{}"}
        return files | dict.fromkeys(["levels.csv", "levels.json"], str(day).encode())

    def operations(age):
        files = {name: content for number in range(age) for name, content in night(number).items()}
        commit(Path("out"), str(age), Changes(write=files), expected="", durable=False)
        seen = Counter()

        def counted(name, call):
            return lambda *args, **options: seen.update([name]) or call(*args, **options)

        with monkeypatch.context() as patch:
            for name in "link fsync replace rename mkdir unlink rmdir listdir scandir stat lstat open".split():
                patch.setattr(os, name, counted(name, getattr(os, name)))
            commit(Path("out"), str(age), Changes(write=night(age)), expected="")
        return seen

    monkeypatch.setattr(committing, "signature", lambda folder: "")
    operations(1)  # the first commit makes the folder of locks
    young, old = operations(2), operations(300)
    assert young == old
    assert old["link"] <= 2
    assert 5 < old["fsync"] <= 15


@pytest.mark.parametrize(
    "step",
    [
        {"path": "../../victim", "kind": "removal"},
        {"path": "{here}/victim", "kind": "file"},
        {"path": "link/victim", "kind": "removal"},
        {"path": "link", "kind": "folder", "names": ["victim"]},
        {"path": "a", "kind": "folder", "names": ["../../../victim"]},
        {"path": "", "kind": "folder"},
        {"path": "a", "kind": "unheard of"},
        {"path": 1, "kind": "file"},
    ],
)
def test_a_journal_cannot_reach_outside_the_folder(desk, step):
    Path("victim").write_text("safe")
    add_mine(".commit/0.new")
    Path("out/test/link").symlink_to(Path.cwd())
    journal = json.dumps({"format_version": 1, "steps": [step]}).replace("{here}", Path.cwd().as_posix())
    Path("out/test/.commit/journal").write_text(journal)
    with pytest.raises(OutputError, match="cannot be finished"):
        recover(Path("out"), "test")
    assert Path("victim").read_text() == "safe"
