"""Deciding what a run of days changes in an output folder: new lines, kept days, or a restatement."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Any, Literal, NamedTuple

from indexctl.calculation.day import Day
from indexctl.calculation.feed import Feed
from indexctl.calculation.series import Series
from indexctl.errors import OutputError, UsageError
from indexctl.lifecycle.history import History
from indexctl.market.calendar import ONE_DAY
from indexctl.publish.commit import Changes, Decision
from indexctl.publish.compare import summary
from indexctl.publish.contents import with_contents
from indexctl.publish.corrections import Correction, as_known, compare_tables, stale_shares
from indexctl.publish.day_policy import plan_daily_files, plan_states
from indexctl.publish.derived_policy import DerivedDays
from indexctl.publish.encoding import Csv, digest, encode
from indexctl.publish.intent import RESTATE, Intent
from indexctl.publish.level_files import (
    DAILY,
    DERIVED,
    DERIVED_STATE,
    EVENTS,
    KEPT,
    LEVELS,
    LEVELS_MANIFEST,
    header_of,
    levels_table,
    split_after,
    with_manifest,
)
from indexctl.publish.policy import StaleError
from indexctl.publish.published import Published
from indexctl.publish.store import parse_levels

LEVEL_NOTES = ("restatements", "accepted", "kept", "reviews", "daily")  # what levels.json carries from run to run


@dataclass(frozen=True)
class Replayed:
    """An index's days from where its history starts, as the data give them now."""

    feed: Feed
    history: History
    days: Sequence[Day]
    last: date

    @property
    def after(self) -> date:
        """The day of the saved state that it goes on from."""
        return self.history.start.day if self.history.start else date.min

    @property
    def first_published(self) -> date:
        """Levels before the base date depend on later prices, so only a backtest may show them."""
        base_date = self.feed.methodology.versions[0].spec.calculation.base_date
        return base_date if base_date and not self.history.adopted else date.min

    @cached_property
    def live_days(self) -> list[Day]:
        return [day for day in self.days if day.state.holdings and day.state.day >= self.first_published]


class Settled(NamedTuple):
    """What was done about the differences between the data and the published days."""

    outcome: Literal["agree", "kept", "restated"]
    correction: Correction


def require_unedited(published: Published, intent: Intent) -> None:
    """New lines are added to levels.csv as it stands, so it must stand as it was published."""
    if LEVELS in published.tables and LEVELS not in published.intact_tables and not intent.restate:
        path = published.path / LEVELS
        parse_levels(published.tables[LEVELS], path)
        raise OutputError(
            f"{path} is not as it was published: it has been edited, perhaps by a spreadsheet. Nothing was changed. "
            f"To rebuild it and keep the edited copy: indexctl levels --index {path.parent.name} "
            f"--asof {published.last_day} {RESTATE}"
        )


def plan_days(
    replayed: Replayed,
    published: Published,
    intent: Intent,
    changes: Changes,
    file_every_day: bool = True,
    accepted: Mapping[str, Any] | None = None,
) -> Settled:
    """Check replayed days against what is published, and add to `changes` what is new.

    `accepted` describes a held day that is now among them.
    """
    feed, days, published_to = replayed.feed, replayed.live_days, published.last_day
    notes = {name: published.levels_manifest[name] for name in LEVEL_NOTES if name in published.levels_manifest}
    notes.setdefault("restatements", [])
    if accepted:
        notes["accepted"] = [*notes.get("accepted", []), accepted]
    fresh = _tables(replayed, published)
    derived = DerivedDays(feed, published, fresh[LEVELS], replayed.after, replayed.last)
    settled, tables, refile_from = _Reconciliation(replayed, published, intent, changes, notes, derived).settle(fresh)

    is_latest = replayed.last >= (published_to or replayed.last)
    # A kept day's files are published history too, so they do not follow the corrected data.
    is_last_kept = bool(notes.get("kept")) and notes["kept"][-1]["to"] >= str(replayed.last)
    filed = plan_daily_files(
        days, feed, published, refile_from, is_latest and not is_last_kept, file_every_day, changes
    )
    if is_latest and (days or published_to):
        listed = with_contents(notes, published, replayed.history, filed, replayed.last, feed.calendar)
        has_news = "reviews" in notes and listed != notes
        if tables != published.intact_tables or settled.outcome != "agree" or refile_from != date.max or has_news:
            changes.write |= with_manifest(tables, feed.methodology, feed.market, listed)
    if is_latest and days:
        plan_states(days, feed, replayed.history, published, filed, settled.outcome != "agree", changes)
    return settled


