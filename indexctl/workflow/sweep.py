"""Many variants of one index, each as a review or a backtest, and a comparison of them."""

import json
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from indexctl.errors import DataError, IndexctlError, MethodologyError, OutputError, UsageError
from indexctl.lifecycle.reviewer import Reviewer
from indexctl.market.folder import DataFolder
from indexctl.market.market import MarketCache
from indexctl.methodology.layers import read_chain
from indexctl.methodology.load import Loader
from indexctl.methodology.rules import Methodology
from indexctl.methodology.source import find
from indexctl.publish.backtest_folder import save_backtest
from indexctl.publish.commit import VARIANT_MANIFEST, locked, recover, replace_file
from indexctl.publish.encoding import FORMAT_VERSION, digest, digests, to_csv, to_json
from indexctl.publish.review_files import DATA_FILES, encode_reviews, lay_out
from indexctl.publish.store import altered_files, read_manifest
from indexctl.reports.performance import performance
from indexctl.reports.sweep_report import FIGURES, sweep_comparison
from indexctl.review.composition import Composition
from indexctl.version import __version__
from indexctl.workflow.backtest import backtest_files, run_backtest
from indexctl.workflow.executors import Executor, Job, new_job
from indexctl.workflow.rebalance import read_previous
from indexctl.workflow.requests import Progress, review_dates
from indexctl.workflow.variants import BASE, Variant

SWEEP_MANIFEST = "sweep.json"
_BATCH = 25  # reviews in one task, so that its cost outweighs that of sending it

Encoder = Callable[[], dict[str, bytes]]


@dataclass(frozen=True)
class Scope:
    """One review as of `last`, or with `first` a backtest."""

    first: date | None
    last: date
    previous: Path | None = None
    proxies: bool = False


@dataclass(frozen=True)
class Swept:
    folder: Path
    rows: list[dict[str, Any]]  # the base first
    resumed: int
    proxies: dict[str, str]


@dataclass(frozen=True)
class _Task:
    variants: Sequence[tuple[Variant, Methodology, str]]  # each with the key of its inputs
    scope: Scope
    previous: Composition | None
    base: Sequence[Composition]
    job: Job


@dataclass(frozen=True)
class _Outcome:
    variant: Variant
    row: dict[str, Any]
    files: dict[str, bytes]
    compositions: Sequence[Composition]


def sweep(
    index: str, variants: Sequence[Variant], scope: Scope, data: str, out: Path, executor: Executor, progress: Progress
) -> Swept:
    chain, folder = read_chain(find(index)), DataFolder(data)
    loader, job = Loader(folder, scope.proxies), new_job(folder)
    base = loader.from_chain(chain)
    home = out / base.index
    if (
        home.is_dir()
        and not (home / SWEEP_MANIFEST).is_file()
        and any(not e.name.startswith(".") for e in home.iterdir())
    ):
        raise OutputError(f"{home} holds something other than a sweep. Choose another --out.")
    previous = read_previous(scope.previous, base, review_dates(base, scope.last)) if scope.previous else None
    shared = repr(
        (__version__, scope.first, scope.last, previous and previous.fingerprint, folder.content_key(), _rules(base))
    )

    def bind(variant: Variant) -> tuple[Variant, Methodology, str]:
        try:
            methodology = loader.from_chain(chain, variant.parameters)
        except MethodologyError as error:
            raise MethodologyError(f"In the variant {variant.name}: {error}") from None
        return variant, methodology, digest(f"{shared}{variant}{_rules(methodology)}".encode())

    bound = [bind(variant) for variant in (Variant(BASE, {}), *variants)]
    used = {text for rules in base.versions for text in rules.used_parameters}
    if idle := sorted({name for variant in variants for name in variant.parameters} - used):
        raise UsageError(f"No rule of {base.index} uses the parameter '{idle[0]}', so every value would give the same.")
    (first,) = _work(_Task(bound[:1], scope, previous, (), job))
    with locked(home):
        replace_file(
            home / SWEEP_MANIFEST, to_json({"format_version": FORMAT_VERSION, "index": base.index, "complete": False})
        )
        for name in ("comparison.csv", "report.html"):
            (home / name).unlink(missing_ok=True)

    rows = {variant.name: row for variant, _, key in bound[1:] if (row := _finished(home / variant.folder, key))}
    resumed, todo = len(rows), [each for each in bound[1:] if each[0].name not in rows]
    size = 1 if scope.first else max(1, min(_BATCH, math.ceil(len(todo) / executor.workers)))
    tasks = [_Task(todo[at : at + size], scope, previous, first.compositions, job) for at in range(0, len(todo), size)]
    for outcome in _flatten(first, executor.map(_work, tasks)):
        save_backtest(home, outcome.variant.folder, outcome.files)
        rows[outcome.variant.name] = outcome.row
        progress(len(rows), len(bound))

    ordered = [rows[variant.name] for variant, _, _ in bound]
    comparison, report = sweep_comparison(base, ordered, scope.first, scope.last, folder.fictional)
    files = {"comparison.csv": to_csv(comparison), "report.html": report}
    described = {"format_version": FORMAT_VERSION, "index": base.index, "complete": True, "files": digests(files)}
    _remove_other_variants(home, {variant.folder for variant, _, _ in bound})
    with locked(home):
        for name, content in {**files, SWEEP_MANIFEST: to_json(described)}.items():
            replace_file(home / name, content)
    return Swept(home, ordered, resumed, base.latest.proxies)


