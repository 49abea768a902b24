"""Whether the data of an index's new days have arrived."""

from collections.abc import Sequence

from indexctl.calculation.day import Day
from indexctl.calculation.feed import Feed
from indexctl.calculation.level_warnings import LevelWarnings
from indexctl.errors import DataError
from indexctl.lifecycle.snapshots import require_arrival
from indexctl.market.calendar import WEEKDAYS
from indexctl.market.fx import MINOR_UNITS
from indexctl.quality.sign import Sign

_BY_HAND = "publish by hand: `indexctl rebalance` for any review that is due, then `indexctl levels`."


def check_arrival(feed: Feed, new_days: Sequence[Day], unattended: bool) -> list[Sign]:
    """Raise if the data of a new day are late. Returns alerts and warnings about what is carried."""
    noted = LevelWarnings(feed)
    for day in new_days:
        require_arrival(feed.methodology.on(day.state.day), feed.market, day.state.day)
        noted.note(day)
    if new_days and unattended:
        _require_fresh(feed, noted, new_days[-1])
    return []


def _require_fresh(feed: Feed, noted: LevelWarnings, day: Day) -> None:
    """What a person would see in the warnings: the market has arrived, but not this index's part of it."""
    assert day.state.holdings is not None
    last, home, folder = day.state.day, feed.currency, feed.market.folder
    rules, currencies = feed.methodology.on(last), noted.currencies(day.state.holdings, last)
    if not rules.spec.data.min_arrived:
        return
    if noted.unpriced and currencies == {home} and rules.prices_calendar.name != WEEKDAYS:
        raise DataError(
            f"{folder.where('prices')} has no close on {noted.unpriced[0]} for any constituent of {rules.index}. "
            f"Add them; if none traded, {_BY_HAND}"
        )
    foreign = {MINOR_UNITS.get(name, name) for name in currencies} - {home}
    if foreign and (stopped := feed.market.quotes.rates.stopped(last)):
        raise DataError(
            f"The exchange rates in {folder.where('fx')} stop on {stopped}, before {last}. "
            f"Add the later rates; if there are none, {_BY_HAND}"
        )
