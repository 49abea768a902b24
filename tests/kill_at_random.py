"""Kills `indexctl run` at seeded random moments and checks what is left: kill_at_random.py [KILLS].

It takes a few minutes, so it is not part of the suite.
"""

import os
import random
import shutil
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from kit import APRIL, EQUAL, MONTHLY, finish, lettered, market, methodology, process, tree

from indexctl.cli.main import run

LINE = "run --asof 2024-06-28 --quiet"
INDEXES = ("mother", "child")


def main(kills):
    market(lettered(*range(1, 21)))
    head = MONTHLY + 'schedule.weighting = "1 trading day after reference"\n'
    methodology(EQUAL, head=head, name="mother")
    methodology(
        "keep = \"member('p') and close > 5\"", EQUAL, head=head, top='parents.p.index = "mother"', name="child"
    )
    finish(process(f"run --launch --asof {APRIL}"))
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
            stage = Path(f"out/.{moments.choice(INDEXES)}.new")
            while not stage.exists() and started.poll() is None:
                time.sleep(0.001)
            time.sleep(moments.uniform(0, 0.15))
        started.kill()
        started.communicate()
        left = {index: tree(f"out/{index}") for index in INDEXES}
        assert all(left[index] in (old[index], new[index]) for index in INDEXES), f"kill {number} left a mix"
        state = ", ".join(f"{index} {'new' if left[index] == new[index] else 'old'}" for index in INDEXES)
        seen[state + ", while writing" * any(Path("out").glob(".*.new"))] += 1
        assert run(LINE.split()) == 0
        assert {index: tree(f"out/{index}") for index in INDEXES} == new, f"the run after kill {number} differs"
    print(f"{kills} kills left no mix, and each next run finished the job.")
    for state, times in sorted(seen.items()):
        print(f"{times:5} {state}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        main(int(sys.argv[1]) if sys.argv[1:] else 200)
