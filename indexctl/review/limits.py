"""The steps that limit weights: cap and concentration."""

from collections.abc import Sequence

import numpy as np

from indexctl.market.arrays import Floats, Ints, Values, texts
from indexctl.methodology.model import Cap, Concentration, Reset, Step
from indexctl.methodology.nodes import Node
from indexctl.methodology.rules import Rules
from indexctl.review import capping
from indexctl.review.ranking import rounded
from indexctl.review.record import LimitLog, Outcome
from indexctl.review.state import State
from indexctl.words import percent


class Holdings:
    """What a limit applies to: each security in play, or each group of them."""

    def __init__(self, state: State, formulas: Sequence[str]) -> None:
        self._state, self.members = state, np.flatnonzero(state.in_play)
        groups, self.shown = state.grouped_by(formulas)
        codes = groups[self.members] if formulas else self.members
        _, first, self.codes = np.unique(codes, return_index=True, return_inverse=True)
        self.first: Ints = self.members[first]  # a security of each holding
        self.count = len(first)
        self.noun = " and ".join(shown.label for shown in self.shown) or "security"

    def totals(self, weight: Floats) -> Floats:
        return np.bincount(self.codes, np.nan_to_num(weight[self.members])).astype(float)

    def spread(self, values: Values) -> Floats:
        """Give each security its holding's value."""
        result = np.full(self._state.size, np.nan)
        result[self.members] = values[self.codes]
        return result

    def one_each(self, node: Node, purpose: str) -> Floats:
        values = self._state.positive(node, purpose)
        if (
            not node.is_constant
            and (differs := rounded(values[self.members]) != rounded(values[self.first])[self.codes]).any()
        ):
            name = self.name(self.codes[differs][0])
            raise self._state.unmet(
                f"`{node.text}` must be one number for each {self.noun} {purpose}, but varies inside {name}. "
                "Use a figure of the whole group, such as sum(…, within=…)."
            )
        return values[self.first]

    def name(self, holding: int) -> str:
        state, security = self._state, int(self.first[holding])
        return state.group_name(self.shown, security) if self.shown else str(state.tickers[security])

    def describe_limit(self, holding: int, limits: Floats) -> str:
        return f"the {percent(limits[holding])} limit on " + (self.name(holding) if self.shown else "its own weight")

    def watch(self, limits: Floats, final: bool | None) -> None:
        """Have the final weights measured against these limits."""
        step = self._state.log.name
        size = percent(limits[0]) if np.all(limits == limits[0]) else "its own limit"

        def measure(weight: Floats) -> LimitLog:
            totals = self.totals(weight)
            at = int(np.argmin(np.round(limits - totals, 12)))
            rule = f"Each {self.noun} at most {size}"
            return LimitLog(step, rule, self.name(at), float(limits[at]), float(totals[at]), final)

        self._state.limits.append(measure)


def cap(state: State, caps: Sequence[Cap], final: bool | None) -> None:
    assert state.weight is not None
    holdings = [Holdings(state, rule.group) for rule in caps]
    limits = [h.one_each(state.rules.formula(c.max), "to be a limit") for h, c in zip(holdings, caps, strict=True)]
    if len(caps) == 1:
        before = holdings[0].totals(state.weight)
        weight = _shared_out(state, holdings[0], before, _cap_within(state, caps[0], holdings[0], before, limits[0]))
    else:
        members, weight = holdings[0].members, state.weight.copy()
        for holding, limit in zip(holdings, limits, strict=True):
            _cap_within(state, Cap(max=1), holding, holding.totals(weight), limit)  # names the limit that is too tight
        together = [capping.GroupLimit(h.codes, limit) for h, limit in zip(holdings, limits, strict=True)]
        weight[members] = capping.cap_together(weight[members], together)

    binding = texts(state.size)
    for holding, limit in zip(holdings, limits, strict=True):
        holding.watch(limit, final)
        for at in np.flatnonzero(holding.totals(weight) >= limit - 1e-11).tolist():
            members, text = holding.members[holding.codes == at], holding.describe_limit(at, limit)
            binding[members] = [f"{other} and {text}" if other else text for other in binding[members]]
    state.put("limit", binding)
    state.finish(state.everyone(Outcome.PASSED), weight)


