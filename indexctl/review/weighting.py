"""The steps that set weights: weigh and tiers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from indexctl.market.arrays import Floats, Ints, texts
from indexctl.methodology.model import Tiers, Weigh
from indexctl.review.limits import Holdings
from indexctl.review.ranking import DIGITS, group_counts, group_sums, places
from indexctl.review.record import Outcome
from indexctl.review.state import State
from indexctl.words import plural


def weigh(state: State, rule: Weigh) -> None:
    by = state.rules.formula(rule.by)
    values = state.positive(by, "to give a weight")
    groups, state.log.groups = state.grouped_by(rule.within)
    weight = values / group_sums(values, groups, state.in_play)
    if not by.is_constant:
        state.log.values.append(state.show(by))
    if rule.groups is not None:
        holdings = Holdings(state, rule.within)
        targets = holdings.one_each(state.rules.formula(rule.groups), "to give a group's weight")
        share = holdings.spread(targets / targets.sum())
        weight = weight * share
        state.put("group_weight", share)
        state.put("of", np.where(state.in_play, group_counts(groups, state.in_play), np.nan))
    state.finish(state.everyone(Outcome.PASSED), weight)


class _Seating(NamedTuple):
    tier: dict[int, int]  # by security, from 1
    blocked: dict[int, tuple[int, int]]  # by security: the first tier that it was kept out of, and by which limit
    unfilled: tuple[int, int] | None  # the tier that could not be filled, and its empty seats


def tiers(state: State, rule: Tiers, final: bool | None) -> None:
    rules, everyone = state.rules, np.zeros(state.size, np.int64)
    shares = np.array([rules.number(weight) for weight in rule.weights])
    seats = [int(rules.number(count)) for count in rule.seats] * (len(shares) // len(rule.seats))
    each = shares / shares.sum() / seats
    ordered = state.ordered(rule.by, everyone, state.in_play)
    if len(ordered) < sum(seats):
        remedy = f"Set `seats` to {len(ordered) // len(seats)}" if len(ordered) >= len(seats) else "Use fewer tiers"
        raise state.unmet(
            f"only {plural(len(ordered), 'security', 'securities')} can take the {sum(seats):,} seats. "
            f"{remedy}, or loosen earlier steps."
        )
    holdings = [Holdings(state, limit.group) for limit in rule.limits]
    caps = [
        h.one_each(rules.formula(limit.max), "to be a limit") for h, limit in zip(holdings, rule.limits, strict=True)
    ]
    groups = [h.spread(np.arange(h.count)) for h in holdings]
    included = set(np.flatnonzero(state.included).tolist())

    def seat(extra: float) -> _Seating:
        return _seat(ordered.tolist(), seats, each.tolist(), groups, [limit + extra for limit in caps], included)

    seating = seat(0)
    if seating.unfilled:
        points = next(points for points in range(1, 101) if not seat(points / 100).unfilled)
        raise state.unmet(
            f"{plural(seating.unfilled[1], 'seat')} of tier {seating.unfilled[0]} cannot be filled: each of the "
            f"{len(ordered) - len(seating.tier):,} securities left would break a limit. "
            f"Raise every limit by {plural(points, 'percentage point')}, or loosen earlier steps."
        )

    tier, blocked_from, blocked_by = (
        np.full(state.size, np.nan),
        np.full(state.size, np.nan),
        texts(state.size),
    )
    tier[list(seating.tier)] = list(seating.tier.values())
    outcomes = state.everyone(Outcome.FAILED)
    outcomes[tier > 0] = Outcome.PASSED
    for security, (first, limit) in seating.blocked.items():
        outcomes[security] = Outcome.DEMOTED if security in seating.tier else Outcome.NO_SEAT
        blocked_from[security] = first
        blocked_by[security] = holdings[limit].describe_limit(int(groups[limit][security]), caps[limit])
    for name, values in (("place", places(ordered, everyone)), ("tier", tier), ("blocked_from", blocked_from)):
        state.put(name, values)
    state.put("last", np.where(state.in_play, sum(seats), np.nan))
    state.put("limit", blocked_by)
    for holding, limits in zip(holdings, caps, strict=True):
        holding.watch(limits, final)
    state.finish(outcomes, np.append(np.nan, each)[np.nan_to_num(tier).astype(int)])


def _seat(
    queue: list[int],
    seats: Sequence[int],
    weights: Sequence[float],
    groups: Sequence[Floats | Ints],
    limits: Sequence[Floats],
    included: set[int],
) -> _Seating:
    """Fill each tier from the unseated, in order, passing over any that would take a group past its limit."""
    used = [np.zeros(len(limit)) for limit in limits]
    seated: dict[int, int] = {}
    blocked: dict[int, tuple[int, int]] = {}
    for tier, (vacant, weight) in enumerate(zip(seats, weights, strict=True), 1):
        for security in queue:
            if not vacant:
                break
            reserved = len(included - seated.keys()) >= sum(seats) - len(seated)
            if security in seated or (reserved and security not in included):
                continue
            own = [int(group[security]) for group in groups]
            full = [at for at, g in enumerate(own) if _exact(used[at][g] + weight) > _exact(limits[at][g])]
            if full:
                blocked.setdefault(security, (tier, full[0]))
                continue
            seated[security], vacant = tier, vacant - 1
            for at, group in enumerate(own):
                used[at][group] += weight
        if vacant:
            return _Seating(seated, blocked, (tier, vacant))
    return _Seating(seated, blocked, None)


def _exact(value: float) -> float:
    return float(f"{value:.{DIGITS}g}")
