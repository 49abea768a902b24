"""Signs in a whole feed on one day: an exchange rate that cannot be right, and a file of prices sent twice."""

from collections.abc import Iterator
from datetime import date
from typing import NamedTuple

import numpy as np

from indexctl.market.arrays import Floats, Ints, day_number, to_date
from indexctl.market.fx import RateHistory
from indexctl.market.market import Market
from indexctl.quality.moves import LOOK_BACK, size
from indexctl.quality.sign import SignFinding
from indexctl.quality.volumes import volumes

_ABSURD_RATE = 1.5
_NEAR_INVERSE, _SMALLEST_INVERSION = 1.02, 1.05  # nearer to parity, a real move looks the same

_FEWEST_REPEATED = 10
_NEARLY_ALL = 0.95
_EARLIER_DAYS = 9  # those that show whether closes usually change


def rate_findings(currency: str, rates: RateHistory, previous: date, day: date, limit: float) -> Iterator[SignFinding]:
    """The rate in force on a day against that on an earlier one, the surest sign first."""
    before, now = rates.days.searchsorted([day_number(previous), day_number(day)], side="right") - 1
    if before < 0 or before == now:
        return
    old, new = float(rates.usd_per_unit[before]), float(rates.usd_per_unit[now])
    went = f"The rate of {currency} goes from {old:g} to {new:g} on {to_date(rates.days[now])}"
    remedy = f"usd_per_unit in `fx` is the US dollars that one {currency} buys."
    jump = size(new / old)
    if jump > _SMALLEST_INVERSION and size(new * old) < _NEAR_INVERSE:
        yield SignFinding("absurd_rate", f"{went}: one of the two is upside down. Correct it: {remedy}")
    elif jump > _ABSURD_RATE:
        yield SignFinding("absurd_rate", f"{went}: likely upside down, or in another unit. Correct it: {remedy}")
    if round(abs(new / old - 1), 12) > limit:
        yield SignFinding(
            "large_rate_move", f"{went}, a move of {new / old - 1:+.0%}. If it is not real, correct `fx`."
        )


class RepeatedFile(NamedTuple):
    """The securities whose closes are those of the day before."""

    securities: Ints
    finding: SignFinding


def repeated_files(market: Market, day: date) -> list[RepeatedFile]:
    """Where nearly every close repeats the day before's, in the whole market or on one exchange.

    The closes must usually change. A vendor that fills an exchange's holiday also repeats closes, but not volumes.
    """
    prices = market.prices
    window = prices.rows(day - LOOK_BACK, day)
    if day_number(day) not in prices.row_of_day or window.stop - window.start < 3:
        return []
    rows = slice(max(window.start, window.stop - 2 - _EARLIER_DAYS), window.stop)
    close, last_two = prices.close[rows], slice(rows.stop - 2, rows.stop)
    if np.count_nonzero(close[-1] == close[-2]) < _FEWEST_REPEATED:
        return []

    def repeated(group: Ints, whose: str) -> RepeatedFile:
        same = group[close[-1, group] == close[-2, group]]
        eve = to_date(prices.days[rows.stop - 2])
        message = (
            f"{len(same):,} of {len(group):,} closes{whose} on {day} are those of {eve}: "
            "likely that day's file, sent again. Import the right prices with --replace."
        )
        return RepeatedFile(same, SignFinding("repeated_file", message))

    priced = np.flatnonzero(close[-1] * close[-2] > 0)
    if _stands_still(close, priced):
        before, now = volumes(market, priced, last_two)
        is_holiday = (before > 0).any() and not (now > 0).any()
        return [] if is_holiday else [repeated(priced, "")]
    found, exchanges = [], market.describe("exchange", priced, day)
    for exchange in sorted(set(exchanges[close[-1, priced] == close[-2, priced]].tolist()) - {""}):
        group = priced[exchanges == exchange]
        if _stands_still(close, group):
            before, now = volumes(market, group, last_two)
            if np.mean((before == now) & (now > 0)) > 0.5:
                found.append(repeated(group, f" of {exchange}"))
    return found


def _stands_still(close: Floats, group: Ints) -> bool:
    """Whether nearly all of a group's last closes repeat, though on most earlier days most of them changed."""
    if len(group) < _FEWEST_REPEATED or np.mean(close[-1, group] == close[-2, group]) < _NEARLY_ALL:
        return False
    change = np.abs(np.diff(close[:-1, group], axis=0))
    is_lively = (change > 0).sum(axis=1) > (change == 0).sum(axis=1)
    return bool(is_lively.mean() > 0.5)
