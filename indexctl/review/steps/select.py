"""What the step `select` does, and how that is explained."""

import math

import numpy as np

from indexctl.market.arrays import Floats, Ints, Mask, Values, texts
from indexctl.methodology.steps.select import Buffer, Select, TopUp
from indexctl.review.decision import SHORT_LINE, Decision, gaps_in_line
from indexctl.review.effect import Effect
from indexctl.review.ranking import group_counts, group_sums, in_order, places, rounded, run_starts
from indexctl.review.record import Outcome, Record, StepLog
from indexctl.review.state import ReviewState
from indexctl.words import percent, plural


def apply(state: ReviewState, rule: Select) -> None:
    groups, state.log.groups = state.grouped_by(rule.within)
    competing, outcomes = state.in_play, state.everyone(Outcome.NOT_COMPETING)
    if rule.among:
        met, lacks_value = state.condition(rule.among)
        competing = competing & met
        outcomes[state.in_play & lacks_value] = Outcome.MISSING
    outcomes[competing] = Outcome.PASSED
    if rule.sizes:
        ordered = state.ordered(rule.by, groups, competing)
        ranking = _Ranking(state, rule, ordered, groups, competing)
        first, last = ranking.bounds()
        outcomes[competing & ((ranking.place < first) | (ranking.place > last))] = Outcome.FAILED
        for name, values in (("place", ranking.place), ("of", ranking.count), ("first", first), ("last", last)):
            state.put(name, np.where(competing, values, np.nan))
        if rule.buffer:
            _apply_buffer(state, rule.buffer, ranking, outcomes)
    if rule.top_up:
        _top_up(state, rule, rule.top_up, groups, outcomes)
    _note_shortfall(state, rule, groups, outcomes)
    state.finish(outcomes)


class _Ranking:
    """The competing securities in order, and the places at which a rule cuts them."""

    def __init__(self, state: ReviewState, rule: Select, ordered: Ints, groups: Ints, competing: Mask) -> None:
        self._state, self.rule, self.ordered, self.groups, self.competing = state, rule, ordered, groups, competing
        self.place, self.count = places(ordered, groups), group_counts(groups, competing)

    def bounds(self) -> tuple[Floats, Floats]:
        """The first and last place that are kept, in each security's group."""
        rule, first = self.rule, np.ones(len(self.groups))
        if rule.drop_last is not None:
            return first, self.count - self.cut(rule.drop_last)
        if rule.places:
            return self.cut(rule.places[0]), self.cut(rule.places[1])
        if rule.cumulative:
            if len(rule.cumulative) == 2:
                first += self.cut(rule.cumulative[0])
            return first, self.cut(rule.cumulative[-1])
        return first, self.cut(rule.count if rule.count is not None else rule.fraction or 0)

    def cut(self, amount: float | str) -> Floats:
        """The last place inside an amount, which is a place, a fraction or a cumulative share as the rule is."""
        size = _amount(self._state, amount, self.competing)
        if self.rule.cumulative:
            inside = self.competing & ((self._share_before() < rounded(size)) | (size >= 1))
            return group_counts(self.groups, inside)
        return np.floor(rounded(size if self.rule.is_by_place else size * self.count))

    def _share_before(self) -> Floats:
        state, ordered = self._state, self.ordered
        size, _ = state.rules.order(self.rule.by)[0]
        values = state.positive(size, "to have a share of the total", self.competing)
        before = np.cumsum(values[ordered]) - values[ordered]
        share = np.full(len(values), np.nan)
        share[ordered] = before - before[run_starts(self.groups[ordered])]
        share /= group_sums(values, self.groups, self.competing)
        state.put("share_before", share)
        return rounded(share)


def _amount(state: ReviewState, amount: float | str, among: Mask) -> Floats:
    node = state.rules.formula(amount)
    values = state.value(node)
    if (bad := among & ~(values >= 0)).any():
        raise state.unmet(f"`{node.text}` is missing or negative for {state.named(bad)}. Give it a value for each.")
    return values


def _apply_buffer(state: ReviewState, buffer: Buffer, ranking: _Ranking, outcomes: Values) -> None:
    """Keep the incumbents from the first place kept down to `stay`. One that has risen above a band leaves it."""
    first, last = ranking.bounds()
    stay = ranking.cut(buffer.stay)
    stays = ranking.competing & state.context.incumbent & (ranking.place >= first) & (ranking.place <= stay)
    state.put("stay", np.where(ranking.competing, stay, np.nan))
    if ranking.rule.count is None:
        chosen = stays | (outcomes == Outcome.PASSED)
    else:
        # The count is fixed: first those who enter outright, then incumbents in the buffer, then the best of the rest.
        enters = ranking.place <= (0 if buffer.enter is None else ranking.cut(buffer.enter))
        claim = np.where(enters, 0.0, np.where(stays, 1.0, 2.0))
        chosen = (
            places(in_order([claim, ranking.place], ranking.groups, ranking.competing, state.tiebreak), ranking.groups)
            <= last
        )
    outcomes[(outcomes == Outcome.PASSED) & ~chosen] = Outcome.DISPLACED
    outcomes[(outcomes == Outcome.FAILED) & chosen] = Outcome.BUFFER


