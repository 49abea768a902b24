"""Timing whole processes, and the folders and set-up that the jobs share."""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median

ROOT = Path(__file__).resolve().parent.parent
REFERENCE = Path(os.environ.get("INDEXCTL_REFERENCE", ROOT.parent / "shared")).resolve()
WORK = ROOT / "build" / "bench"
OUT, US = WORK / "out", REFERENCE / "markets" / "us"
INDEXCTL = Path(sys.executable).with_name("indexctl")

Command = Sequence[str | Path]
Row = tuple[str, str, str, str, bool | None]  # job, ours, the other, the ratio, and whether any target is met


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float
    output: str
    cpu_seconds: float  # user and system

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.megabytes:,.0f} MB"


def once(command: Command, published: Path | None = None) -> Cost:
    """Run a command on an empty output folder, or on a copy of `published`. Making that copy is not timed."""
    shutil.rmtree(OUT, ignore_errors=True)
    if published:
        shutil.copytree(published, OUT)
    return timed(command, WORK)


def timed(command: Command, folder: Path) -> Cost:
    os.sync()
    with (WORK / "output.txt").open("w+") as output:
        start = time.perf_counter()
        process = subprocess.Popen(command, stdout=output, stderr=output, cwd=folder)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        output.seek(0)
        if status:
            sys.exit(f"{' '.join(map(str, command))} failed:\n{output.read()}")
        megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1024)
        return Cost(seconds, megabytes, output.read(), usage.ru_utime + usage.ru_stime)


def measure(*commands: Command, rounds: int) -> list[Cost]:
    """Median time and peak memory. The commands take turns, so that a busy spell hits all alike."""
    runs = zip(*([once(command) for command in commands] for _ in range(rounds)), strict=True)
    return [typical(own) for own in runs]


def typical(runs: Sequence[Cost]) -> Cost:
    return Cost(
        seconds=median(run.seconds for run in runs),
        megabytes=max(run.megabytes for run in runs),
        output=runs[-1].output,
        cpu_seconds=median(run.cpu_seconds for run in runs),
    )


def prepared(name: str, make: Callable[[Path], object]) -> Path:
    path = WORK / name
    if not (path / ".ready").exists():
        print(f"Preparing {name}…", file=sys.stderr)
        shutil.rmtree(path, ignore_errors=True)
        make(path)
        (path / ".ready").touch()
    return path


def peers_python(name: str, packages: Sequence[str]) -> Path:
    """The interpreter of a venv that has these packages, and not indexctl."""

    def install(path: Path) -> None:
        subprocess.run([sys.executable, "-m", "venv", path], check=True)
        subprocess.run([path / "bin" / "pip", "install", "--quiet", *packages], check=True)

    return prepared(name, install) / "bin" / "python"


def bench_market() -> Path:
    script = REFERENCE / "bench" / "make_market.py"
    return prepared("market", lambda path: subprocess.run([sys.executable, script, path], check=True))


def at_most(job: str, ours: Cost, other: Cost, name: str, target: float, also: bool = True) -> Row:
    ratio = ours.seconds / other.seconds
    return job, str(ours), f"{name}: {other}", f"{ratio:.2f}× the time (at most {target:g}×)", ratio <= target and also
