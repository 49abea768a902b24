"""Signs in one day's closes, each against the close before and the actions between them."""

import math
from collections.abc import Iterator
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from indexctl.market.action_types import CURRENCY_CHANGE, DIVIDENDS, PAYOUTS, SPLITS
from indexctl.market.actions import Action
from indexctl.market.arrays import Ints, to_date
from indexctl.market.calendar import ONE_DAY
from indexctl.market.market import Market
from indexctl.quality.sign import Limits, SignFinding
from indexctl.quality.volumes import burst_of_trading

LOOK_BACK = timedelta(30)  # no sign reads a price from further before its day

# A size is a move as a factor of at least 1: a halving and a doubling both have size 2.
_UNITS = (100, 1000, 10_000, 1_000_000)
_NEAR_UNIT = 1.25
_NEAR_WHOLE_RATIO = 1.09  # leaves room for the day's real move, and keeps clear of falls of 40 and 60%
_THREE_FOR_TWO, _NEAR_THREE_FOR_TWO = 1.5, 1.06
_BURST_OF_TRADING, _SMALL_BURST = 4, 2.5  # times the usual trading
_CALM_DAYS, _CALM_MOVE = 10, 0.1
_PENNY = 0.1  # below this, one tick is a large move
_LARGE_ACTION = 1.2  # a smaller one can be lost in the day's real move
_WRONG_TERMS, _WRONG_TERMS_IF_WILD = 1.3, 1.8  # a troubled stock can move by half on the day of its reverse split


class Move(NamedTuple):
    """A security's close against the one before. `row` is that of the new close in the market's prices."""

    security: int
    row: int
    before: float
    close: float
    factor: float  # what the adjusting actions between the two closes multiply a price by
    dividend: float  # regular dividends between them
    actions: tuple[Action, ...]

    @property
    def unexplained(self) -> float:
        """The move that is left once the actions and dividends are taken out."""
        return (self.close + self.dividend) / (self.before * self.factor)


def size(move: float) -> float:
    return max(move, 1 / move)


