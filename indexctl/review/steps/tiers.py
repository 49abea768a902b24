"""What the step `tiers` does, and how that is explained."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from indexctl.market.arrays import Floats, Ints, texts
from indexctl.methodology.steps.tiers import Tiers
from indexctl.review.decision import Decision, gaps_in_line
from indexctl.review.effect import Effect
from indexctl.review.groups import Groups
from indexctl.review.ranking import DIGITS, places
from indexctl.review.record import Outcome
from indexctl.review.state import ReviewState
from indexctl.words import percent, plural


class _Block(NamedTuple):
    tier: int  # the first that a security was kept out of
    limit: int  # the place in `limits` of the one that kept it out


class _Seating(NamedTuple):
    tier: dict[int, int]  # by security, from 1
    blocked: dict[int, _Block]  # by security
    unfilled_tier: int = 0  # the tier that could not be filled, if any
    empty_seats: int = 0


def apply(state: ReviewState, rule: Tiers) -> None:
    rules, one_group = state.rules, np.zeros(state.size, np.int64)
    shares = np.array([rules.number(weight) for weight in rule.weights])
    seats = [int(rules.number(count)) for count in rule.seats]
    if len(seats) == 1:
        seats *= len(shares)
    seat_weights = shares / shares.sum() / seats
    ordered = state.ordered(rule.by, one_group, state.in_play)
    if len(ordered) < sum(seats):
        remedy = f"Set `seats` to {len(ordered) // len(seats)}" if len(ordered) >= len(seats) else "Use fewer tiers"
        raise state.unmet(
            f"only {plural(len(ordered), 'security', 'securities')} can take the {sum(seats):,} seats. "
            f"{remedy}, or loosen earlier steps."
        )
    limited = [Groups(state, limit.group) for limit in rule.limits]
    caps = [
        groups.one_each(rules.formula(limit.max), "to be a limit")
        for groups, limit in zip(limited, rule.limits, strict=True)
    ]
    codes = [groups.spread(np.arange(groups.count)) for groups in limited]
    included = set(np.flatnonzero(state.included).tolist())

    def seat(extra: float) -> _Seating:
        return _seat(ordered.tolist(), seats, seat_weights.tolist(), codes, [cap + extra for cap in caps], included)

    seating = seat(0)
    if seating.unfilled_tier:
        points = next(points for points in range(1, 101) if not seat(points / 100).unfilled_tier)
        raise state.unmet(
            f"{plural(seating.empty_seats, 'seat')} of tier {seating.unfilled_tier} cannot be filled: each of the "
            f"{len(ordered) - len(seating.tier):,} securities left would break a limit. "
            f"Raise every limit by {plural(points, 'percentage point')}, or loosen earlier steps."
        )

    tier = np.full(state.size, np.nan)
    tier[list(seating.tier)] = list(seating.tier.values())
    outcomes = state.everyone(Outcome.FAILED)
    outcomes[tier > 0] = Outcome.PASSED
    blocked_from, blocked_by = np.full(state.size, np.nan), texts(state.size)
    for security, block in seating.blocked.items():
        outcomes[security] = Outcome.DEMOTED if security in seating.tier else Outcome.NO_SEAT
        blocked_from[security] = block.tier
        blocked_by[security] = limited[block.limit].describe_limit(int(codes[block.limit][security]), caps[block.limit])
    state.put("place", places(ordered, one_group))
    state.put("tier", tier)
    state.put("blocked_from", blocked_from)
    state.put("last", np.where(state.in_play, sum(seats), np.nan))
    state.put("limit", blocked_by)
    for groups, cap in zip(limited, caps, strict=True):
        groups.measure_at_end(cap)
    state.finish(outcomes, np.append(np.nan, seat_weights)[np.nan_to_num(tier).astype(int)])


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
    blocked: dict[int, _Block] = {}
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
                blocked.setdefault(security, _Block(tier, full[0]))
                continue
            seated[security], vacant = tier, vacant - 1
            for at, group in enumerate(own):
                used[at][group] += weight
        if vacant:
            return _Seating(seated, blocked, tier, vacant)
    return _Seating(seated, blocked)


def _exact(value: float) -> float:
    return float(f"{value:.{DIGITS}g}")


def explain(decision: Decision) -> list[str]:
    place, seats = decision.recorded("place"), decision.recorded("last")
    clauses = [f"place {place:,.0f} for {seats:,.0f} seats ({decision.values()})"]
    if (blocked := decision.recorded("blocked_from")) > 0:
        fate = "demoted from" if decision.outcome == Outcome.DEMOTED else "found no seat after being kept out of"
        clauses.append(f"{fate} tier {blocked:.0f} by {decision.recorded('limit')}")
    if (tier := decision.recorded("tier")) > 0:
        clauses.append(f"seated in tier {tier:.0f} at {percent(decision.recorded('weight'), 4)}")
    return clauses


EFFECT = Effect(apply, explain, columns=("place", "tier", "blocked_from", "last", "limit"), gaps=gaps_in_line)