def _cap_within(state: State, rule: Cap, holdings: Holdings, totals: Floats, limits: Floats) -> Floats:
    groups, shown = state.grouped_by(rule.within)
    region = groups[holdings.first]
    if (groups[holdings.members] != region[holdings.codes]).any():
        raise state.unmet(f"a {holdings.noun} lies in more than one group of `within`. Remove one of the two keys.")
    result, failures = totals.copy(), []
    for code in sorted(set(region[totals > limits].tolist())):
        inside = region == code
        try:
            result[inside] = capping.cap(totals[inside], limits[inside], evenly=rule.spread == "evenly")
        except capping.TooTightError as error:
            where = f" in {state.group_name(shown, holdings.first[inside][0])}" * bool(shown)
            failures.append((error.factor, f"with each {holdings.noun}{where} capped, {error}"))
    if failures:
        raise state.unmet(max(failures)[1])
    return result


def _shared_out(state: State, holdings: Holdings, before: Floats, after: Floats) -> Floats:
    assert state.weight is not None
    return state.weight / holdings.spread(before) * holdings.spread(after)


def concentration(state: State, rule: Concentration, final: bool | None) -> None:
    assert state.weight is not None
    rules, step, holdings = state.rules, state.log.name, Holdings(state, rule.group)
    before, tiebreak = holdings.totals(state.weight), np.full(holdings.count, state.size)
    np.minimum.at(tiebreak, holdings.codes, state.tiebreak[holdings.members])
    after = _deconcentrate(rules, rule, before, tiebreak)

    large = rules.number(rule.large)
    most = rules.number(rule.total.at if rule.total else rule.max_total or 1)
    which = f"of {percent(large)} or more sum to under" if rule.total else f"above {percent(large)} sum to at most"

    def measure(weight: Floats) -> LimitLog:
        totals = holdings.totals(weight)
        counted = rounded(totals) >= large if rule.total else rounded(totals) > large
        holder = f"{np.count_nonzero(counted)} such"
        return LimitLog(step, f"Weights {which} {percent(most)}", holder, most, float(totals[counted].sum()), final)

    state.limits.append(measure)
    if rule.single:
        holdings.watch(np.full(holdings.count, rules.number(rule.single.at)), final)
    cut = holdings.spread(after - before) < -capping.TOLERANCE
    state.put("limit", np.array(["", f"the rule that weights {which} {percent(most)}"], object)[cut.astype(int)])
    if rule.single:
        alone = holdings.spread(rounded(before)) >= rules.number(rule.single.at)
        state.record.columns[state.log.column("limit")][alone] = (
            f"the rule that no {holdings.noun} reaches {percent(rules.number(rule.single.at))}"
        )
    state.finish(state.everyone(Outcome.PASSED), _shared_out(state, holdings, before, after))


def _deconcentrate(rules: Rules, rule: Concentration, weights: Floats, tiebreak: Ints) -> Floats:
    def ends(reset: Reset) -> tuple[float, float]:
        return rules.number(reset.at), rules.number(reset.to)

    large = rules.number(rule.large)
    if rule.total:
        return capping.scale_large(weights, large, ends(rule.total), ends(rule.single) if rule.single else None)
    return capping.trim_large(weights, tiebreak, large, rules.number(rule.max_total or 1))


def limit_drifted(rules: Rules, step: Step, weights: Floats) -> Floats:
    """Apply a step that needs nothing but weights, as between reviews. Ties go to the earlier weight."""
    if step.concentration:
        return _deconcentrate(rules, step.concentration, weights, np.arange(len(weights)))
    assert step.cap is not None
    rule = step.cap[0]
    return capping.cap(weights, np.full(len(weights), rules.number(rule.max)), evenly=rule.spread == "evenly")
