"""A finished review, with its changes against the one before."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from typing import NamedTuple

import numpy as np

from indexctl.market.arrays import Floats, Ints, Mask, Texts
from indexctl.market.overrides import Override
from indexctl.market.traits import Traits
from indexctl.methodology.rules import Rules
from indexctl.methodology.schedule import ReviewDates
from indexctl.review.composition import Composition
from indexctl.review.engine import Targets
from indexctl.review.narration import line


@dataclass(frozen=True)
class Incumbents:
    """What the index holds at a review's reference date, and the review before. Those that have left weigh nothing."""

    review: Composition
    ids: Texts
    tickers: Texts
    weight: Floats
    is_held: Mask
    rows: Ints  # in this review's universe, or -1
    exits: Mapping[str, str] = field(default_factory=dict)  # by id, why it left between the reviews
    day: date | None = None  # of the weights; a bare list has none

    def in_universe(self, size: int) -> Mask:
        """For each security of the universe, whether it is held."""
        held = np.zeros(size, bool)
        held[self.rows[self.is_held & (self.rows >= 0)]] = True
        return held

    def weight_in_universe(self, size: int) -> Floats:
        """For each security of the universe, its weight in the holdings, or 0."""
        weight, known = np.zeros(size), self.rows >= 0
        weight[self.rows[known]] = self.weight[known]
        return weight


class Backdrop(NamedTuple):
    """What a report shows beside a review's own result. Arrays run over the universe."""

    traits: Traits
    parent_weights: Mapping[str, Floats]  # NaN for a security that is no member


class SectorWeight(NamedTuple):
    """A sector's weight before and after a review."""

    sector: str
    before: float
    after: float


class Change(NamedTuple):
    """A security's weight before and after a review, and the reason."""

    id: str
    ticker: str
    name: str
    change: str
    old_weight: float
    new_weight: float
    reason: str


@dataclass(frozen=True)
class Review:
    """One index's review: the targets, their index shares, and what they change of the holdings."""

    rules: Rules
    dates: ReviewDates
    targets: Targets
    composition: Composition
    # Over the constituents: shares at the weighting date's closes or, until then, at the reference date's.
    index_shares: Floats
    close: Floats
    currency: Texts
    sector: Texts
    country: Texts
    previous: Incumbents | None
    parents: Mapping[str, str]  # the fingerprint of each computed parent
    overrides: Sequence[Override]
    fictional: bool
    warnings: list[str]
    findings: list[str] = field(default_factory=list)  # of the data checks, about constituents
    backdrop: Backdrop | None = None  # only where a report may be written

    @property
    def index(self) -> str:
        return self.rules.index

    @property
    def status(self) -> str:
        return "indicative" if self.composition.index_shares is None else "final"

    @cached_property
    def rows(self) -> Ints:
        """The constituents' rows in the record."""
        return np.flatnonzero(self.targets.selected)

    @cached_property
    def by_weight(self) -> Ints:
        return np.argsort(-self.composition.weight.round(12), kind="stable")

    @cached_property
    def is_added(self) -> list[bool]:
        """For each constituent, whether it is no incumbent."""
        if self.previous is None:
            return [True] * len(self.rows)
        is_added: list[bool] = (~self.previous.in_universe(len(self.targets.selected))[self.rows]).tolist()
        return is_added

    @cached_property
    def old_weight(self) -> Floats:
        """Over the universe."""
        size = len(self.targets.selected)
        return self.previous.weight_in_universe(size) if self.previous else np.zeros(size)

    @cached_property
    def turnover(self) -> float | None:
        """One way: what must be bought, as a share of the index."""
        if self.previous is None:
            return None
        return round(float(np.maximum(self.composition.weight - self.old_weight[self.rows], 0).sum()), 12)

    @cached_property
    def deciding_steps(self) -> Ints:
        return self.targets.record.deciding_steps()

    def reason(self, row: int) -> str:
        record = self.targets.record
        return str(line(record, record.steps[self.deciding_steps[row]], row))

    @cached_property
    def added(self) -> list[Change]:
        columns, order = self.targets.record.columns, self.by_weight.tolist()
        return [
            Change(
                id=columns["id"][row],
                ticker=columns["ticker"][row],
                name=columns["name"][row],
                change="added",
                old_weight=float(self.old_weight[row]),
                new_weight=float(self.targets.weight[row]),
                reason=self.reason(row),
            )
            for row in (self.rows[at] for at in order if self.is_added[at])
        ]

    @cached_property
    def leavers(self) -> list[int]:
        """The places, among the previous holdings, of those that are not selected."""
        rows = self.previous.rows if self.previous else np.empty(0, np.int64)
        places: list[int] = np.flatnonzero((rows < 0) | ~self.targets.selected[rows]).tolist()
        return places

    @cached_property
    def removed(self) -> list[Change]:
        if (before := self.previous) is None:
            return []
        changes = []
        for at in self.leavers:
            row, security = before.rows[at], before.ids[at]
            name = self.targets.record.columns["name"][row] if row >= 0 else ""
            reason = before.exits.get(security) or (
                self.reason(row) if row >= 0 else "not in the universe: it has no recent close"
            )
            changes.append(Change(security, before.tickers[at], name, "removed", float(before.weight[at]), 0.0, reason))
        return sorted(changes, key=lambda change: (-round(change.old_weight, 12), change.id))

    def sector_weights(self) -> list[SectorWeight]:
        """Each sector with its weight before and after, the largest first."""
        before: dict[str, float] = {}
        after: dict[str, float] = {}
        for sector, weight in zip(
            self.targets.sector[self.rows].tolist(), self.composition.weight.tolist(), strict=True
        ):
            after[sector] = after.get(sector, 0) + weight
        if self.previous:
            for row, weight in zip(self.previous.rows.tolist(), self.previous.weight.tolist(), strict=True):
                if weight:
                    sector = self.targets.sector[row] if row >= 0 else ""
                    before[sector] = before.get(sector, 0) + weight
        rows = [
            SectorWeight(name or "No sector", before.get(name, 0.0), after.get(name, 0.0)) for name in before | after
        ]
        return sorted(rows, key=lambda row: (-round(row.after, 10), row.sector))
