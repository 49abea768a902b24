"""One review, and those of its parents, from data to published files."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import numpy as np

from indexctl.errors import DataError, UsageError
from indexctl.lifecycle.extents import review_extent
from indexctl.lifecycle.history import History
from indexctl.lifecycle.reviewer import Reviewer
from indexctl.market.folder import DataFolder
from indexctl.market.market import MarketCache
from indexctl.market.overrides import read_overrides
from indexctl.market.tables import as_array
from indexctl.methodology.rules import Methodology
from indexctl.methodology.schedule import ReviewDates
from indexctl.publish.audit import publish
from indexctl.publish.commit import Changes
from indexctl.publish.intent import Intent
from indexctl.publish.policy import Planned, dependants, held_error, plan_review
from indexctl.publish.published import Published, until_not_overtaken
from indexctl.publish.resume import resume_levels
from indexctl.publish.review_files import MANIFEST
from indexctl.publish.store import StoredReview
from indexctl.reports.pages import load_review_templates
from indexctl.review.composition import Composition
from indexctl.review.guards import breaches
from indexctl.words import listed
from indexctl.workflow.requests import Request, Started, resolution, start_review


class Rebalanced(NamedTuple):
    """What became of each review that was made, and in words which review the date asked for."""

    planned: list[Planned]  # parents first, the index itself last
    resolution: str


def rebalance(request: Request, intent: Intent, started: Started | None = None) -> Rebalanced:
    started = started or start_review(request)
    methodology, (dates,) = started.methodology, started.reviews
    markets = MarketCache(started.reading.folder, started.reading)
    # Done now, these overlap with the reading.
    resolved = resolution(methodology, request.asof, dates)
    if request.out and not request.dry_run:
        import_module("filelock")
        import_module("indexctl.reports.review_report")
        load_review_templates()
    if request.out is None:
        planned = _rebalance(methodology, dates, markets, request, intent, None)
    else:
        planned = until_not_overtaken(request.out, partial(_rebalance, methodology, dates, markets, request, intent))
    return Rebalanced(planned, resolved)


def _rebalance(
    methodology: Methodology,
    dates: ReviewDates,
    markets: MarketCache,
    request: Request,
    intent: Intent,
    published: Callable[[str], Published] | None,
) -> list[Planned]:
    def history(of: Methodology) -> History:
        if published is None:
            return History()
        folder = markets.folder
        return resume_levels(
            of, published(of.index), folder, read_overrides(folder, None), dates.reference, intent.restate
        )

    reviewer = Reviewer(markets, history)
    notes: list[str] = []
    given = (
        read_previous(request.previous, methodology, dates, markets.folder, notes.append) if request.previous else None
    )
    launch = given is None and reviewer.timeline(methodology).history.before(dates) is None
    markets.covering(review_extent(methodology, markets.folder, dates, request.asof, launch))
    for parent in () if dates.special else methodology.ancestors():
        own = parent.review_asof(dates.reference)
        known = reviewer.timeline(parent).history
        if own and own.reference == dates.reference and known.is_ours(own):
            for due in [own] if known.before(own) else parent.reviews_from_launch(own.reference):
                reviewer.review(parent, due, request.asof)
    review = reviewer.review(methodology, dates, request.asof, given)
    if given and not (review.previous and (review.previous.rows >= 0).any()):
        raise DataError(
            f"No id in {request.previous} is in the universe. Give the data folder's ids, or head the column ticker."
        )
    if request.dry_run or published is None:
        return [
            Planned(
                each,
                "dry run",
                "",
                [*(notes if each is review else ()), *(f"A guard rail would hold it: {b}." for b in breaches(each))],
            )
            for each in reviewer.made
        ]

    # Every index is planned before any is written, so that a conflict in one leaves all as they were.
    changes: dict[str, Changes] = {}
    planned: list[Planned] = []
    family = {each.index: each for each in (*methodology.relatives(), methodology)}
    for each in reviewer.made:
        folder = published(each.index)
        folder.require_live()
        # To accept a review is to have read it, so its parents' are not accepted with it.
        own_intent = intent if each is review else replace(intent, accept=False)
        plan = plan_review(family[each.index], each, folder, own_intent, changes.setdefault(each.index, Changes()))
        planned.append(
            replace(plan, remarks=[*(notes if each is review else ()), *plan.remarks, *dependants(plan, folder)])
        )
        if plan.outcome == "held":
            break
    for index, change in changes.items():
        publish(published(index), change, intent)
    if planned[-1].outcome == "held":
        # A parent needs a command of its own, and not a flag on this one.
        told = replace(intent, unattended=planned[-1].review is not review)
        raise held_error(planned[-1], published(planned[-1].review.index), told)
    return planned


def read_previous(
    path: Path, methodology: Methodology, dates: ReviewDates, data: DataFolder, tell: Callable[[str], None]
) -> Composition:
    """A review's folder, its weights file, or any list of weights. `tell` hears how a list was read."""
    folder = path.parent if path.name in ("weights.csv", "weights.parquet", MANIFEST) else path
    if (folder / MANIFEST).is_file():
        stored = StoredReview(folder)
        if stored.dates.order >= dates.order:
            raise UsageError(f"--previous names the review of {stored.dates.reference}, which is not before this one.")
        return stored.composition
    if not path.is_file():
        raise UsageError(f"--previous must be a review's folder or a file of ids and weights, and {path} is neither.")

    from indexctl.ingest.batch import Log
    from indexctl.ingest.tickers import with_ids
    from indexctl.ingest.user_files import keyed, messages_of, read_weights

    log = Log()
    frame = read_weights(path, str(path), whole=True, log=log)
    if "id" not in frame.columns:
        frame = with_ids(frame, data, dates.reference, log)
    for message in messages_of(log):
        tell(message)
    needed = ["id", "tranche"] if methodology.on(dates.reference).tranche_count > 1 else ["id"]
    if lacking := [name for name in needed if name not in frame.columns or frame[name].null_count()]:
        raise DataError(f"{path} needs a value for {listed(lacking)} in every row (the newest tranche is 1). Add it.")
    frame = keyed(frame, "id", str(path)).sort("id")
    ids, weight = as_array(frame["id"]), as_array(frame["weight"])
    if not (weight >= 0).all() or abs(weight.sum() - 1) > 0.02:
        raise DataError(f"The weights in {path} sum to {weight.sum():.4g}. Give one whole list, summing to 1 or 100.")
    tranche = frame["tranche"].to_numpy().astype(np.int64) if "tranche" in needed else np.ones(len(ids), np.int64)
    tickers = as_array(frame["ticker"]) if "ticker" in frame.columns else ids
    return Composition(None, ids, tickers, weight / weight.sum(), tranche)
