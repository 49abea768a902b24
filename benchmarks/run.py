"""Times whole processes of indexctl beside its peers, in one run: run.py [JOB…].

The peers and markets come from the reference folder, INDEXCTL_REFERENCE. Set-up is kept in build/bench.
"""

import os
import platform
import re
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from night_jobs import large_night, night
from optimiser_jobs import optimised_backtest, optimised_review
from timing import (
    INDEXCTL,
    OUT,
    REFERENCE,
    ROOT,
    US,
    WORK,
    Command,
    Cost,
    Row,
    at_most,
    bench_market,
    measure,
    once,
    peers_python,
    prepared,
    typical,
)

PEERS = ("py-beacon-kit==0.9.7", "bt==1.4.1", "pyarrow", "exchange_calendars")
US_INDEXES = (
    *("zacks-smallcap", "zacks-dividend", "nasdaq-select-leaders", "alphadex-us-smallcap"),
    *("wisdomtree-earnings", "wisdomtree-500", "wisdomtree-midcap", "wisdomtree-smallcap"),
)
LAST_LEVEL = "2218.27273499"
VERDICTS = {True: "yes", False: "no", None: "–"}


def enlarged(how: str, source: Path, name: str = "") -> Path:
    # In a process of its own: a child's peak memory starts from its parent's.
    code = f"import sys, markets, pathlib; markets.{how}(*map(pathlib.Path, sys.argv[1:]))"
    return prepared(
        name or how,
        lambda path: subprocess.run([sys.executable, "-c", code, source, path], cwd=Path(__file__).parent, check=True),
    )


def review(data: Path = US) -> Command:
    return [INDEXCTL, "rebalance", "--index", "zacks-smallcap", "--asof", "2024-03-29", "--data", data, "--out", OUT]


def backtest(data: Path, index: str | Path = "top-500") -> Command:
    span = ["--from", "2015-01-01", "--to", "2024-12-31", "--no-report"]
    return [INDEXCTL, "backtest", "--index", index, *span, "--data", data, "--out", OUT]


def against_peers() -> Iterator[Row]:
    python, market = peers_python("peers", PEERS), bench_market()
    peers = [[python, REFERENCE / "bench" / script, market] for script in ("peer_beacon.py", "peer_bt.py")]
    beacon, bt, ours = measure(*peers, backtest(market), rounds=3)
    results = (beacon.output, bt.output, (OUT / "top-500" / "levels.csv").read_text().splitlines()[-1])
    if not all(LAST_LEVEL in result for result in results):
        sys.exit(f"The programs do not all end at {LAST_LEVEL}: {results}")
    speed, memory = beacon.seconds / ours.seconds, ours.megabytes / beacon.megabytes
    verdict = f"{speed:.1f}× faster (at least 15×), {memory:.2f} of the memory (at most 0.25)"
    yield "`top-500` backtest", str(ours), f"py-beacon-kit: {beacon}", verdict, speed >= 15 and memory <= 0.25
    yield "The same", str(ours), f"bt: {bt}", f"{bt.seconds / ours.seconds:.1f}× faster", None


def one_review() -> Iterator[Row]:
    floor, ours = measure([sys.executable, REFERENCE / "bench" / "floor_review.py", US], review(), rounds=11)
    yield at_most("One review, with its report", ours, floor, "floor_review.py", 1.4, ours.megabytes < 500)


def all_indexes() -> Iterator[Row]:
    names = [part for name in US_INDEXES for part in ("--index", name)]
    run = [INDEXCTL, "run", *names, "--launch", "--asof", "2024-03-28", "--data", US, "--out", OUT]
    single, ours = measure(review(), run, rounds=5)
    yield at_most("Eight US indexes launched in one `run`", ours, single, "one review", 3)


def _within_a_fifth(job: str, ours: Cost, other: Cost, name: str) -> Row:
    memory = ours.megabytes / other.megabytes
    job, cost, against, verdict, met = at_most(job, ours, other, name, 1.2)
    return job, cost, against, f"{verdict}, {memory:.2f}× the memory (at most 1.2×)", met and memory <= 1.2


def long_history() -> Iterator[Row]:
    longer = enlarged("longer_history", US)
    by_day = enlarged("file_a_day", US), enlarged("file_a_day", longer, name="longer_file_a_day")
    plain, long, daily, long_daily = measure(*map(review, (US, longer, *by_day)), rounds=11)
    yield _within_a_fifth("That review, with ten times the history", long, plain, "one review")
    yield _within_a_fifth("The same as a file a day", long_daily, daily, "the ordinary history as a file a day")
    seconds, memory = long_daily.seconds / plain.seconds, long_daily.megabytes / plain.megabytes
    verdict = f"{seconds:.2f}× the time, {memory:.2f}× the memory"
    yield "The same", str(long_daily), f"one review: {plain}", verdict, None


def scale() -> Iterator[Row]:
    market = bench_market()
    wide, often = enlarged("more_securities", market), enlarged("more_reviews", market)
    base, *larger = measure(backtest(market), backtest(wide), backtest(often, often / "often.toml"), rounds=3)
    for job, ours in zip(("30,000 securities", "400 reviews"), larger, strict=True):
        yield at_most(f"`top-500` with {job}", ours, base, "3,000 and 40", 11, ours.megabytes < 4000)


def maintained_backtest() -> Iterator[Row]:
    market = bench_market()
    base, ours = measure(backtest(market), backtest(enlarged("changing_list", market), "float-cap"), rounds=3)
    yield at_most("`float-cap` over 3,000 names, with weekly list changes", ours, base, "`top-500`", 3)


