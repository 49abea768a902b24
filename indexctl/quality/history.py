"""The signs that hold a night's level, looked for on every day of a market, for `check`."""

from collections.abc import Iterator
from datetime import date
from itertools import pairwise

import numpy as np

from indexctl.market.arrays import to_date
from indexctl.market.fx import MINOR_UNITS
from indexctl.market.market import Market
from indexctl.quality.anomaly import Anomaly
from indexctl.quality.feeds import rate_findings, repeated_files
from indexctl.quality.moves import DayMoves
from indexctl.quality.sign import DEFAULT_SETTINGS, Limits
from indexctl.quality.tables import Finding


def held_moves(market: Market) -> Iterator[Anomaly]:
    """Each close that would hold the day of an index with that security."""
    for previous, day in pairwise(map(to_date, market.prices.days)):
        moves = DayMoves(market, previous, day, Limits())
        for security in moves.notable.tolist():
            holds = [each for each in moves.findings(security) if DEFAULT_SETTINGS[each.name] == "hold"]
            for each in holds[:1]:
                yield Anomaly(each.name.replace("_", " "), "prices", security, day, each.message)


def repeated_days(market: Market) -> Iterator[Finding]:
    where = market.folder.where("prices")
    for day in map(to_date, market.prices.days):
        for repeat in repeated_files(market, day):
            yield Finding("warning", "repeated file", where, repeat.finding.message, np.inf, day=day)


def absurd_rates(market: Market, currencies: set[str]) -> Iterator[Finding]:
    """Of some currencies. The return to the right rate, the day after a wrong one, is not named again."""
    for currency in sorted({MINOR_UNITS.get(name, name) for name in currencies}):
        rates, wrong_on = market.quotes.rates.history(currency), date.min
        for previous, day in pairwise(map(to_date, rates.days)):
            found = rate_findings(currency, rates, previous, day, np.inf)
            if previous != wrong_on and (absurd := next(found, None)):
                where, wrong_on = market.folder.locate("fx", {"date": day, "currency": currency}), day
                yield Finding("warning", "absurd rate", where, absurd.message, np.inf, day=day)