def _top_up(state: ReviewState, rule: Select, top_up: TopUp, groups: Ints, outcomes: Values) -> None:
    """Fill each group up to a count or until a condition holds, from those in play that were not chosen."""
    chosen = state.in_play & (outcomes < Outcome.FAILED)
    spare = state.in_play & ~chosen
    if top_up.among:
        met, _ = state.condition(top_up.among)
        spare &= met
    place = places(state.ordered(top_up.by or rule.by, groups, spare), groups)
    if top_up.until:
        vacancies = _added_until(state, top_up.until, groups, chosen, place)
        state.put("top_up_until", texts(state.size, " ".join(top_up.until.split())))
    else:
        wanted = np.floor(rounded(_amount(state, top_up.to or 0, spare)))
        vacancies = np.maximum(wanted - group_counts(groups, chosen), 0)
    outcomes[spare & (outcomes != Outcome.DISPLACED)] = Outcome.FAILED
    outcomes[place <= vacancies] = Outcome.TOPPED_UP
    state.put("top_up_place", place)
    state.put("vacancies", np.where(spare, vacancies, np.nan))


def _added_until(state: ReviewState, condition: str, groups: Ints, chosen: Mask, place: Floats) -> Floats:
    """How many each group takes from its line. The next in line joins unless the condition holds for it already."""
    node, added = state.rules.formula(condition), np.zeros(state.size, bool)
    joining, turn = place == 1, 1
    while joining.any():
        joining &= ~state.value_among(node, chosen | added)
        added |= joining
        turn += 1
        joining = (place == turn) & (group_counts(groups, joining) > 0)
    return group_counts(groups, added)


def _note_shortfall(state: ReviewState, rule: Select, groups: Ints, outcomes: Values) -> None:
    # Small groups often cannot fill their count, and that is rarely news.
    action = rule.if_short or ("allow" if rule.within else "warn")
    amount = rule.top_up.to if rule.top_up else rule.count
    until = rule.top_up.until if rule.top_up else None
    if (amount is None and until is None) or action == "allow":
        return
    if action == "fail" and state.emptied:
        raise state.emptied
    if until is not None:
        _note_unmet_condition(state, until, groups, outcomes, must_hold=action == "fail")
    if amount is None:
        return
    wanted = np.floor(rounded(state.value(state.rules.formula(amount))))
    taken = group_counts(groups, state.in_play & (outcomes < Outcome.FAILED))
    for security in np.flatnonzero(state.in_play & (taken < wanted) & np.isfinite(wanted))[:1]:
        where = f" in {state.group_name(state.log.groups, security)}" if rule.within else ""
        found = f"only {plural(int(taken[security]), 'security', 'securities')}{where} for {wanted[security]:g} places"
        if action == "fail":
            raise state.unmet(f"it has {found}. Lower the count to {taken[security]:g}, or loosen earlier steps.")
        state.warnings.append(f"The step '{state.log.name}' found {found}.")


def _note_unmet_condition(state: ReviewState, until: str, groups: Ints, outcomes: Values, must_hold: bool) -> None:
    holds = state.value_among(state.rules.formula(until), state.in_play & (outcomes < Outcome.FAILED))
    for security in np.flatnonzero(state.in_play & (group_counts(groups, state.in_play & holds) == 0))[:1]:
        where = f" in {state.group_name(state.log.groups, security)}" if state.log.groups else ""
        problem = f"ran out of securities{where} before `{' '.join(until.split())}` held"
        if must_hold:
            raise state.unmet(f"the top-up {problem}. Loosen that condition, or earlier steps.")
        state.warnings.append(f"The top-up of the step '{state.log.name}' {problem}.")


def explain(decision: Decision) -> list[str]:
    competed = decision.recorded("place") > 0
    clauses = _explain_place(decision) if competed else []
    if decision.outcome == Outcome.BUFFER:
        clauses.append("kept by the buffer")
    if decision.outcome == Outcome.DISPLACED:
        clauses.append("an incumbent keeps the place")
    if (queued := decision.recorded("top_up_place")) > 0:
        vacancies = plural(int(decision.recorded("vacancies")), "vacancy", "vacancies")
        clause = f"number {queued:,.0f} in line for {vacancies}"
        if not competed:
            clause += f"{decision.in_group()} ({decision.values()})"
        if isinstance(until := decision.recorded("top_up_until"), str):
            clause += f", to fill until {until}"
        if decision.outcome == Outcome.TOPPED_UP:
            clause = f"added by the top-up: {clause}"
        clauses.append(clause)
    return clauses or [decision.criteria()]


def _explain_place(decision: Decision) -> list[str]:
    place, first, last, stay = map(decision.recorded, ("place", "first", "last", "stay"))
    clauses = [f"place {place:,.0f} of {decision.recorded('of'):,.0f}{decision.in_group()} ({decision.values()})"]
    if (share := decision.recorded("share_before")) >= 0:
        clauses.append(f"those before it hold {percent(share)}")
    if first > 1:
        end = "onward" if math.isinf(last) else f"to {last:,.0f}"
        kept = f"places {first:,.0f} {end} are kept"
    else:
        kept = "the first is kept" if last == 1 else f"the first {last:,.0f} are kept"
    if not first <= place <= last:
        kept += f", {plural(int(max(first - place, place - last)), 'place')} away"
    if stay > 0:
        kept += f" (incumbents stay to place {stay:,.0f})"
    return [*clauses, kept]


def gaps(record: Record, step: StepLog) -> Floats:
    """The nearer of a security's misses: of the places kept, and of the top-up."""
    from_kept = gaps_in_line(record, step)
    vacancies = record.columns.get(step.column("vacancies"))
    if vacancies is None:
        return from_kept
    behind = (record.columns[step.column("top_up_place")] - vacancies) / (vacancies + SHORT_LINE)
    return np.fmin(from_kept, np.where(vacancies > 0, behind, np.inf))


_COLUMNS = ("place", "of", "first", "last", "stay", "share_before", "top_up_place", "top_up_until", "vacancies")
EFFECT = Effect(apply, explain, _COLUMNS, gaps)
