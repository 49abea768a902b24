"""A parent index over a child's universe: who is a member, and what each weighs."""

from collections.abc import Callable, Iterator
from datetime import date

import numpy as np

from indexctl.calculation.state import Holdings
from indexctl.errors import DataError
from indexctl.market.arrays import Floats, Ints, Mask, Texts, day_number
from indexctl.market.calendar import ONE_DAY
from indexctl.market.market import Market
from indexctl.market.schema import ALWAYS, FLOAT_COLUMNS
from indexctl.market.snapshot import Snapshot
from indexctl.methodology.rules import Rules
from indexctl.review.composition import Composition
from indexctl.review.context import ParentMembers
from indexctl.words import listed

_SAME_WEIGHT = 1e-9
MarketSince = Callable[[date], Market]  # gives a market that reaches back to a day


def over_universe(snapshot: Snapshot, ids: Texts, values: Floats | Ints | Mask) -> Floats:
    """For each security of the universe its value, or 0 if it is not among the ids."""
    spread = np.zeros(snapshot.size + 1)  # the last place takes those outside the universe
    spread[snapshot.locate(ids)] = values
    return spread[:-1]


def chosen_by(snapshot: Snapshot, review: Composition) -> Mask:
    return over_universe(snapshot, review.ids, review.weight) > 0


def sibling_key(name: str) -> str:
    """Under which a manifest lists, among its parents' fingerprints, that of the review which `was_member` read."""
    return f"was_member('{name}')"


def no_earlier_review(index: str, sibling: str, day: date) -> DataError:
    return DataError(
        f"The review of {index} on {day} reads the last review of {sibling}, which has none before that day. "
        f"Publish one with: indexctl rebalance --index {sibling} --asof {day - ONE_DAY}"
    )


def of_review(snapshot: Snapshot, review: Composition) -> ParentMembers:
    """A parent that is reviewed on the child's own reference date."""
    weight = over_universe(snapshot, review.ids, review.weight)
    return _members(weight > 0, weight, weight)


def of_holdings(snapshot: Snapshot, review: Composition, holdings: Holdings) -> ParentMembers:
    """A parent as it has lived since its review. One that has joined it since has no weight but its current one."""
    drifted = over_universe(snapshot, holdings.ids, holdings.weights())
    as_set = over_universe(snapshot, review.ids, review.weight)
    return _members(drifted > 0, np.where(as_set > 0, as_set, drifted), drifted)


def of_list(snapshot: Snapshot, rules: Rules, name: str, market_since: MarketSince) -> ParentMembers:
    """A parent in the table `memberships`. A list without weights is weighted by float market cap on the day."""
    found = snapshot.members(name)
    if found is None:
        where = snapshot.market.folder.where("memberships")
        raise DataError(f"{where} has no list '{name}' dated on or before {snapshot.day}. Add an earlier list.")
    member, weight = found
    wants_drifted = rules.reads_weights_of(name, drifted=True)
    if np.isnan(weight[member]).all():
        size = snapshot.market_cap
        if _reads_weights(rules, name):
            snapshot.require_rates(member, snapshot.day)
            if _has_float_columns(snapshot) and not snapshot.float_problem:
                size = snapshot.float_market_cap
        return _members(member, size, size)
    if not wants_drifted:
        return _members(member, weight, np.full(snapshot.size, np.nan))
    snapshot.require_rates(member, snapshot.day)
    return _members(member, weight, weight * _growth_since_list(snapshot, rules, name, member, market_since))


def _reads_weights(rules: Rules, name: str) -> bool:
    return rules.reads_weights_of(name, drifted=True) or rules.reads_weights_of(name, drifted=False)


def _has_float_columns(snapshot: Snapshot) -> bool:
    return any(column in snapshot.market.folder.catalog.get("shares", {}) for column in FLOAT_COLUMNS)


def list_warnings(snapshot: Snapshot, rules: Rules, name: str) -> Iterator[str]:
    """A `free_float` that is no fraction may be a column of the user's own, so it does not stop the review."""
    if not (_reads_weights(rules, name) and _has_float_columns(snapshot)):
        return
    found = snapshot.members(name)
    assert found is not None  # of_list has raised otherwise
    _, weight = found
    if np.isnan(weight).all() and snapshot.float_problem:
        yield (
            f"The list '{name}' is weighted by market cap, not float market cap, because `shares` has a free_float "
            "that is no fraction from 0 to 1, or a class_shares that is no count. `indexctl check` finds the rows."
        )


def _growth_since_list(snapshot: Snapshot, rules: Rules, name: str, member: Mask, market_since: MarketSince) -> Floats:
    """What each member's value has been multiplied by since the list's date, by price and exchange rate."""
    dated, where = snapshot.market.membership(name, snapshot.day), snapshot.market.folder.where
    assert dated is not None
    listed_on = dated[0]
    if listed_on == ALWAYS:
        raise DataError(
            f"The list '{name}' in {where('memberships')} has no date, so its weights cannot be drifted. "
            "Give it a date, or leave out drifted=true."
        )
    market = market_since(listed_on)
    prices, securities = market.prices, market.prices.locate(snapshot.ids[member])
    first = rules.calendar.shift(rules.calendar.roll_back(listed_on), 1 - rules.spec.data.close_within_days)
    rows = prices.latest_rows(first, listed_on)
    since = np.append(prices.days, day_number(date.max))[rows]
    factors = market.actions.factors(since, day_number(snapshot.day))
    # The factors turn the old close into today's currency, so the old rate is that of today's currency too.
    today_quoted = market.quotes.currencies(securities, snapshot.day, snapshot.currency)
    old_rate = np.ones(len(securities))
    for currency in set(today_quoted.tolist()):
        rate = market.quotes.rates.convert(currency, snapshot.currency, np.array([day_number(listed_on)]))
        old_rate[today_quoted == currency] = rate[0]
    then = prices.at(rows[securities], securities) * factors[securities] * old_rate
    if np.isnan(then).any():
        raise DataError(
            f"The weights of '{name}' date from {listed_on}, and {listed(snapshot.ids[member][np.isnan(then)], 5)} "
            f"had no close or exchange rate then to drift from. Add it to {where('prices')}, or add a later list."
        )
    growth = np.full(snapshot.size, np.nan)
    growth[member] = (snapshot.close * snapshot.fx)[member] / then
    return growth


def _members(member: Mask, weight: Floats, drifted: Floats) -> ParentMembers:
    def summing_to_one(values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.where(member, values / np.nansum(values[member]), np.nan)

    return ParentMembers(member, summing_to_one(weight), summing_to_one(drifted))


def undrifted_warnings(rules: Rules, name: str, parent: ParentMembers, review: Composition) -> Iterator[str]:
    """A rule that reads a parent's weights as they were set may well mean those of the day."""
    has_drifted = np.nanmax(np.abs(parent.weight - parent.drifted_weight), initial=0) > _SAME_WEIGHT
    if has_drifted and rules.reads_weights_of(name, drifted=False):
        when = f"its review of {review.dates.reference}" if review.dates else "its adoption"
        yield (
            f"member_weight('{name}') gives the weights that the parent had at {when}, and they have drifted since. "
            f"For those of the reference date, write member_weight('{name}', drifted=true)."
        )
