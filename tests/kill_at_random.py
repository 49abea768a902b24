"""Kills `indexctl run` at seeded random moments and checks what is left: kill_at_random.py [KILLS].

It takes a few minutes, so it is not part of the suite.
"""

import os
import random
import shutil
import sys
import tempfile
import time
from collections import Counter, defaultdict
from pathlib import Path

from kit import APRIL, EQUAL, MONTHLY, finish, lettered, market, methodology, process, tree

from indexctl.cli.main import run
from indexctl.transaction import WORK_FOLDER, has_leftovers, is_half_done

LINE = "run --asof 2024-06-28 --quiet"
INDEXES = ("mother", "child")
STEPS = 30  # fewer than the new days that LINE publishes, each of which is one step of the commit


def by_folder(files):
    folders = defaultdict(dict)
    for name, content in files.items():
        folders[Path(name).parent][name] = content
    return folders


def check_after_kill(folder, old, new, can_exchange=True):
    """What holds at every moment of a commit that takes the files `old` to the files `new`."""
    left = tree(folder)
    for name, content in left.items():
        assert content in (old.get(name), new.get(name)), f"{name} is neither the old version nor the new"
    left_in, old_in, new_in = map(by_folder, (left, old, new))
    for parent in {*old_in, *new_in}:
        found, before, after = left_in[parent], old_in[parent], new_in[parent]
        if str(parent / "manifest.json") in (*before, *after):
            assert found in (before, after) or not (found or can_exchange), f"{parent} disagrees with its manifest"
        else:
            assert before.keys() & after.keys() <= found.keys(), f"a file of {parent} is missing"
    if left.get("levels.json") != old.get("levels.json"):
        assert left == new, "levels.json is ahead of the other files"


def main(kills):
    market(lettered(*range(1, 21)))
    head = MONTHLY + 'schedule.weighting = "1 trading day after reference"\n'
    methodology(EQUAL, head=head, name="mother")
    methodology(
        "keep = \"member('p') and close > 5\"", EQUAL, head=head, top='parents.p.index = "mother"', name="child"
    )
    finish(process("run --launch --asof 2024-04-29"))
    finish(process(f"run --asof {APRIL}"))
    shutil.copytree("out", "old")
    start = time.perf_counter()
    finish(process(LINE))
    duration = time.perf_counter() - start
    old, new = ({index: tree(f"{folder}/{index}") for index in INDEXES} for folder in ("old", "out"))

    moments, seen = random.Random(1), Counter()
    for number in range(kills):
        shutil.rmtree("out")
        shutil.copytree("old", "out")
        started = process(LINE)
        if number % 2:
            time.sleep(moments.uniform(0, duration))
        else:  # most of a run is reading, so half of the kills wait for the writing
            stop_while_writing(started, moments)
        started.kill()
        started.communicate()
        for index in INDEXES:
            check_after_kill(f"out/{index}", old[index], new[index])
        seen[", ".join(f"{index} {condition(index, old[index])}" for index in INDEXES)] += 1
        assert run(LINE.split()) == 0
        assert {index: tree(f"out/{index}") for index in INDEXES} == new, f"the run after kill {number} differs"
        assert not list(Path("out").glob(f"*/{WORK_FOLDER}")), f"the run after kill {number} did not tidy up"
    print(f"{kills} kills left every file and folder whole, and each next run finished the job.")
    for state, times in sorted(seen.items()):
        print(f"{times:5} {state}")


def stop_while_writing(started, moments):
    """Return while one index's files are being staged, or while they are being put in place."""
    work = Path("out", moments.choice(INDEXES), WORK_FOLDER)
    staged = work / f"{moments.randrange(STEPS)}.new"
    while_staging = moments.random() < 0.5
    while not staged.exists() and started.poll() is None:
        time.sleep(0.0005)
    # Putting in place takes a few milliseconds, which a sleep would miss.
    while not while_staging and staged.exists() and started.poll() is None:
        pass


def condition(index, old):
    folder = Path("out", index)
    if is_half_done(folder):
        return "being put in place"
    if has_leftovers(folder):
        return "being staged or tidied"
    return "old" if tree(folder) == old else "new"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        main(int(sys.argv[1]) if sys.argv[1:] else 200)
