"""Groups of securities, for the steps that weigh or limit each group as one."""

from collections.abc import Sequence

import numpy as np

from indexctl.market.arrays import Floats, Ints, Values
from indexctl.methodology.nodes import Node
from indexctl.review.ranking import rounded
from indexctl.review.record import LimitLog
from indexctl.review.state import ReviewState
from indexctl.words import percent


class Groups:
    """The securities in play, in the groups that some formulas make. With no formula, each is a group of its own.

    `members` are their places in the universe, and `codes` their groups, numbered from 0 without gaps.
    """

    def __init__(self, state: ReviewState, formulas: Sequence[str]) -> None:
        self._state, self.members = state, np.flatnonzero(state.in_play)
        groups, self.shown = state.grouped_by(formulas)
        codes = groups[self.members] if formulas else self.members
        _, first, self.codes = np.unique(codes, return_index=True, return_inverse=True)
        self.first: Ints = self.members[first]  # a security of each group
        self.count = len(first)
        self.noun = " and ".join(shown.label for shown in self.shown) or "security"

    def totals(self, weight: Floats) -> Floats:
        return np.bincount(self.codes, np.nan_to_num(weight[self.members])).astype(float)

    def spread(self, values: Values) -> Floats:
        """Give each security its group's value."""
        result = np.full(self._state.size, np.nan)
        result[self.members] = values[self.codes]
        return result

    def rescaled(self, weight: Floats, before: Floats, after: Floats) -> Floats:
        """Take each group from one total to another, keeping the proportions inside it."""
        return weight / self.spread(before) * self.spread(after)

    def one_each(self, node: Node, purpose: str, or_zero: bool = False) -> Floats:
        """A formula's value for each group. It must be positive, and the same throughout the group."""
        state = self._state
        values = state.positive(node, purpose, state.in_play & (state.value(node) != 0) if or_zero else None)
        if node.is_constant:
            return values[self.first]
        differs = rounded(values[self.members]) != rounded(values[self.first])[self.codes]
        if differs.any():
            name = self.name(self.codes[differs][0])
            raise self._state.unmet(
                f"`{node.text}` must be one number for each {self.noun} {purpose}, but varies inside {name}. "
                "Use a figure of the whole group, such as sum(…, within=…)."
            )
        return values[self.first]

    def name(self, group: int) -> str:
        state, security = self._state, int(self.first[group])
        return state.group_name(self.shown, security) if self.shown else str(state.tickers[security])

    def describe_limit(self, group: int, limits: Floats, kind: str = "limit") -> str:
        return f"the {percent(limits[group])} {kind} on " + (self.name(group) if self.shown else "its own weight")

    def measure_at_end(self, limits: Floats, *, is_floor: bool = False, note: str = "") -> None:
        """Have the final weights measured against these limits. A `note` follows the rule's words."""
        step, final = self._state.log.name, self._state.final
        size = percent(limits[0]) if np.all(limits == limits[0]) else "its own limit"
        rule = f"Each {self.noun} {'at least' if is_floor else 'at most'} {size}{note}"

        def measure(weight: Floats) -> LimitLog:
            totals = self.totals(weight)
            at = int(np.argmin(np.round(totals - limits if is_floor else limits - totals, 12)))
            return LimitLog(step, rule, self.name(at), float(limits[at]), float(totals[at]), final, is_floor)

        self._state.limits.append(measure)
