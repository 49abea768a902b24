"""The optimiser's jobs: a backtest beside skfolio and PyPortfolioOpt, and a review of 3,000 names."""

import csv
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from timing import INDEXCTL, OUT, REFERENCE, Command, Cost, Row, at_most, bench_market, measure, peers_python, prepared

PEERS = {"skfolio": "skfolio==1.12.2", "PyPortfolioOpt": "pyportfolioopt==1.6.0"}
SAME_WEIGHT = 1e-6
HERE = Path(__file__).parent
US_LARGE = REFERENCE / "markets" / "us-large"
FIRST, LAST = "2022-01-01", "2023-12-29"


def _made_by(function: str, name: str, *arguments: str | Path) -> Path:
    # In a process of its own: a child's peak memory starts from its parent's.
    code = f"import sys, optimiser_inputs; optimiser_inputs.{function}(*sys.argv[1:])"
    return prepared(
        name, lambda path: subprocess.run([sys.executable, "-c", code, path, *arguments], cwd=HERE, check=True)
    )


def _with_cpu(cost: Cost) -> str:
    return f"{cost} ({cost.cpu_seconds:.2f} s of CPU)"


def _require_same_weights(peer: str, output: str) -> None:
    """The peer prints a line of reference date, id and weight for each holding."""
    lines = (line.split()[1:] for line in output.splitlines() if line.startswith("weight "))
    theirs = {(day, security): float(weight) for day, security, weight in lines}
    ours = {}
    for path in (OUT / "minimum-variance").glob("*/weights.csv"):
        rows = csv.DictReader(path.read_text(encoding="utf-8").splitlines())
        ours |= {(path.parent.name, row["id"]): float(row["weight"]) for row in rows}
    gap = max(abs(ours.get(key, 0) - theirs.get(key, 0)) for key in ours | theirs)
    if gap > SAME_WEIGHT:
        sys.exit(f"A weight of {peer}'s is {gap:.1e} away from ours.")
    print(f"{peer}'s weights are within {gap:.1e} of ours.", file=sys.stderr)


def optimised_backtest() -> Iterator[Row]:
    """The peers are handed each review's risk model and limits, so they read no prices and calculate no levels."""
    python = peers_python("optimiser-peers", list(PEERS.values()))
    problems = _made_by("review_problems", "optimiser-problems", US_LARGE, FIRST, LAST)
    span = ["--from", FIRST, "--to", LAST, "--no-report"]
    backtest: Command = [INDEXCTL, "backtest", "--index", "minimum-variance", *span, "--data", US_LARGE, "--out", OUT]
    commands = ([python, HERE / "optimiser_peers.py", name, problems] for name in PEERS)
    *costs, ours = measure(*commands, backtest, rounds=3)
    peers = dict(zip(PEERS, costs, strict=True))
    for name, cost in peers.items():
        _require_same_weights(name, cost.output)
    faster, slower = sorted(peers, key=lambda name: peers[name].seconds)
    speed = peers[faster].seconds / ours.seconds
    verdict = f"{speed:.1f}× faster (at least 4×)"
    yield "`minimum-variance` backtest", _with_cpu(ours), f"{faster}: {_with_cpu(peers[faster])}", verdict, speed >= 4
    verdict = f"{peers[slower].seconds / ours.seconds:.1f}× faster"
    yield "The same", _with_cpu(ours), f"{slower}: {_with_cpu(peers[slower])}", verdict, None


def optimised_review() -> Iterator[Row]:
    market = _made_by("listed_market", "optimiser-market", bench_market())

    def review(index: str | Path) -> Command:
        return [INDEXCTL, "rebalance", "--index", index, "--asof", "2024-10-31", "--data", market, "--out", OUT]

    plain, ours = measure(review(market / "plain.toml"), review("minimum-variance"), rounds=5)
    job, *_, verdict, met = at_most("A `minimum-variance` review of 3,000 names", ours, plain, "", 2)
    other = f"by float cap: {_with_cpu(plain)}"
    yield job, _with_cpu(ours), other, f"{verdict}, in under 1 GB", met and ours.megabytes < 1000
