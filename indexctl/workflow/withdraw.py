"""Taking back a review, and ending an index. Neither deletes anything."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from pathlib import Path

from indexctl.errors import MethodologyError, OutputError, UsageError
from indexctl.methodology.load import Loader
from indexctl.methodology.source import Finder
from indexctl.publish.audit import publish
from indexctl.publish.commit import Changes, Decision
from indexctl.publish.encoding import FORMAT_VERSION, to_json
from indexctl.publish.intent import Intent, restate_command
from indexctl.publish.level_files import EVENTS, LEVELS_MANIFEST
from indexctl.publish.published import Published, until_not_overtaken
from indexctl.publish.review_files import MANIFEST
from indexctl.publish.store import HELD, RETIRED, StoredReview, index_folders, reviews_with_parent
from indexctl.words import listed


@dataclass(frozen=True)
class Withdrawn:
    """A review that was taken back, where its files are now, and what is left to do."""

    index: str
    review: str
    kept_in: Path
    notes: list[str]


def withdraw(index: str, asof: date | None, special: bool, out: Path, intent: Intent, dry_run: bool) -> Withdrawn:
    """Move the latest review up to a day, held or published, to superseded/."""

    def attempt(read: Callable[[str], Published]) -> Withdrawn:
        published, changes = _live(read, index), Changes()
        stored = _chosen(published, asof, special)
        name, is_held = stored.path.name, stored.path.parent.name == HELD
        folder = f"{HELD}/{name}" if is_held else name
        notes = [] if is_held else _consequences(published, stored)
        if not stored.dates.special and name >= min(published.reviews, default=name):
            notes.append(
                "It is on the schedule, so the next run makes it afresh, from the data and rules as they are then."
            )
        kept = published.set_aside(folder, f"{name}.withdrawn", changes)
        listed_reviews = published.levels_manifest.get("reviews", ())
        if not is_held and name in listed_reviews:
            rest = [each for each in listed_reviews if each != name]
            changes.write[LEVELS_MANIFEST] = to_json(published.levels_manifest | {"reviews": rest})
        changes.decisions.append(Decision("withdraw", f"review of {name}", (f"{folder}/{MANIFEST}",), kept))
        if not dry_run:
            publish(published, changes, intent)
        return Withdrawn(published.path.name, name, published.path / kept, notes)

    return until_not_overtaken(out, attempt)


def _live(read: Callable[[str], Published], index: str) -> Published:
    """Its methodology is not needed, and may be gone."""
    published = read(Path(index).name.removesuffix(".toml"))
    if not (published.reviews or published.held or published.adoption or published.last_day):
        raise UsageError(f"{published.path} holds no index. Check --index and --out.")
    published.require_live()
    return published


def _chosen(published: Published, asof: date | None, special: bool) -> StoredReview:
    """A held version comes before the published one of its date."""
    everything = [*published.reviews.values(), *published.held.values()]
    wanted = [each for each in everything if each.order.reference <= (asof or date.max)]
    if special:
        wanted = [each for each in wanted if each.order.special]
    if not wanted:
        kind = "special rebalance" if special else "review"
        raise UsageError(
            f"{published.path} holds no {kind} up to {asof or 'now'}. "
            f"It has: {listed(each.path.name for each in everything) or 'none'}."
        )
    return max(reversed(wanted), key=lambda each: each.order)


def _consequences(published: Published, stored: StoredReview) -> list[str]:
    """Raise if a scheduled review is part of the index's history. Returns what is left to do."""
    name, index, last_day = stored.path.name, published.path.name, published.last_day
    if "reviews" in published.levels_manifest:
        is_in_levels = name in published.levels_manifest["reviews"]
    else:
        is_in_levels = f"\n{stored.dates.effective},close,".encode() in published.tables.get(EVENTS, b"")
    has_counted = is_in_levels and last_day is not None and stored.dates.effective < last_day
    is_launch = (
        is_in_levels and stored.manifest["launch"] and last_day is not None and stored.dates.effective <= last_day
    )
    followers = [each for each, later in published.reviews.items() if later.manifest.get("previous_review") == name]
    if is_launch or (not stored.dates.special and (has_counted or followers)):
        why = f"the review of {followers[0]} builds on it" if followers else f"levels to {last_day} rest on it"
        raise OutputError(
            f"The review of {name} cannot be withdrawn: {why}. Nothing was changed. "
            f"Correct its data or add an override, and replace it with: {restate_command(index)}"
        )
    children = [] if stored.altered else reviews_with_parent(published.path.parent, stored.composition.fingerprint)
    children = [each for each in children if each.partition("/")[2] >= name[:10]]
    if has_counted or followers:
        return [f"What is published after it still rests on it. Bring that into line with: {restate_command(index)}"]
    notes = (
        [f"These reviews of other indexes were made from it; withdraw them too: {listed(children)}."]
        if children
        else []
    )
    if is_in_levels:
        notes.append(f"The opening and pro-forma files of {last_day} still show it, until the next run renews them.")
    return notes


def retire(index: str, out: Path, intent: Intent) -> Published:
    """Mark an index as ended. Its files stay, and no command adds to them."""

    def attempt(read: Callable[[str], Published]) -> Published:
        published, finder = _live(read, index), Finder()
        name = published.path.name
        for other in index_folders(out):
            with suppress(MethodologyError):  # one whose methodology is gone or broken is not running
                parents = Loader(finder=finder).load(other.name).ancestors()
                if any(parent.index == name for parent in parents) and not read(other.name).retirement:
                    raise OutputError(f"{other.name} is built on {name}, and still runs. Retire it first.")
        described = {"format_version": FORMAT_VERSION, "index": name, "last_date": published.last_day}
        changes = Changes(write={RETIRED: to_json(described | {"reason": intent.reason})})
        changes.decisions.append(Decision("retire", "the index", (LEVELS_MANIFEST, RETIRED)))
        publish(published, changes, intent)
        return published

    return until_not_overtaken(out, attempt)
