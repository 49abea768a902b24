"""Deciding what a review changes in an output folder: nothing, a new folder, a final version or a restatement."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from indexctl.errors import OutputError, ReviewHeldError
from indexctl.methodology.edits import edits, stated_rules
from indexctl.methodology.rules import Methodology
from indexctl.publish.commit import Changes, Decision
from indexctl.publish.compare import (
    TOLERANCE,
    Difference,
    causes,
    compare_dates,
    compare_weights,
    summary,
    with_deciding_steps,
)
from indexctl.publish.encoding import digests, to_json
from indexctl.publish.intent import ACCEPT, RESTATE, Intent, restate_command
from indexctl.publish.memory_file import compare_memories
from indexctl.publish.published import Published
from indexctl.publish.review_files import DATA_FILES, MANIFEST, RULES, manifest, review_files, weights_frame
from indexctl.publish.store import HELD, StoredReview, reviews_with_parent
from indexctl.review.guards import breaches
from indexctl.review.result import Review
from indexctl.words import listed

Outcome = Literal["published", "unchanged", "finalised", "restated", "held", "dry run"]

# Differences below this are the last bits of arithmetic, which may vary between machines.
SAME_WITHIN = 1e-11
CARRIED_NOTES = ("guard_rails", "accepted", "restatements")


class StaleError(OutputError):
    """The data or rules now give something other than what is published. The message has no remedy yet."""


@dataclass(frozen=True)
class Planned:
    """What is to become of one review."""

    review: Review
    outcome: Outcome
    folder: str  # inside the index's folder
    remarks: list[str] = field(default_factory=list)
    alerts: list[str] = field(default_factory=list)


def plan_review(
    methodology: Methodology, review: Review, published: Published, intent: Intent, changes: Changes
) -> Planned:
    """Add to `changes` what publishing a review takes, or raise if it conflicts with what is there."""
    folder = review.dates.folder
    stored = published.reviews.get(folder)
    if stored is None:
        edited = _edited_rules(methodology, review, published)
        planned = _plan_new(review, published, intent, changes, {}, edited if intent.strict else [])
        if planned.outcome == "held":
            return planned
        alerts = [f"The review of {review.dates.reference} is published, though {each}." for each in edited]
        return replace(planned, alerts=[*alerts, *_out_of_turn(review, published)])
    notes = {name: stored.manifest[name] for name in CARRIED_NOTES if name in stored.manifest}
    fresh = manifest(review)
    found, reasons = differences(review, stored), causes(stored.manifest, fresh)
    finalises = review.status == "final" and not stored.is_final
    if intent.restate and (found or _is_outdated(review, stored, reasons)):
        return plan_restatement(review, published, intent, changes)
    if (found or finalises) and fresh["launch"] and not stored.manifest["launch"]:
        flags = "--previous PATH" if finalises else f"--previous PATH {RESTATE}"
        raise OutputError(
            f"{stored.path} follows a review that is not in {published.path}. Nothing was changed. "
            f"Name that review again{_remedy(review, intent, flags)}"
        )
    if found and intent.unattended:
        raise StaleError(conflict(review, stored, found))
    if found:
        remedy = f"To replace it and keep the old version, add: {RESTATE}"
        raise OutputError(f"{conflict(review, stored, found)}\nNothing was changed. {remedy}")
    if finalises:
        published.set_aside(folder, f"{folder}.indicative", changes)
        changes.put(folder, review_files(review, {*intent.files, RULES, *stored.manifest["files"]}, notes))
        return Planned(review, "finalised", folder)
    lacking = [name for name in intent.files if name not in stored.manifest["files"]]
    if lacking and review.status == stored.manifest["status"]:
        added = {name: content for name, content in review_files(review, lacking, notes).items() if name != MANIFEST}
        listing = dict(sorted((stored.manifest["files"] | digests(added)).items()))
        changes.put(folder, {**added, MANIFEST: to_json(stored.manifest | {"files": listing})})
    remark = f"The weights are the same, though {listed(reasons)}. To renew its changes and report, add --restate."
    return Planned(review, "unchanged", folder, [remark] if reasons else [])


def conflict(review: Review, stored: StoredReview, found: Sequence[Difference]) -> str:
    message = f"{stored.path} is already published with other results: {summary(found)}"
    if reasons := causes(stored.manifest, manifest(review)):
        message += f"\nWhy: {listed(reasons)}."
    return message


def held_error(planned: Planned, published: Published, intent: Intent) -> ReviewHeldError:
    review = planned.review
    return ReviewHeldError(
        f"The review of {review.index} on {review.dates.reference} is held back: {listed(planned.remarks)}.\n"
        f"Read {published.path / planned.folder / 'report.html'}. Then correct the data. "
        f"Or, to accept it{_remedy(review, intent, ACCEPT)}"
    )


def _remedy(review: Review, intent: Intent, flags: str) -> str:
    if not intent.unattended:
        return f", add: {flags}"
    dates = review.dates
    day = dates.shares_fixed if review.status == "final" else dates.reference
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


def _edited_rules(methodology: Methodology, review: Review, published: Published) -> list[str]:
    """How the rules for the previous review's date differ from those that it ran under, in a phrase."""
    earlier = [stored for stored in published.reviews.values() if stored.order < review.dates.order]
    if not earlier:
        return []
    previous = earlier[-1]
    rules = methodology.on(previous.dates.reference)
    if rules.fingerprint == previous.manifest["fingerprints"]["methodology"]:
        return []
    since = f"the rules were edited after the review of {previous.dates.reference}, with no amendment"
    if previous.rules is None:
        return [f"{since} (that review did not keep its rules, so compare {methodology.path.name} with an old copy)"]
    found = edits(previous.rules, stated_rules(rules))
    return [f"{since} ({'; '.join(found[:5])})"] if found else []