def _tables(replayed: Replayed, published: Published) -> dict[str, bytes]:
    """levels.csv and events.csv: the published lines up to where the replay starts, and then its own."""
    series = Series(replayed.feed.market, replayed.first_published)
    for day in replayed.days:
        series.add(day)
    tables = encode({LEVELS: levels_table(replayed.feed.methodology, series.levels()), EVENTS: Csv(series.ledger())})
    earlier = {}
    if replayed.history.start:
        for name in tables:
            if name not in published.intact_tables:
                raise OutputError(
                    f"{published.path / name} is missing or has been edited, and the prices no longer reach back far "
                    "enough to rebuild it. Restore it from a backup, or put the earlier prices back."
                )
            earlier[name], _ = split_after(published.intact_tables[name], replayed.after)
    elif published.adoption:
        earlier[LEVELS] = published.adoption.earlier_levels
    for name, lines in earlier.items():
        tables[name] = lines + tables[name].removeprefix(header_of(tables[name]))
    return tables


@dataclass
class _Reconciliation:
    """Joins the published tables and the fresh ones. It adds to `changes`, and to the manifest's `notes`."""

    replayed: Replayed
    published: Published
    intent: Intent
    changes: Changes
    notes: dict[str, Any]
    derived: DerivedDays

    def settle(self, fresh: dict[str, bytes]) -> tuple[Settled, dict[str, bytes], date]:
        """The outcome, the tables to publish, and the day from which daily files must be written again."""
        replayed, published, intent = self.replayed, self.published, self.intent
        rules = replayed.feed.methodology.on(replayed.last).spec.calculation
        shares = stale_shares(replayed.days, published, rules.index_shares == "one each")
        old, lost = self._restored(fresh)
        until = min(replayed.last, published.last_day or date.min)
        against_published = Correction()
        if published.last_day and not lost:
            against_published = compare_tables(old, fresh, published, replayed.after, until)
        is_edited = LEVELS in published.tables and LEVELS not in published.intact_tables
        derived = self.derived
        if (
            lost
            or derived.is_lost
            or (intent.restate and (against_published or derived.against_published or is_edited))
        ):
            return self._restate(old, fresh, against_published, lost)

        news = against_published
        if news and KEPT[LEVELS] in old:
            known = {name: as_known(old, name) for name in (LEVELS, EVENTS)}
            news = compare_tables(known, fresh, published, replayed.after, until)
        if not intent.restate:  # which replaces only levels, and leaves it to the next run to name a stale review
            news |= shares
        of_index, news = news, news | derived.news
        if not news:
            return Settled("agree", shares), self._extended(old, fresh), date.max
        size, threshold = (
            max(news.size, against_published.size, derived.against_published.size),
            rules.restatement_threshold,
        )
        if not (intent.keep or (threshold is not None and size < threshold)):
            raise StaleError(self._describe(news))
        self._keep(old, fresh, news, size, of_index.first if of_index else date.max)
        return Settled("kept", news), self._extended(old, fresh), date.max

    def _restored(self, fresh: Mapping[str, bytes]) -> tuple[dict[str, bytes], list[str]]:
        """The published tables, and the names of those that are lost and that the data no longer give."""
        old, lost, last_day = dict(self.published.intact_tables), [], self.published.last_day
        listed = self.published.levels_manifest.get("files", {})
        for name in (LEVELS, EVENTS):
            if name not in old:
                old[name], _ = split_after(fresh[name], last_day or date.min)
                if last_day and listed.get(name, digest(old[name])) != digest(old[name]):
                    lost.append(name)
        return old, lost

    def _extended(self, old: dict[str, bytes], fresh: Mapping[str, bytes]) -> dict[str, bytes]:
        """Published lines stay as they are, to the last digit. Only the last evening can still gain a review."""
        published_to = self.published.last_day
        if published_to is None:
            return {**fresh, **self.derived.fresh}
        tables = old | {name: old[name] + split_after(fresh[name], published_to)[1] for name in (LEVELS, EVENTS)}
        if self.replayed.after < published_to <= self.replayed.last:
            evening = _evening(fresh[EVENTS], published_to)
            if evening != _evening(as_known(old, EVENTS), published_to):
                settled, _ = split_after(old[EVENTS], published_to, at_the_close=True)
                tables[EVENTS] = settled + evening + split_after(fresh[EVENTS], published_to)[1]
                if KEPT[EVENTS] in old and str(published_to).encode() in old[KEPT[LEVELS]]:
                    tables[KEPT[EVENTS]] = split_after(old[KEPT[EVENTS]], published_to, at_the_close=True)[0] + evening
        return tables | self.derived.extended()

    def _describe(self, news: Correction) -> str:
        kinds = {each.kind for each in news.differences}
        what, name = ("levels", LEVELS) if "level" in kinds else ("events", EVENTS)
        if "derived" in kinds and not kinds & {"level", "event"}:
            what, name = "derived levels", DERIVED
        where = f"{what} than those published in {self.published.path / name}"
        if kinds == {"shares"}:
            where = f"index shares than those published in {self.published.path}"
        # The reviews come first, since levels alone would not mend them.
        ordered = sorted(news.differences, key=lambda each: each.kind != "shares")
        return f"The data now give other {where}: {summary(ordered)}"

    def _require_every_day(self, doing: str) -> date:
        last_day = self.published.last_day or self.replayed.last
        if self.replayed.last < last_day:
            raise UsageError(f"{doing} must cover every published day. Use --asof {last_day} or later.")
        return last_day

    def _keep(
        self, old: dict[str, bytes], fresh: Mapping[str, bytes], news: Correction, size: float, since: date
    ) -> None:
        """Leave the published days, and note beside them what the data give now, for later runs to check against.

        `since` is the first day on which the index itself differs, and not only a derived series.
        """
        if not self.intent.keep and self.replayed.last < (self.published.last_day or date.min):
            return  # a look at an earlier day settles nothing
        last_day = self._require_every_day("Keeping a correction")
        for name in (LEVELS, EVENTS):
            earlier, _ = split_after(old.get(KEPT[name], header_of(fresh[name])), since - ONE_DAY)
            published_days, _ = split_after(fresh[name], self.published.last_day or date.min)
            old[KEPT[name]] = earlier + split_after(published_days, since - ONE_DAY)[1]
        later = [name for name, stored in self.published.reviews.items() if stored.order.reference >= since]
        entry = {
            "reason": self.intent.reason if self.intent.keep else "under the methodology's restatement_threshold",
            "from": str(news.first),
            "to": str(self.published.last_day or news.first),
            "largest_change_bp": round(min(size, 1e6) * 10_000, 6),
            "reviews": sorted({*news.stale_reviews, *later}),
        }
        self.notes["kept"] = [*self.notes.get("kept", []), entry]
        if self.intent.keep:
            self.changes.decisions.append(Decision("keep", f"levels of {news.first} to {last_day}", (LEVELS_MANIFEST,)))

    def _restate(
        self, old: Mapping[str, bytes], fresh: dict[str, bytes], correction: Correction, lost: Sequence[str]
    ) -> tuple[Settled, dict[str, bytes], date]:
        """Replace the published days, kept ones too, from the first that differs. The old version is set aside."""
        published, changes = self.published, self.changes
        if not self.intent.restate:
            asof = max(self.replayed.last, published.last_day or date.min)
            path = published.path / (lost[0] if lost else DERIVED)
            raise OutputError(
                f"{path} is missing or has been edited, and the data now give other figures than "
                f"it held. Restore it from a backup, or replace it: "
                f"indexctl levels --index {published.path.name} --asof {asof} {RESTATE}"
            )
        last_day = self._require_every_day("A restatement")
        first = correction.first if correction else last_day + ONE_DAY
        if lost:
            first = date.fromisoformat(published.levels_manifest["first_date"])
        # The day before the first difference holds its opening file.
        refile_from = self.replayed.feed.calendar.shift(first, -1) if correction or lost else date.max
        correction |= self.derived.against_published  # no daily file holds a derived series
        if correction:
            first = min(first, correction.first)
        kept = published.claim_superseded("levels")
        folders = [f"{DAILY}/{day}" for day in published.days if day >= str(refile_from)]
        changes.copy |= {name: f"{kept}/{name}" for name in (*published.tables, LEVELS_MANIFEST, *folders)}
        changes.remove += folders
        since = str(min(first, last_day))
        self.notes["restatements"] = [
            *self.notes["restatements"],
            {"reason": self.intent.reason, "from": since, "superseded": kept},
        ]
        changes.decisions.append(Decision("restate", f"levels from {since}", (LEVELS_MANIFEST,), kept))

        # Only days that were kept before the prices' reach, and so were not replayed, stay kept.
        still_kept = [each for each in self.notes.pop("kept", []) if each["from"] <= str(self.replayed.after)]
        tables = fresh | self.derived.fresh
        changes.remove += (name for name in (DERIVED, DERIVED_STATE) if name in published.tables.keys() - tables)
        if still_kept and KEPT[LEVELS] in old and KEPT[EVENTS] in old:
            self.notes["kept"] = [each | {"to": min(each["to"], str(self.replayed.after))} for each in still_kept]
            tables |= {name: split_after(old[name], self.replayed.after)[0] for name in KEPT.values()}
        else:
            changes.remove += KEPT.values()
        return Settled("restated", correction), tables, refile_from


def _evening(ledger: bytes, day: date) -> bytes:
    until_then, _ = split_after(ledger, day)
    return split_after(until_then, day, at_the_close=True)[1]