def variants() -> Iterator[Row]:
    values = {
        "cap": [0.05 + 0.005 * n for n in range(10)],
        "min_price": range(1, 11),
        "min_adv": range(3_000_000, 13_000_000, 1_000_000),
    }
    settings = [
        part for name, each in values.items() for part in ("--set", f"{name}={','.join(f'{v:g}' for v in each)}")
    ]
    sweep = [
        INDEXCTL,
        "sweep",
        "--index",
        "zacks-smallcap",
        *settings,
        "--asof",
        "2024-03-29",
        "--data",
        US,
        "--out",
        OUT,
    ]
    single, ours, parallel = measure(review(), sweep, [*sweep, "--jobs", "2"], rounds=3)
    yield at_most("1,000 variants of that review", ours, single, "one review", 40)
    yield at_most("The same with `--jobs 2` (memory of the largest process)", parallel, single, "one review", 40)


def nightly(day: str, out: Path) -> Command:
    """The arguments of a `run` of `top-500`."""
    return ["run", "--index", "top-500", "--asof", day, "--data", bench_market(), "--out", out, "--quiet"]


def live_since(launch: str, eve: str) -> Path:
    """The output folder of a `top-500` that has published every day from its launch to `eve`."""

    def publish(path: Path) -> None:
        subprocess.run([INDEXCTL, *nightly(launch, path / "out"), "--launch"], check=True)
        subprocess.run([INDEXCTL, *nightly(eve, path / "out")], check=True)

    return prepared(f"live-{launch}-{eve}", publish) / "out"


def file_operations(night: str, published: Path) -> int:
    """Counted in a run of its own, since counting takes time. It also shows that the night is an ordinary one."""
    counter = Path(__file__).with_name("file_operations.py")
    output = once([sys.executable, counter, OUT, *nightly(night, OUT)], published).output
    before, after = ({path.name for path in (out / "top-500").glob("????-??-??")} for out in (published, OUT))
    last_level = (OUT / "top-500" / "levels.csv").read_text().splitlines()[-1]
    if before != after or not last_level.startswith(night):
        sys.exit(f"The run of {night} should add that day's level and no review:\n{output}")
    return int(output.split()[-1])


def old_index(
    old_launch: str = "2015-01-02", young_launch: str = "2024-07-01", eve: str = "2024-11-25", night: str = "2024-11-26"
) -> Iterator[Row]:
    """One night with no review due, for the same index at ten years and at five months of age."""
    old_folder, young_folder = live_since(old_launch, eve), live_since(young_launch, eve)
    old_count, young_count = file_operations(night, old_folder), file_operations(night, young_folder)
    command = [INDEXCTL, *nightly(night, OUT)]
    old_runs, young_runs = [], []
    for _ in range(7):
        old_runs.append(once(command, old_folder))
        young_runs.append(once(command, young_folder))
    old, young = typical(old_runs).cpu_seconds, typical(young_runs).cpu_seconds
    yield (
        "One night of a ten-year-old `top-500`",
        f"{old:.2f} s of CPU",
        f"at five months: {young:.2f} s of CPU",
        f"{old / young:.2f}× the CPU (at most 1.25×)",
        old / young <= 1.25,
    )
    yield (
        "Its file operations in the output folder",
        f"{old_count:,}",
        f"at five months: {young_count:,}",
        f"{old_count - young_count:+,} (no more)",
        old_count <= young_count,
    )


def help_screen() -> Iterator[Row]:
    (ours,) = measure([INDEXCTL, "--help"], rounds=5)
    imports = once([sys.executable, "-X", "importtime", "-m", "indexctl", "--help"]).output
    yield (
        "`indexctl --help`",
        str(ours),
        "",
        f"imports {'' if 'polars' in imports else 'no '}polars",
        "polars" not in imports,
    )


def planted_faults() -> Iterator[Row]:
    script = Path(__file__).with_name("planted_faults.py")
    *details, summary = once([sys.executable, script, REFERENCE / "markets" / "us-large"]).output.splitlines()
    print(*details, sep="\n", file=sys.stderr)
    caught, material = map(int, re.findall(r"\d+", summary)[:2])
    yield "200 planted faults", summary, "", f"{caught / material:.1%} (at least 98%)", caught >= 0.98 * material


JOBS = {
    job.__name__: job
    for job in (
        against_peers,
        one_review,
        all_indexes,
        long_history,
        scale,
        maintained_backtest,
        variants,
        night,
        large_night,
        old_index,
        optimised_backtest,
        optimised_review,
        help_screen,
        planted_faults,
    )
}


def compile_sources() -> None:
    """Compile the modules, as an install does, and the review's templates, as the first review does."""
    subprocess.run([sys.executable, "-m", "compileall", "-q", ROOT / "indexctl"], check=True)
    code = "from indexctl.reports.pages import load_review_templates; load_review_templates()"
    subprocess.run([sys.executable, "-c", code], env={**os.environ, "PYTHONDONTWRITEBYTECODE": ""}, check=True)


def main(names: Sequence[str]) -> None:
    if not US.is_dir():
        sys.exit(f"{REFERENCE} holds no reference markets. Set INDEXCTL_REFERENCE to the folder that does.")
    if unknown := set(names) - JOBS.keys():
        sys.exit(f"There is no job {unknown.pop()}. Choose from: {', '.join(JOBS)}")
    WORK.mkdir(parents=True, exist_ok=True)
    compile_sources()
    print(f"{os.cpu_count()} cores, {platform.machine()}, {platform.system()}, Python {platform.python_version()}\n")
    print("| Job | indexctl | Against | Result (target) | Met |\n|---|---|---|---|---|")
    for name in names or JOBS:
        for *cells, met in JOBS[name]():
            print(f"| {' | '.join(cells)} | {VERDICTS[met]} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