def _plan_new(
    review: Review,
    published: Published,
    intent: Intent,
    changes: Changes,
    notes: dict[str, Any],
    strict_breaches: Sequence[str] = (),
) -> Planned:
    folder, names, found = review.dates.folder, (*intent.files, RULES), [*breaches(review), *strict_breaches]
    held, on_hold = f"{HELD}/{folder}", published.held.get(folder)
    if found and not intent.accept:
        files = review_files(review, names, {"guard_rails": found, "status": "held", "would_be": review.status})
        if on_hold is None or on_hold.manifest["files"] != digests({n: c for n, c in files.items() if n != MANIFEST}):
            if on_hold:
                published.set_aside(held, f"{folder}.held", changes)
            changes.put(held, files)
        return Planned(review, "held", held, found)
    kept = published.set_aside(held, f"{folder}.held", changes) if on_hold else None
    if on_hold and intent.accept:
        _require_as_read(review, on_hold)
        found = found or on_hold.manifest.get("guard_rails", [])
    if found:
        notes = {"guard_rails": found, "accepted": intent.reason, **notes}
        manifests = (f"{held}/{MANIFEST}", f"{folder}/{MANIFEST}")
        changes.decisions.append(Decision("accept", f"review of {folder}", manifests, kept))
    changes.put(folder, review_files(review, names, notes))
    return Planned(review, "published", folder)


def _require_as_read(review: Review, held: StoredReview) -> None:
    """What is accepted must be what was held back, and so could be read."""
    found = differences(review, held) or turnover_difference(review, held)
    if found:
        raise OutputError(
            f"The review of {review.dates.reference} is no longer the one that is held in {held.path}: "
            f"{summary(found)}\nNothing was changed. Run it without --accept, read the new report, and accept that."
        )


def plan_restatement(review: Review, published: Published, intent: Intent, changes: Changes) -> Planned:
    """Replace a published review, and keep the old version."""
    folder = review.dates.folder
    stored = published.reviews[folder]
    intent = replace(intent, files=(*intent.files, *stored.manifest["files"]))
    kept = published.next_superseded(folder)
    notes = {"restatements": [*stored.manifest.get("restatements", []), {"reason": intent.reason, "superseded": kept}]}
    planned = _plan_new(review, published, intent, changes, notes)
    if planned.outcome == "held":
        return planned
    published.set_aside(folder, folder, changes)
    changes.decisions.append(Decision("restate", f"review of {folder}", (f"{folder}/{MANIFEST}",), kept))
    return Planned(review, "restated", folder, [f"The earlier version is in {published.path / kept}."])


