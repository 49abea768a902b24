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
from indexctl.methodology.load import Loader
from indexctl.methodology.rules import Methodology
from indexctl.publish.backtest_folder import save_backtest
from indexctl.publish.commit import VARIANT_MANIFEST, recover, replace_file
from indexctl.publish.encoding import FORMAT_VERSION, digest, digests, to_csv, to_json
from indexctl.publish.locks import locked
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

SWEEP_MANIFEST, _COMPARISON, _REPORT = "sweep.json", "comparison.csv", "report.html"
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
    """A finished sweep."""

    folder: Path
    rows: list[dict[str, Any]]  # of the comparison, the base first
    resumed: int  # how many variants an earlier sweep had already made
    proxies: dict[str, str]


@dataclass(frozen=True)
class _LoadedVariant:
    variant: Variant
    methodology: Methodology  # with the variant's parameters
    inputs: str  # a hash of all that its result depends on


@dataclass(frozen=True)
class _Task:
    """The variants that one worker computes at a time."""

    variants: Sequence[_LoadedVariant]
    scope: Scope
    previous: Composition | None
    base: Sequence[Composition]  # the base's reviews; empty in the task that computes them
    job: Job


@dataclass(frozen=True)
class _Outcome:
    variant: Variant
    row: dict[str, Any]
    files: dict[str, bytes]
    compositions: Sequence[Composition]  # sent back only for the base


def sweep(
    index: str,
    variants: Sequence[Variant],
    scope: Scope,
    data: str,
    out: Path,
    executor: Executor,
    progress: Progress,
    tell: Callable[[str], None] = lambda message: None,
) -> Swept:
    """Compute the base, then each variant that an earlier sweep has not made from the same inputs, and compare them."""
    chain, folder = Loader().chain(index), DataFolder(data)
    loader, job = Loader(folder, scope.proxies), new_job(folder)
    base = loader.from_chain(chain)
    home = out / base.index
    _require_sweep_folder(home)
    previous = None
    if scope.previous:
        previous = read_previous(scope.previous, base, review_dates(base, scope.last), folder, tell)
    shared_inputs = repr(
        (__version__, scope.first, scope.last, previous and previous.fingerprint, folder.content_key(), _rules(base))
    )

    def load(variant: Variant) -> _LoadedVariant:
        try:
            methodology = loader.from_chain(chain, variant.parameters)
        except MethodologyError as error:
            raise MethodologyError(f"In the variant {variant.name}: {error}") from None
        return _LoadedVariant(variant, methodology, digest(f"{shared_inputs}{variant}{_rules(methodology)}".encode()))

    base_variant = Variant(BASE, {})
    loaded_base, loaded = load(base_variant), [load(variant) for variant in variants]
    _require_parameters_in_use(base, variants)
    (base_outcome,) = _work(_Task([loaded_base], scope, previous, (), job))
    _mark_incomplete(home, base.index)

    rows: dict[str, dict[str, Any]] = {}
    to_compute = []
    for each in loaded:
        if row := _finished(home / each.variant.folder, each.inputs):
            rows[each.variant.name] = row
        else:
            to_compute.append(each)
    resumed = len(rows)
    batches = _batches(to_compute, scope, executor.workers)
    tasks = [_Task(batch, scope, previous, base_outcome.compositions, job) for batch in batches]
    everything = [base_variant, *variants]
    for outcome in _flatten(base_outcome, executor.map(_work, tasks)):
        save_backtest(home, outcome.variant.folder, outcome.files)
        rows[outcome.variant.name] = outcome.row
        progress(len(rows), len(everything))

    ordered = [rows[variant.name] for variant in everything]
    comparison, report = sweep_comparison(base, ordered, scope.first, scope.last, folder.fictional)
    _remove_other_variants(home, {variant.folder for variant in everything})
    _mark_complete(home, base.index, {_COMPARISON: to_csv(comparison), _REPORT: report})
    return Swept(home, ordered, resumed, base.latest.proxies)


def _require_sweep_folder(home: Path) -> None:
    if not home.is_dir() or (home / SWEEP_MANIFEST).is_file():
        return
    if any(not entry.name.startswith(".") for entry in home.iterdir()):
        raise OutputError(f"{home} holds something other than a sweep. Choose another --out.")


def _require_parameters_in_use(base: Methodology, variants: Sequence[Variant]) -> None:
    used = {name for rules in base.versions for name in rules.used_parameters}
    varied = {name for variant in variants for name in variant.parameters}
    if unused := sorted(varied - used):
        raise UsageError(
            f"No rule of {base.index} uses the parameter '{unused[0]}', so every value would give the same."
        )