def _remove_other_variants(home: Path, current: set[str]) -> None:
    """Take away the files of an earlier sweep's variants."""
    for folder in sorted(home.iterdir()):
        if folder.name in current or folder.name.startswith("."):
            continue
        recover(home, folder.name)
        if (folder / VARIANT_MANIFEST).is_file():
            save_backtest(home, folder.name, {})
            with suppress(OSError):  # it stays if a user has files in it
                folder.rmdir()


def _flatten(first: _Outcome, batches: Iterator[list[_Outcome]]) -> Iterator[_Outcome]:
    yield first
    for batch in batches:
        yield from batch


def _rules(methodology: Methodology) -> str:
    """Changes whenever the rules do, a parent's or a proxy's included."""
    parents = [
        link.methodology for rules in methodology.versions for link in rules.parents.values() if link.methodology
    ]
    own = [(str(rules.start), rules.fingerprint, rules.proxies) for rules in methodology.versions]
    return json.dumps([own, *map(_rules, parents)])


def _finished(folder: Path, key: str) -> dict[str, Any] | None:
    """A variant's row, if its folder is whole and was made from exactly these inputs."""
    recover(folder.parent, folder.name)
    try:
        described = read_manifest(folder / VARIANT_MANIFEST)
    except DataError:
        return None
    row: dict[str, Any] = described.get("row", {})
    usable = described.get("inputs") == key and row.keys() >= FIGURES.keys() and row.get("exit_code") == 0
    return row if usable and not altered_files(folder, described) else None


def _work(task: _Task) -> list[_Outcome]:
    markets, started = task.job.markets(), []
    # One variant's files are encoded while the next is reviewed.
    with ThreadPoolExecutor(1) as background:
        for variant, methodology, key in task.variants:
            row: dict[str, Any] = {
                "variant": variant.name,
                "parameters": dict(variant.parameters),
                **dict.fromkeys(FIGURES),
            }
            try:
                encode, compositions, figures = _compute(methodology, markets, task)
                figures |= _holdings_figures(compositions, task.base or compositions)
                row |= {name: None if value != value else round(value, 10) for name, value in figures.items()}
                row |= {"error": None, "exit_code": 0}
            except IndexctlError as error:
                if not task.base:
                    raise
                encode, compositions = dict, []
                row |= {"error": str(error), "exit_code": error.exit_code}
            files = background.submit(_with_manifest, encode, key, row)
            started.append((variant, row, files, [] if task.base else compositions))
    return [_Outcome(variant, row, files.result(), compositions) for variant, row, files, compositions in started]


def _with_manifest(encode: Encoder, key: str, row: dict[str, Any]) -> dict[str, bytes]:
    files = encode()
    described = {"format_version": FORMAT_VERSION, "inputs": key, "row": row, "files": digests(files)}
    return {**files, VARIANT_MANIFEST: to_json(described)}


def _compute(
    methodology: Methodology, markets: MarketCache, task: _Task
) -> tuple[Encoder, Sequence[Composition], dict[str, float]]:
    scope = task.scope
    if scope.first:
        backtest = run_backtest(methodology, markets, scope.first, scope.last)
        turnovers = [each.turnover for each in backtest.reviews if each.turnover is not None]
        result = performance(backtest.levels.frame, "total_return")
        figures = {"total_return": result.total, "annualised_return": result.annualised}
        figures |= {"volatility": result.volatility, "max_drawdown": result.max_drawdown}
        figures["turnover"] = sum(turnovers) / len(turnovers) if turnovers else math.nan
        return backtest_files(backtest, report=False).copy, backtest.compositions, figures
    dates = review_dates(methodology, scope.last)
    review = Reviewer(markets, check_data=False).review(methodology, dates, scope.last, task.previous)
    laid_out = lay_out(review, DATA_FILES)
    figures = {"turnover": math.nan if review.turnover is None else review.turnover}
    return (
        lambda: {f"{dates.folder}/{name}": content for name, content in encode_reviews([laid_out])[0].items()},
        [review.composition],
        figures,
    )


def _holdings_figures(compositions: Sequence[Composition], base: Sequence[Composition]) -> dict[str, float]:
    """Means over the reviews. Overlap is the weight that a variant has in common with the base."""
    rows = []
    for own, other in zip(compositions, base, strict=True):
        theirs = dict(zip(other.ids.tolist(), other.weight.tolist(), strict=True))
        overlap = np.minimum(own.weight, [theirs.get(security, 0.0) for security in own.ids.tolist()]).sum()
        rows.append(
            (len(own.ids), own.weight.max(), np.sort(own.weight)[-10:].sum(), 1 / (own.weight**2).sum(), overlap)
        )
    names = ("constituents", "largest_weight", "top_10_weight", "effective_count", "overlap")
    return dict(zip(names, np.mean(rows, axis=0).tolist(), strict=True))