def dependants(planned: Planned, published: Published) -> list[str]:
    """What else a review that is published or restated by hand puts out of date, and how to mend it."""
    review, remarks = planned.review, []
    if planned.outcome not in ("published", "restated"):
        return []
    is_restated, last_level = planned.outcome == "restated", published.last_day
    later = [name for name, stored in published.reviews.items() if stored.order > review.dates.order]
    if later and is_restated:
        remarks.append(f"These later reviews depend on it; run each again, in order: {listed(later, 50)}.")
    if is_restated and not (stored := published.reviews[planned.folder]).altered:
        old = stored.composition.fingerprint
        if old != review.composition.fingerprint and (children := reviews_with_parent(published.path.parent, old)):
            remarks.append(f"These reviews of other indexes depend on it; run each again: {listed(children, 50)}.")
    if is_restated and last_level and last_level > review.dates.effective:
        remarks.append(f"Levels are published to {last_level}; correct them with `indexctl levels --restate`.")
    if remarks:
        remarks.append(f"Or mend it all at once: {restate_command(review.index)}")
    elif last_level and review.dates.reference <= last_level <= review.dates.effective:
        remarks.append(
            f"The opening and pro-forma files of {last_level} lack it. Renew them now with: "
            f"indexctl levels --index {review.index} --asof {last_level}"
        )
    return remarks


def _out_of_turn(review: Review, published: Published) -> list[str]:
    """A new review that comes before what is published is usually a slip, such as a wrong year."""
    dates, under = review.dates, []
    if later := [name for name, stored in published.reviews.items() if stored.order > dates.order]:
        under.append(f"the published review of {listed(later, 4)}")
    if published.last_day and published.last_day > dates.effective:
        under.append(f"the levels, which are published to {published.last_day}")
    if not under:
        return []
    special = " --off-cycle" if dates.special else ""
    return [
        f"The review of {dates.reference} comes before {listed(under)}. `run` will stop until you choose. "
        f"If it is meant, bring the rest into line: {restate_command(review.index)}. If it is a mistake, take it back: "
        f'indexctl withdraw --index {review.index} --asof {dates.reference}{special} --reason "…"'
    ]


def differences(review: Review, stored: StoredReview) -> list[Difference]:
    """In the dates, weights and index shares, or else in the files themselves."""
    if stored.altered:
        return [Difference("file", name, "missing, or changed since it was published") for name in stored.altered]
    weights = weights_frame(review)
    if not (stored.manifest.get("would_be", stored.manifest["status"]) == review.status == "final"):
        weights = weights.drop("index_shares", "close")
    found = compare_weights(stored.weights, weights, SAME_WITHIN)
    if found and stored.path.is_dir():  # a cluster's worker cannot see the folder
        found = with_deciding_steps(found, stored.record(), review.targets.record)
    elif not found and (stored.composition.tranche != review.composition.tranche).any():
        found = [Difference("file", "constituents.csv", "the same securities are in other tranches")]
    elif not found and stored.composition.reserves != review.composition.reserves:
        found = [Difference("file", MANIFEST, "the reserves are others")]
    found = found or compare_memories(stored.memory, review.composition.memory)
    return [*compare_dates(stored.manifest, manifest(review)), *found]


def turnover_difference(review: Review, stored: StoredReview) -> list[Difference]:
    """With the same weights, a review's changes are still out of date if the holdings before it were others."""
    old, new = stored.manifest["turnover"], review.turnover
    if new is None or (old is not None and abs(old - new) <= TOLERANCE):
        return []
    return [Difference("file", "changes.csv", f"turnover {old} → {new}")]
