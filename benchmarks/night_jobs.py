"""A provider's night: one day of levels and daily files for many indexes, each with a year of history."""

import hashlib
import os
import shutil
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from timing import INDEXCTL, US, WORK, Command, Cost, Row, at_most, prepared, timed, typical

LAUNCH, EVE, NIGHT = "2023-03-31", "2024-03-25", "2024-03-26"
HISTORIES = 10  # really run for a year; every other index starts from a copy of one of these


def methodology(number: int) -> str:
    """Each index has rules of its own. One real fall of 83% in that year must not hold their histories back."""
    return (
        f'extends = "zacks-smallcap"\nname = "Variant {number}"\nguards.signs.missing_split = "warning"\n'
        f"parameters = {{ min_adv = {4_000_000 + 500_000 * (number % HISTORIES) + number // HISTORIES} }}\n"
    )


def write_methodologies(home: Path, count: int) -> None:
    (home / "configs").mkdir(parents=True)
    for number in range(count):
        (home / "configs" / f"variant-{number}.toml").write_text(methodology(number))


def live_for_a_year(home: Path) -> None:
    write_methodologies(home, HISTORIES)
    run = [INDEXCTL, "run", "--data", US, "--quiet"]
    subprocess.run([*run, "--asof", LAUNCH, "--launch"], cwd=home, check=True)
    subprocess.run([*run, "--asof", EVE], cwd=home, check=True)
    # Ten thousand years of daily folders would fill a disk, so the copies link to those before the eve.
    for folder in sorted(home.glob("out/*/daily/*")):
        if folder.name < EVE:
            archived = home / "archive" / folder.relative_to(home / "out")
            archived.parent.mkdir(parents=True, exist_ok=True)
            folder.symlink_to(folder.rename(archived))


def workspace(count: int) -> Path:
    """Indexes as they stand on the eve. Their files are hard links, as nothing published is changed in place."""
    histories, home = prepared("night-histories", live_for_a_year), WORK / "night"
    subprocess.run(["rm", "-rf", home], check=True)
    write_methodologies(home, count)
    (home / "out").mkdir()
    for number in range(count):
        source = histories / "out" / f"variant-{number % HISTORIES}"
        subprocess.run(["cp", "-al", source, home / "out" / f"variant-{number}"], check=True)
    return home


def night_of(count: int, *options: str) -> tuple[Cost, str]:
    """What the night costs, and a hash of what it published."""
    home = workspace(count)
    cost = timed([INDEXCTL, "run", "--asof", NIGHT, "--data", US, "--quiet", *options], home)
    published = hashlib.sha256()
    for number in range(count):
        folder = home / "out" / f"variant-{number}"
        tables = [folder / name for name in ("levels.csv", "events.csv", "levels.json", f"state/{NIGHT}.json")]
        for file in (*tables, *sorted((folder / "daily" / NIGHT).iterdir())):
            published.update(file.read_bytes())
    return cost, published.hexdigest()


@contextmanager
def two_dask_workers() -> Iterator[str]:
    """A scheduler and two workers of one thread on 127.0.0.1, ready before the clock starts. Gives its address."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address, dask = f"tcp://127.0.0.1:{port}", Path(sys.executable).with_name("dask")
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker: Command = [dask, "worker", address, "--nthreads", "1", "--no-nanny", *local]
    commands = [[dask, "scheduler", "--port", str(port), *local], worker, worker]
    settings = {**os.environ, "POLARS_MAX_THREADS": "1"}  # as the manual advises
    processes = [subprocess.Popen(command, stderr=subprocess.DEVNULL, cwd=WORK, env=settings) for command in commands]
    try:
        wait = f"import distributed; distributed.Client('{address}').wait_for_workers(2, timeout=60)"
        subprocess.run([sys.executable, "-c", wait], check=True)
        yield address
    finally:
        for process in reversed(processes):
            process.kill()
            process.wait()


def night() -> Iterator[Row]:
    one = typical([night_of(1)[0] for _ in range(5)])
    thousand, files = night_of(1_000)
    yield at_most("One night of 1,000 indexes", thousand, one, "one index", 25)

    def in_parallel(job: str, *options: str) -> Row:
        cost, own_files = night_of(1_000, *options)
        if own_files != files:
            sys.exit(f"With {options[0]}, the night published other bytes.")
        speed = thousand.seconds / cost.seconds
        verdict = f"{speed:.2f}× as fast (at least 1.6×), with the same bytes"
        return job, f"{cost.seconds:.2f} s", f"one process: {thousand}", verdict, speed >= 1.6

    yield in_parallel("The 1,000 on two processes", "--jobs", "2")
    with two_dask_workers() as address:
        yield in_parallel("The 1,000 on two Dask workers", "--scheduler", address)


def large_night() -> Iterator[Row]:
    (thousand, _), (many, _) = night_of(1_000), night_of(10_000)
    shutil.rmtree(WORK / "night")
    job, cost, other, verdict, met = at_most("One night of 10,000 indexes", many, thousand, "1,000", 11)
    yield job, cost, other, f"{verdict}, in under 4 GB", met and many.megabytes < 4000
