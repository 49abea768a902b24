"""Whether the data of an index's new days have arrived."""

from collections.abc import Sequence

import numpy as np

from indexctl.calculation.day import Day
from indexctl.calculation.feed import Feed
from indexctl.calculation.level_warnings import held_currencies, stale_data_alerts
from indexctl.errors import DataError
from indexctl.lifecycle.snapshots import require_day
from indexctl.market.arrays import day_number
from indexctl.market.calendar import WEEKDAYS
from indexctl.market.fx import MINOR_UNITS
from indexctl.quality.arrival import FEWEST_MISSING, Shortfall
from indexctl.quality.sign import Sign
from indexctl.words import listed, plural

_BY_HAND = "publish by hand: `indexctl rebalance` for any review that is due, then `indexctl levels`."


def check_arrival(feed: Feed, new_days: Sequence[Day], unattended: bool) -> list[Sign]:
    """Raise if the data of a new day are late. Returns alerts about closes and rates that are carried for long.

    What only may be late stops an `unattended` run, and leaves a person free to publish.
    """
    too_stale: list[Sign] = []
    for day in new_days:
        silent = require_day(feed, day)
        if silent and not too_stale and (message := _too_stale(feed, day, silent)):
            if unattended:
                raise DataError(f"{message} If that market is shut, raise data.max_stale_days, or {_BY_HAND}")
            too_stale.append(Sign(day.state.day, "alert", message))
    if new_days and unattended and feed.methodology.on(new_days[-1].state.day).spec.data.min_arrived:
        _require_some_close(feed, new_days)
        _require_rates(feed, new_days[-1])
    return [*too_stale, *stale_data_alerts(feed, new_days)]


def _too_stale(feed: Feed, day: Day, silent: Sequence[Shortfall]) -> str | None:
    """Where no calendar tells a holiday from a dead feed, only so much weight may be carried, for so long."""
    holdings, today = day.closing.holdings, day.state.day
    assert holdings is not None
    data, securities = feed.methodology.on(today).spec.data, feed.securities(holdings)
    is_silent = np.any([each.securities[securities] for each in silent], axis=0)
    is_old = holdings.close_day < day_number(feed.calendar.shift(today, -data.max_stale_days))
    weight = float(holdings.weights()[is_silent & is_old].sum())
    if round(weight, 12) <= data.max_stale_weight:
        return None
    names = sorted({each.name for each in silent if each.securities[securities[is_old]].any()})
    return (
        f"By {today}, {weight:.1%} of {feed.methodology.index} has had no close for more than "
        f"{plural(data.max_stale_days, 'trading day')}: {feed.market.folder.where('prices')} has none "
        f"{listed(names)}. Add them."
    )


def _require_some_close(feed: Feed, new_days: Sequence[Day]) -> None:
    """The market has arrived, but none of this index's part of it, though its calendar is its own exchange's."""
    for day in new_days:
        holdings, today = day.closing.holdings, day.state.day
        assert holdings is not None
        rules, close_days = feed.methodology.on(today), holdings.close_day[holdings.is_held]
        if len(close_days) < FEWEST_MISSING or close_days.max() == day_number(today):
            continue
        calendar = rules.prices_calendar
        is_due = calendar.name != WEEKDAYS and calendar.is_open(today) and not day.is_launch
        if is_due and held_currencies(feed, holdings, today) == {feed.currency}:
            raise DataError(
                f"{feed.market.folder.where('prices')} has no close on {today} for any constituent of {rules.index}. "
                f"Add them; if none traded, {_BY_HAND}"
            )


def _require_rates(feed: Feed, day: Day) -> None:
    holdings, today = day.state.holdings, day.state.day
    assert holdings is not None
    foreign = {MINOR_UNITS.get(name, name) for name in held_currencies(feed, holdings, today)} - {feed.currency}
    if foreign and (stopped := feed.market.quotes.rates.stopped(today)):
        raise DataError(
            f"The exchange rates in {feed.market.folder.where('fx')} stop on {stopped}, before {today}. "
            f"Add the later rates; if there are none, {_BY_HAND}"
        )
