"""Deciding what a review changes in an output folder: nothing, a new folder, a final version or a restatement."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from indexctl.errors import OutputError, ReviewHeldError
from indexctl.publish.commit import Changes
from indexctl.publish.compare import Difference, causes, compare_dates, compare_weights, summary, with_deciding_steps
from indexctl.publish.encoding import digests, to_json
from indexctl.publish.published import Published
from indexctl.publish.review_files import DATA_FILES, MANIFEST, REPORTS, manifest, review_files, weights_frame
from indexctl.publish.store import HELD, StoredReview, reviews_with_parent
from indexctl.review.guards import breaches
from indexctl.review.result import Review
from indexctl.words import listed

Outcome = Literal["published", "unchanged", "finalised", "restated", "held", "dry run"]

# Differences below this are the last bits of arithmetic, which may vary between machines.
SAME_WITHIN = 1e-11
CARRIED_NOTES = ("guard_rails", "accepted", "restatements")
RESTATE, _ACCEPT = '--restate --reason "…"', '--accept --reason "…"'


@dataclass(frozen=True)
class Intent:
    """What the person or job that publishes has asked for."""

    files: tuple[str, ...] = (*DATA_FILES, *REPORTS)
    restate: bool = False
    accept: bool = False
    reason: str = ""
    unattended: bool = False  # as under cron: no one reads a warning, and there is no command line to add a flag to


@dataclass(frozen=True)
class Planned:
    """What is to become of one review."""

    review: Review
    outcome: Outcome
    folder: str  # inside the index's folder
    remarks: list[str] = field(default_factory=list)


def plan_review(review: Review, published: Published, intent: Intent, changes: Changes) -> Planned:
    """Add to `changes` what publishing a review takes, or raise if it conflicts with what is there."""
    folder = review.dates.folder
    stored = published.reviews.get(folder)
    if stored is None:
        return _plan_new(review, published, intent, changes, {})
    notes = {name: stored.manifest[name] for name in CARRIED_NOTES if name in stored.manifest}
    fresh = manifest(review)
    differences, reasons = _differences(review, stored, fresh), causes(stored.manifest, fresh)
    finalises = review.status == "final" and not stored.is_final
    if intent.restate and (differences or _is_outdated(review, stored, reasons)):
        wider = replace(intent, files=(*intent.files, *stored.manifest["files"]))
        return _plan_restatement(review, published, wider, changes, notes.get("restatements", []))
    if (differences or finalises) and fresh["launch"] and not stored.manifest["launch"]:
        flags = "--previous PATH" if finalises else f"--previous PATH {RESTATE}"
        raise OutputError(
            f"{stored.path} follows a review that is not in {published.path}. Nothing was changed. "
            f"Name that review again{_remedy(review, intent, flags)}"
        )
    if differences:
        why = f"\nWhy: {listed(reasons)}." if reasons else ""
        raise OutputError(
            f"{stored.path} is already published with other results: {summary(differences)}{why}\n"
            f"Nothing was changed. To replace it and keep the old version{_remedy(review, intent, RESTATE)}"
        )
    if finalises:
        changes.remove.append(folder)
        changes.put(folder, review_files(review, {*intent.files, *stored.manifest["files"]}, notes))
        return Planned(review, "finalised", folder)
    lacking = [name for name in intent.files if name not in stored.manifest["files"]]
    if lacking and review.status == stored.manifest["status"]:
        added = {name: content for name, content in review_files(review, lacking, notes).items() if name != MANIFEST}
        listing = dict(sorted((stored.manifest["files"] | digests(added)).items()))
        changes.put(folder, {**added, MANIFEST: to_json(stored.manifest | {"files": listing})})
    remark = f"The weights are the same, though {listed(reasons)}. To renew its changes and report, add --restate."
    return Planned(review, "unchanged", folder, [remark] if reasons else [])


def held_error(planned: Planned, published: Published, intent: Intent) -> ReviewHeldError:
    review = planned.review
    return ReviewHeldError(
        f"The review of {review.index} on {review.dates.reference} is held back: {listed(planned.remarks)}.\n"
        f"Read {published.path / planned.folder / 'report.html'}. Then correct the data. "
        f"Or, to accept it{_remedy(review, intent, _ACCEPT)}"
    )


def _remedy(review: Review, intent: Intent, flags: str) -> str:
    if not intent.unattended:
        return f", add: {flags}"
    dates = review.dates
    day = dates.weighting if review.status == "final" else dates.reference
    special = f" --off-cycle --effective {dates.effective}" if dates.special else ""
    proxies = " --proxies" if review.rules.proxies else ""
    return f", run: indexctl rebalance --index {review.index} --asof {day}{special}{proxies} {flags}"


def _is_outdated(review: Review, stored: StoredReview, reasons: Sequence[str]) -> bool:
    """Whether, with the same weights, its inputs or the rest of its tables have changed."""
    if review.status != stored.manifest["status"]:
        return False
    if reasons:
        return True
    tables = digests(review_files(review, [name for name in DATA_FILES if name.endswith(".csv")]))
    return any(stored.manifest["files"].get(name, new) != new for name, new in tables.items())


def _plan_new(review: Review, published: Published, intent: Intent, changes: Changes, notes: dict[str, Any]) -> Planned:
    folder, found = review.dates.folder, breaches(review)
    held = f"{HELD}/{folder}"
    if found:
        notes = {"guard_rails": found, **({"accepted": intent.reason} if intent.accept else {}), **notes}
    if found and not intent.accept:
        files = review_files(review, intent.files, {"guard_rails": found, "status": "held"})
        if published.held.get(folder) != files[MANIFEST]:
            changes.remove.append(held)
            changes.put(held, files)
        return Planned(review, "held", held, found)
    if folder in published.held:
        changes.remove.append(held)
    changes.put(folder, review_files(review, intent.files, notes))
    return Planned(review, "published", folder, _dependants(review, published))


def _plan_restatement(
    review: Review, published: Published, intent: Intent, changes: Changes, earlier: list[dict[str, str]]
) -> Planned:
    folder = review.dates.folder
    kept = published.next_superseded(folder)
    notes = {"restatements": [*earlier, {"reason": intent.reason, "superseded": kept}]}
    planned = _plan_new(review, published, intent, changes, notes)
    if planned.outcome == "held":
        return planned
    changes.copy[folder] = kept
    changes.remove.append(folder)
    remarks = [f"The earlier version is in {published.path / kept}.", *planned.remarks]
    stored = published.reviews[folder]
    old = "" if stored.altered else stored.composition.fingerprint
    if old != review.composition.fingerprint and (children := reviews_with_parent(published.path.parent, old)):
        remarks.append(f"These reviews of other indexes depend on it; run each again: {listed(children, 50)}.")
    return Planned(review, "restated", folder, remarks)


def _dependants(review: Review, published: Published) -> list[str]:
    later = [name for name, stored in published.reviews.items() if stored.order > review.dates.order]
    remarks = []
    if later:
        remarks.append(f"These later reviews depend on it; run each again, in order: {listed(later, 50)}.")
    last_level = published.levels_manifest.get("last_date")
    if last_level and last_level > str(review.dates.effective):
        remarks.append(f"Levels are published to {last_level}; correct them with `indexctl levels --restate`.")
    elif last_level and last_level >= str(review.dates.reference):
        remarks.append(
            f"The opening and pro-forma files of {last_level} lack it. Renew them now with: "
            f"indexctl levels --index {review.index} --asof {last_level}"
        )
    return remarks


def _differences(review: Review, stored: StoredReview, fresh: dict[str, Any]) -> list[Difference]:
    if stored.altered:
        return [Difference("file", name, "missing, or changed since it was published") for name in stored.altered]
    weights = weights_frame(review)
    if not (stored.is_final and review.status == "final"):
        weights = weights.drop("index_shares", "close")
    found = compare_weights(stored.weights, weights, SAME_WITHIN)
    if found and stored.path.is_dir():  # a cluster's worker cannot see the folder
        found = with_deciding_steps(found, stored.record(), review.targets.record)
    elif not found and (stored.composition.tranche != review.composition.tranche).any():
        found = [Difference("file", "constituents.csv", "the same securities are in other tranches")]
    return [*compare_dates(stored.manifest, fresh), *found]