class DayMoves:
    """Every security's move from one day's close to another's. `notable` are the few that may show a sign."""

    def __init__(self, market: Market, previous: date, day: date, limits: Limits) -> None:
        self._market, self._limits = market, limits
        prices, actions, everyone = market.prices, market.actions, np.arange(len(market.ids))
        first = day - LOOK_BACK
        self._first_row = prices.rows(first, day).start
        old_rows, self._rows = prices.latest_rows(first, previous), prices.latest_rows(previous + ONE_DAY, day)
        self._before, self._close = prices.at(old_rows, everyone), prices.at(self._rows, everyone)
        days = np.append(prices.days, 0)
        since, until = days[old_rows], np.where(old_rows >= 0, days[self._rows], 0)

        self._factor, self._dividend = np.ones(len(everyone)), np.zeros(len(everyone))
        self._actions: dict[int, list[Action]] = {}
        known = actions.adjustments
        for at in np.flatnonzero((known.day > since[known.security]) & (known.day <= until[known.security])):
            self._factor[known.security[at]] *= known.factor[at]
            self._actions.setdefault(int(known.security[at]), []).append(known.actions[at])
        dated = np.flatnonzero(actions.matching(DIVIDENDS, first, day))
        payer = actions.security[dated]
        for paid in actions.each(dated[(actions.day[dated] > since[payer]) & (actions.day[dated] <= until[payer])]):
            self._dividend[paid.security] += paid.amount
            self._actions.setdefault(paid.security, []).append(paid)

        # An action that cannot be applied leaves NaN, and is an error of its own elsewhere.
        left = (self._close + self._dividend) / (self._before * self._factor)
        smallest = 1 + min(limits.max_move, _LARGE_ACTION - 1)
        is_notable = (left > smallest) | (left < 1 / smallest) | (self._factor != 1)
        is_notable |= self._dividend > limits.max_dividend * self._before * self._factor
        self.notable: Ints = np.flatnonzero(is_notable & (left > 0))
        self._found: dict[int, list[SignFinding]] = {}

    def move(self, security: int) -> Move:
        figures = (float(each[security]) for each in (self._before, self._close, self._factor, self._dividend))
        before, close, factor, dividend = figures
        actions = tuple(self._actions.get(security, ()))
        return Move(security, int(self._rows[security]), before, close, factor, dividend, actions)

    def findings(self, security: int) -> list[SignFinding]:
        """Of a notable security, the surest first."""
        if security not in self._found:
            move = self.move(security)
            day = to_date(self._market.prices.days[move.row])
            went = f"the close goes from {move.before:g} to {move.close:g} on {day}"
            self._found[security] = [SignFinding(each.name, went + each.message) for each in self._causes(move)]
        return self._found[security]

    def _causes(self, move: Move) -> Iterator[SignFinding]:
        """Each message goes on from "the close goes from 90 to 30 on 2024-03-01"."""
        left = move.unexplained
        if payout := _absurd_payout(move, self._limits.max_dividend):
            yield payout
        if size(move.factor) >= _LARGE_ACTION:
            if mismatch := _mismatch(move, _WRONG_TERMS if self._was_calm(move) else _WRONG_TERMS_IF_WILD):
                yield mismatch
        elif any(size(size(left) / unit) < _NEAR_UNIT for unit in _UNITS):
            yield SignFinding(
                "change_of_unit",
                ", which no action explains: likely a change of unit, as between pence and pounds. "
                "Correct the close in `prices`, or the currency in `securities`.",
            )
        elif split := self._like_a_split(move):
            yield split
        if round(abs(left - 1), 12) > self._limits.max_move:
            yield SignFinding(
                "large_move",
                f", a move of {left - 1:+.0%} after any action. If it is not real, correct `prices` or `actions`.",
            )

    def _like_a_split(self, move: Move) -> SignFinding | None:
        """A jump by a split's ratio, without the trading that news would bring."""
        jump, is_fall = size(move.unexplained), move.unexplained < 1
        if max(move.before, move.close) < _PENNY:
            return None
        ratio: float = round(jump)
        if ratio < 2 or size(jump / ratio) > _NEAR_WHOLE_RATIO:
            if not is_fall or size(jump / _THREE_FOR_TWO) > _NEAR_THREE_FOR_TWO:
                return None
            ratio = _THREE_FOR_TWO
        # Prices fall by a third, or double, on news more often than by a split, so those two need more evidence.
        is_common = ratio == _THREE_FOR_TWO or (ratio == 2 and not is_fall)
        burst = burst_of_trading(self._market, move.security, slice(self._first_row, move.row + 1))
        if burst is not None and burst >= (_SMALL_BURST if is_common else _BURST_OF_TRADING):
            return None
        is_sure = not is_common or (burst is not None and self._was_calm(move))
        return SignFinding(
            "missing_split" if is_sure else "possible_split",
            f", as in a split with a ratio near {ratio if is_fall else 1 / ratio:.4g}, but no action says so. "
            "Add the split to `actions`, or correct the close in `prices`.",
        )

    def _was_calm(self, move: Move) -> bool:
        closes = self._market.prices.close[self._first_row : move.row, move.security]
        recent = closes[~np.isnan(closes)][-_CALM_DAYS - 1 :]
        return bool((np.abs(recent[1:] / recent[:-1] - 1) <= _CALM_MOVE).all())


def _absurd_payout(move: Move, largest: float) -> SignFinding | None:
    """A large dividend, of which less than half shows as a fall in the close."""
    paid = sum(action.amount for action in move.actions if action.type in PAYOUTS)
    worth = move.before * move.factor + paid - move.dividend  # after any split, and before any payout
    if paid >= worth:
        return None  # an error of its own
    if round(paid / worth, 12) <= largest or worth - move.close >= paid / 2:
        return None
    return SignFinding(
        "absurd_dividend",
        f", though it pays a dividend of {paid:g}, which is {paid / worth:.0%} of its price. "
        "Correct the amount or the date in `actions`: per share, and in the unit of the close.",
    )


def _mismatch(move: Move, tolerance: float) -> SignFinding | None:
    """A large action that the close ignores, or follows by another factor."""
    left, seen = size(move.unexplained), move.close / move.before
    is_ignored = left >= _LARGE_ACTION and size(seen) < min(math.sqrt(left), _LARGE_ACTION)
    if not is_ignored and left < tolerance:
        return None
    adjusting = [action for action in move.actions if action.type not in DIVIDENDS]
    names = " and ".join(action.type.replace("_", " ") for action in adjusting)
    if is_ignored:
        cause = "the action is wrong or misdated, or the prices are adjusted already (import those with --adjusted)"
    elif all(action.type in SPLITS for action in adjusting):
        fault = "the wrong way round" if size(seen * move.factor) < _LARGE_ACTION else "wrong"
        cause = (
            f"the ratio of {1 / move.factor:.4g} looks {fault}, as the closes suggest {1 / seen:.3g} new for one old"
        )
    else:
        cause = "its terms look wrong"
    table = "securities" if all(action.type == CURRENCY_CHANGE for action in adjusting) else "actions"
    return SignFinding(
        "action_mismatch",
        f", though its {names} should take it to {move.before * move.factor:g}: {cause}. "
        f"Correct the row in `{table}`, or the close in `prices`.",
    )