def _batches(variants: Sequence[_LoadedVariant], scope: Scope, workers: int) -> list[Sequence[_LoadedVariant]]:
    """A backtest is a task by itself. Reviews go several to a task, but not so many that a worker has none."""
    size = 1
    if variants and not scope.first:
        size = min(_BATCH, math.ceil(len(variants) / workers))
    return [variants[start : start + size] for start in range(0, len(variants), size)]


def _mark_incomplete(home: Path, index: str) -> None:
    """Take away the comparison, which is about to be outdated."""
    described = {"format_version": FORMAT_VERSION, "index": index, "complete": False}
    with locked(home):
        replace_file(home / SWEEP_MANIFEST, to_json(described))
        for name in (_COMPARISON, _REPORT):
            (home / name).unlink(missing_ok=True)


def _mark_complete(home: Path, index: str, files: dict[str, bytes]) -> None:
    described = {"format_version": FORMAT_VERSION, "index": index, "complete": True, "files": digests(files)}
    with locked(home):
        for name, content in files.items():
            replace_file(home / name, content)
        replace_file(home / SWEEP_MANIFEST, to_json(described))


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
    """Changes whenever the rules do, those of a parent, a proxy or a sibling included."""
    return json.dumps([_rules_with_parents(each) for each in (methodology, *methodology.relatives())])


def _rules_with_parents(methodology: Methodology) -> str:
    parents = [
        link.methodology for rules in methodology.versions for link in rules.parents.values() if link.methodology
    ]
    own = [
        (str(rules.start), rules.fingerprint, rules.proxies, *map(repr, rules.spec.derived.items()))
        for rules in methodology.versions
    ]
    return json.dumps([own, *map(_rules_with_parents, parents)])


def _finished(folder: Path, inputs: str) -> dict[str, Any] | None:
    """A variant's row, if its folder is whole and was made from exactly these inputs."""
    if not folder.is_dir():
        return None
    recover(folder.parent, folder.name)
    try:
        described = read_manifest(folder / VARIANT_MANIFEST)
    except DataError:
        return None
    row: dict[str, Any] = described.get("row", {})
    usable = described.get("inputs") == inputs and row.keys() >= FIGURES.keys() and row.get("exit_code") == 0
    return row if usable and not altered_files(folder, described) else None


def _work(task: _Task) -> list[_Outcome]:
    """Compute a task's variants. One that fails gets a row with its error, unless it is the base."""
    markets, is_base = task.job.markets(), not task.base
    started = []
    # One variant's files are encoded while the next is reviewed.
    with ThreadPoolExecutor(1) as background:
        for each in task.variants:
            variant = each.variant
            row: dict[str, Any] = {"variant": variant.name, "parameters": dict(variant.parameters)}
            row |= dict.fromkeys(FIGURES)
            try:
                encode, compositions, figures = _compute(each.methodology, markets, task)
                figures |= _holdings_figures(compositions, compositions if is_base else task.base)
                row |= {name: None if math.isnan(value) else round(value, 10) for name, value in figures.items()}
                row |= {"error": None, "exit_code": 0}
            except IndexctlError as error:
                if is_base:
                    raise
                encode, compositions = _no_files, []
                row |= {"error": str(error), "exit_code": error.exit_code}
            files = background.submit(_with_manifest, encode, each.inputs, row)
            started.append((variant, row, files, compositions if is_base else []))
    return [_Outcome(variant, row, files.result(), compositions) for variant, row, files, compositions in started]


def _no_files() -> dict[str, bytes]:
    return {}


def _with_manifest(encode: Encoder, inputs: str, row: dict[str, Any]) -> dict[str, bytes]:
    files = encode()
    described = {"format_version": FORMAT_VERSION, "inputs": inputs, "row": row, "files": digests(files)}
    return {**files, VARIANT_MANIFEST: to_json(described)}


def _compute(
    methodology: Methodology, markets: MarketCache, task: _Task
) -> tuple[Encoder, Sequence[Composition], dict[str, float]]:
    scope = task.scope
    if scope.first:
        backtest = run_backtest(methodology, markets, scope.first, scope.last)
        turnovers = [each.turnover for each in backtest.reviews if each.turnover is not None]
        result = performance(backtest.levels, "total_return")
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
        top_10_weight = np.sort(own.weight)[-10:].sum()
        effective_count = 1 / (own.weight**2).sum()
        rows.append((len(own.ids), own.weight.max(), top_10_weight, effective_count, overlap))
    names = ("constituents", "largest_weight", "top_10_weight", "effective_count", "overlap")
    return dict(zip(names, np.mean(rows, axis=0).tolist(), strict=True))
