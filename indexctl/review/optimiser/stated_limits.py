"""From the limits that a methodology states to the solver's, which are arrays of numbers."""

from dataclasses import replace

import numpy as np

from indexctl.market.arrays import Floats, Mask
from indexctl.methodology.limits import Limit as Stated
from indexctl.review.groups import Groups
from indexctl.review.optimiser.problem import (
    AverageLimit,
    GroupLimit,
    Limit,
    SecurityLimit,
    TrackingErrorLimit,
    TurnoverLimit,
)
from indexctl.review.optimiser.risk import RiskModel
from indexctl.review.ranking import rounded
from indexctl.review.state import ReviewState


class LimitBuilder:
    """Builds limits over the securities in play, which are the `eligible` ones and the rest of the benchmark."""

    def __init__(self, state: ReviewState, eligible: Mask, risk: RiskModel | None) -> None:
        self._state, self._eligible, self._risk = state, eligible, risk
        self._pool = state.in_play
        self._benchmark = state.benchmark_weight[self._pool]

    def build(self, stated: Stated) -> Limit | None:
        """A limit with its ladder. There is none for turnover at a launch, nor for the least holding."""
        if stated.least_holding is not None:
            return None
        if stated.turnover is not None and self._state.context.current_weight is None:
            return None
        slacks = [0.0]
        if stated.relax:
            slacks += [rung * self._state.rules.number(stated.relax.by) for rung in range(1, stated.relax.times + 1)]
        written, *ladder = self._rungs(stated, slacks)
        return replace(written, ladder=tuple(ladder))

    def _rungs(self, stated: Stated, slacks: list[float]) -> list[Limit]:
        """The limit, loosened by each of `slacks` in turn."""
        name, state = stated.name, self._state
        if stated.turnover is not None:
            assert state.context.current_weight is not None
            current, most = state.context.current_weight[self._pool], self.one_figure(stated, stated.turnover)
            return [TurnoverLimit(name, current, most + slack) for slack in slacks]
        if stated.tracking_error is not None:
            assert self._risk is not None
            most = self.one_figure(stated, stated.tracking_error)
            return [TrackingErrorLimit(name, self._risk, self._benchmark, most + slack) for slack in slacks]
        if stated.average is not None:
            return self._on_average(stated, stated.average, slacks)
        if stated.group:
            return self._on_groups(stated, slacks)
        return self._on_securities(stated, slacks)

    def _on_securities(self, stated: Stated, slacks: list[float]) -> list[Limit]:
        applies = self._eligible & ~self._exempt(stated)
        lowest, highest = (self._bound(stated, amount, applies)[self._pool] for amount in (stated.min, stated.max))
        return [
            SecurityLimit(stated.name, *_absolute(stated, lowest - slack, highest + slack, self._benchmark))
            for slack in slacks
        ]

    def _on_groups(self, stated: Stated, slacks: list[float]) -> list[Limit]:
        groups, exempt = Groups(self._state, stated.group), self._exempt(stated)
        self._one_each(stated, stated.unless, exempt.astype(float), groups)
        lowest, highest = (
            self._one_each(stated, amount, self._bound(stated, amount, self._pool & ~exempt), groups)
            for amount in (stated.min, stated.max)
        )
        labels, totals = tuple(map(groups.name, range(groups.count))), groups.totals(self._state.benchmark_weight)
        return [
            GroupLimit(stated.name, labels, groups.codes, *_absolute(stated, lowest - slack, highest + slack, totals))
            for slack in slacks
        ]

    def _on_average(self, stated: Stated, formula: str, slacks: list[float]) -> list[Limit]:
        needed = self._pool if stated.relative else self._eligible
        values = np.nan_to_num(self.known(formula, needed, f"the limit '{stated.name}'")[self._pool])
        in_benchmark = np.array([(values * self._benchmark).sum()])
        if stated.relative == "ratio" and not in_benchmark[0] > 0:
            raise self._state.unmet(
                f"'{stated.name}' is a ratio to the benchmark's average of `{formula}`, which is {in_benchmark[0]:g} "
                'and must be above zero. Use relative = "difference".'
            )
        lowest, highest = (np.array([self.one_figure(stated, amount)]) for amount in (stated.min, stated.max))
        bounds = (_absolute(stated, lowest - slack, highest + slack, in_benchmark) for slack in slacks)
        return [AverageLimit(stated.name, values, lower.item(), upper.item()) for lower, upper in bounds]

    def known(self, formula: float | str, among: Mask, purpose: str) -> Floats:
        """A formula's values as numbers, which none of `among` may lack."""
        node = self._state.rules.formula(formula)
        values = self._state.value(node).astype(float)
        if (lacking := among & np.isnan(values)).any():
            raise self._state.unmet(
                f"{purpose} needs `{node.text}`, which is missing for {self._state.named(lacking)}. "
                f"Add their data, or give them a value with first_of({node.text}, …)."
            )
        return values

    def one_figure(self, stated: Stated, amount: float | str | None) -> float:
        """An amount that is the same for the whole index; NaN if it is not stated."""
        if amount is None:
            return np.nan
        values = self._bound(stated, amount, self._pool)[self._pool]
        if (rounded(values) != rounded(values[:1])).any():
            raise self._state.unmet(
                f"in the limit '{stated.name}', `{amount}` must be one number for the whole index, but varies. "
                "Use a figure such as sum(benchmark_weight * …)."
            )
        return float(values[0])

    def _exempt(self, stated: Stated) -> Mask:
        if stated.unless is None:
            return np.zeros(self._state.size, bool)
        return self._state.value(self._state.rules.formula(stated.unless))

    def _bound(self, stated: Stated, amount: float | str | None, applies: Mask) -> Floats:
        """`min` or `max` over the universe; NaN where there is no such bound."""
        if amount is None:
            return np.full(self._state.size, np.nan)
        return np.where(applies, self.known(amount, applies, f"the limit '{stated.name}'"), np.nan)

    def _one_each(self, stated: Stated, formula: float | str | None, values: Floats, groups: Groups) -> Floats:
        """Each group's value, which must be the same throughout the group."""
        own, first = rounded(values[groups.members]), rounded(values[groups.first])[groups.codes]
        if (differs := (own != first) & ~np.isnan(own)).any():
            raise self._state.unmet(
                f"in the limit '{stated.name}', `{formula}` must be the same throughout each {groups.noun}, but varies "
                f"inside {groups.name(groups.codes[differs][0])}. Use a figure of the group, such as sum(…, within=…)."
            )
        return values[groups.first]


def _absolute(stated: Stated, lowest: Floats, highest: Floats, benchmark: Floats) -> tuple[Floats, Floats]:
    """Floors and caps in the limit's own terms, from bounds that may be relative. An absent one is infinite."""
    if stated.relative == "difference":
        lowest, highest = benchmark + lowest, benchmark + highest
    elif stated.relative == "ratio":
        lowest, highest = benchmark * lowest, benchmark * highest
    return np.where(np.isnan(lowest), -np.inf, lowest), np.where(np.isnan(highest), np.inf, highest)
