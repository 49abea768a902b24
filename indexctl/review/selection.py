"""The steps that choose securities: define, keep, select and tranches."""

from collections.abc import Mapping

import numpy as np

from indexctl.market.arrays import Floats, Ints, Mask, Values
from indexctl.methodology.model import Buffer, NamedFormula, Select, TopUp, Tranches
from indexctl.review.ranking import group_counts, group_sums, in_order, places, rounded, run_starts
from indexctl.review.record import Outcome, Shown
from indexctl.review.state import RESERVED, State
from indexctl.words import plural


def define(state: State, fields: Mapping[str, NamedFormula]) -> None:
    for name, named in fields.items():
        node = state.rules.definitions[name]
        state.defined[name] = state.value(node)
        column = state.log.column(f"saw_{name}") if name in state.record.columns or name in RESERVED else name
        state.record.columns[column] = state.defined[name]
        state.log.values.append(Shown(column, named.label or name.replace("_", " "), named.unit or node.unit))
    state.finish(state.everyone(Outcome.PASSED))


def keep(state: State, condition: str) -> None:
    met, lacks_value = state.condition(condition)
    outcomes = state.everyone(Outcome.PASSED)
    outcomes[state.in_play & ~met] = Outcome.FAILED
    outcomes[state.in_play & lacks_value] = Outcome.MISSING
    state.finish(outcomes)


def select(state: State, rule: Select) -> None:
    groups, state.log.groups = state.grouped_by(rule.within)
    competing, outcomes = state.in_play, state.everyone(Outcome.NOT_COMPETING)
    if rule.among:
        met, lacks_value = state.condition(rule.among)
        competing = competing & met
        outcomes[state.in_play & lacks_value] = Outcome.MISSING
    outcomes[competing] = Outcome.PASSED
    if any(size is not None for size in (rule.count, rule.places, rule.fraction, rule.drop_last, rule.cumulative)):
        ordered = state.ordered(rule.by, groups, competing)
        line = _Line(state, rule, ordered, groups, competing)
        first, last = line.bounds()
        outcomes[competing & ((line.place < first) | (line.place > last))] = Outcome.FAILED
        for name, values in (("place", line.place), ("of", line.count), ("first", first), ("last", last)):
            state.put(name, np.where(competing, values, np.nan))
        if rule.buffer:
            _apply_buffer(state, rule.buffer, line, outcomes)
    if rule.top_up:
        _top_up(state, rule, rule.top_up, groups, outcomes)
    _note_shortfall(state, rule, groups, outcomes)
    state.finish(outcomes)


class _Line:
    """The competing securities in order, and the places at which a rule cuts them."""

    def __init__(self, state: State, rule: Select, ordered: Ints, groups: Ints, competing: Mask) -> None:
        self._state, self.rule, self.ordered, self.groups, self.competing = state, rule, ordered, groups, competing
        self.place, self.count = places(ordered, groups), group_counts(groups, competing)

    def bounds(self) -> tuple[Floats, Floats]:
        rule, first = self.rule, np.ones(len(self.groups))
        if rule.drop_last is not None:
            return first, self.count - self.cut(rule.drop_last)
        if rule.places:
            return self.cut(rule.places[0]), self.cut(rule.places[1])
        if rule.cumulative:
            return first + (self.cut(rule.cumulative[0]) if rule.cumulative[1:] else 0), self.cut(rule.cumulative[-1])
        return first, self.cut(rule.count if rule.count is not None else rule.fraction or 0)

    def cut(self, amount: float | str) -> Floats:
        """The last place inside an amount, which is a place, a fraction or a cumulative share as the rule is."""
        size = _amount(self._state, amount, self.competing)
        if self.rule.cumulative:
            inside = self.competing & ((self._share_before() < rounded(size)) | (size >= 1))
            return group_counts(self.groups, inside)
        return np.floor(rounded(size if self.rule.count is not None or self.rule.places else size * self.count))

    def _share_before(self) -> Floats:
        state, ordered = self._state, self.ordered
        values = state.positive(state.rules.order(self.rule.by)[0][0], "to have a share of the total", self.competing)
        before = np.cumsum(values[ordered]) - values[ordered]
        share = np.full(len(values), np.nan)
        share[ordered] = before - before[run_starts(self.groups[ordered])]
        share /= group_sums(values, self.groups, self.competing)
        state.put("share_before", share)
        return rounded(share)


def _amount(state: State, amount: float | str, among: Mask) -> Floats:
    node = state.rules.formula(amount)
    values = state.value(node)
    if (bad := among & ~(values >= 0)).any():
        raise state.unmet(f"`{node.text}` is missing or negative for {state.named(bad)}. Give it a value for each.")
    return values


def _apply_buffer(state: State, buffer: Buffer, line: _Line, outcomes: Values) -> None:
    first, last = line.bounds()
    stay = line.cut(buffer.stay)
    stays = line.competing & state.context.incumbent & (line.place >= first) & (line.place <= stay)
    state.put("stay", np.where(line.competing, stay, np.nan))
    if line.rule.count is None:
        chosen = stays | (outcomes == Outcome.PASSED)
    else:
        # The count is fixed: first those who enter outright, then incumbents in the buffer, then the best of the rest.
        enters = line.place <= (0 if buffer.enter is None else line.cut(buffer.enter))
        claim = np.where(enters, 0.0, np.where(stays, 1.0, 2.0))
        chosen = places(in_order([claim, line.place], line.groups, line.competing, state.tiebreak), line.groups) <= last
    outcomes[(outcomes == Outcome.PASSED) & ~chosen] = Outcome.DISPLACED
    outcomes[(outcomes == Outcome.FAILED) & chosen] = Outcome.BUFFER


def _top_up(state: State, rule: Select, top_up: TopUp, groups: Ints, outcomes: Values) -> None:
    chosen = state.in_play & (outcomes < Outcome.FAILED)
    spare = state.in_play & ~chosen
    if top_up.among:
        spare &= state.condition(top_up.among)[0]
    vacancies = np.maximum(np.floor(rounded(_amount(state, top_up.to, spare))) - group_counts(groups, chosen), 0)
    place = places(state.ordered(top_up.by or rule.by, groups, spare), groups)
    outcomes[spare & (outcomes != Outcome.DISPLACED)] = Outcome.FAILED
    outcomes[place <= vacancies] = Outcome.TOPPED_UP
    state.put("top_up_place", place)
    state.put("vacancies", np.where(spare, vacancies, np.nan))


def _note_shortfall(state: State, rule: Select, groups: Ints, outcomes: Values) -> None:
    amount = rule.top_up.to if rule.top_up else rule.count
    # Small groups often cannot fill their count, and that is rarely news.
    action = rule.if_short or ("allow" if rule.within else "warn")
    if amount is None or action == "allow":
        return
    if action == "fail" and state.emptied:
        raise state.emptied
    wanted = np.floor(rounded(state.value(state.rules.formula(amount))))
    taken = group_counts(groups, state.in_play & (outcomes < Outcome.FAILED))
    for security in np.flatnonzero(state.in_play & (taken < wanted) & np.isfinite(wanted))[:1]:
        where = f" in {state.group_name(state.log.groups, security)}" * bool(rule.within)
        found = f"only {plural(int(taken[security]), 'security', 'securities')}{where} for {wanted[security]:g} places"
        if action == "fail":
            raise state.unmet(f"it has {found}. Lower the count to {taken[security]:g}, or loosen earlier steps.")
        state.warnings.append(f"The step '{state.log.name}' found {found}.")


def tranches(state: State, rule: Tranches) -> None:
    outcomes = state.everyone(Outcome.PASSED)
    older = (state.context.older_tranche > 0) & ~state.in_play & ~state.excluded
    outcomes[older] = Outcome.HELD_OVER
    if rule.keep:
        outcomes[older & ~state.condition(rule.keep)[0]] = Outcome.FAILED
    state.tranche = np.where(older, state.context.older_tranche, 1)
    state.put("tranche", np.where(outcomes > Outcome.ABSENT, state.tranche, np.nan))
    state.finish(outcomes)
