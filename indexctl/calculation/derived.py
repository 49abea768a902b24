"""Derived series: an index's levels in another currency, leveraged, at a target volatility, or less a decrement."""

import math
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from indexctl.errors import DataError
from indexctl.market.arrays import Floats, Ints, day_number, to_date
from indexctl.market.market import Market
from indexctl.market.named_series import DatedValues, named_series
from indexctl.market.schema import ALWAYS, LEVEL_SERIES, SERIES
from indexctl.methodology.derived import Derived, VolatilityTarget, lineage
from indexctl.methodology.rules import Methodology, Rules

_TRADING_DAYS_A_YEAR = 252
_HIGHEST_RATE = 1.5  # 150% a year; a higher one is surely written in percent


def derive(
    methodology: Methodology, market: Market, levels: pl.DataFrame, adopted: bool, saved: Mapping[str, Floats]
) -> pl.DataFrame:
    """Each derived series on the days of `levels`, empty before it starts.

    `saved` holds the first values of some series. They go on from there, and need no rate of those days.
    """
    days: list[date] = levels["date"].to_list()
    base_date = methodology.versions[0].spec.calculation.base_date
    # A live index has no days before its base date, and those before an adoption are another calculator's.
    first = levels["divisor"].null_count() if adopted else bisect_left(days, base_date or date.min)
    values = {name: levels[name].to_numpy().astype(float) for name in LEVEL_SERIES}
    for column in values.values():
        column[:first] = np.nan
    for name in methodology.derived_names:
        values[name] = np.full(len(days), np.nan)
        if name in saved:
            values[name][: len(saved[name])] = saved[name]

    starts = [bisect_left(days, rules.start) for rules in methodology.versions]
    for rules, start, stop in zip(methodology.versions, starts, [*starts[1:], len(days)], strict=True):
        defined = rules.spec.derived
        for name in sorted(defined, key=lambda each: len(lineage(each, defined))):
            rows = range(max(start, len(saved.get(name, ()))), stop)
            _Series(name, methodology, rules, market, days).fill(values, rows)
    columns = (pl.Series(name, values[name], nan_to_null=True) for name in methodology.derived_names)
    return pl.DataFrame([levels["date"], *columns])


def daily_returns(levels: Floats) -> Floats:
    """Missing up to the first level. A series that has fallen to zero returns nothing from then on."""
    returns = np.full(len(levels), np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        returns[1:] = np.where(levels[:-1] == 0, 0.0, levels[1:] / levels[:-1] - 1)
    return returns


def target_leverage(returns: Floats, aim: VolatilityTarget) -> Floats:
    """The leverage that is set at each close, for the next day.

    Each decay keeps an exponentially weighted variance of log returns. The largest, `lag` days earlier, counts.
    """
    leverage = np.full(len(returns) + aim.lag, np.nan)
    variances: list[float] = []
    for row, change in enumerate(returns.tolist()):
        if math.isnan(change):
            continue
        square = math.log1p(change) ** 2 if change > -1 else math.inf
        if variances:
            variances = [decay * old + (1 - decay) * square for decay, old in zip(aim.decays, variances, strict=True)]
        else:
            variances = [square] * len(aim.decays)
        volatility = math.sqrt(_TRADING_DAYS_A_YEAR * max(variances))
        leverage[row + aim.lag] = min(aim.max_leverage, aim.target / volatility) if volatility else aim.max_leverage
    return leverage[: len(returns)]


@dataclass(frozen=True)
class _Series:
    """One derived series, under one version of the rules."""

    name: str
    methodology: Methodology
    rules: Rules
    market: Market
    days: Sequence[date]

    @property
    def definition(self) -> Derived:
        return self.rules.spec.derived[self.name]

    def fill(self, values: Mapping[str, Floats], rows: range) -> None:
        """Work out its levels in some rows, from its level in the row before and the series that it is of."""
        rule, own = self.definition, values[self.name]
        underlying = values[rule.of]
        returns = daily_returns(underlying)
        leverage = target_leverage(returns, rule.volatility) if rule.volatility else np.full(len(own), rule.leverage)
        is_ready = ~np.isnan(underlying + leverage)
        ready = [row for row in rows if is_ready[row]]
        if not ready:
            return
        if ready[0] == 0 or math.isnan(own[ready[0] - 1]):
            if not np.isnan(own[: ready[0]]).all():
                raise self._interrupted()
            own[ready.pop(0)] = self._base_level()
        if not ready:
            return
        today = np.array(ready)
        if not is_ready[today - 1].all():
            raise self._interrupted()

        numbers = np.array([day_number(day) for day in self.days[ready[0] - 1 : ready[-1] + 1]])
        years = np.diff(numbers) / rule.day_count
        if rule.currency:
            exchange = self._exchange_rates(rule.currency, numbers)
            growth = (1 + returns[today]) * exchange[1:] / exchange[:-1]
        else:
            exposure = leverage[today - 1]
            cash = (0 if rule.excess else 1) - exposure
            growth = 1 + exposure * returns[today] + cash * self._interest(ready) * years - rule.fee * years
        for row, factor, points in zip(ready, growth, rule.fee_points * years, strict=True):
            own[row] = max(0.0, own[row - 1] * factor - points)

    def _interrupted(self) -> DataError:
        return DataError(
            f"The amendment of {self.rules.start} leaves derived.{self.name} of {self.rules.index} with days on which "
            f"it has no return or no leverage. Give it a later date, when '{self.definition.of}' has enough history."
        )

    def _base_level(self) -> float:
        base = self.methodology.versions[0].spec.calculation.base_level
        of_index = {"price_return": base.price, "total_return": base.total, "net_return": base.net or base.total}
        return self.definition.base_level or of_index[lineage(self.name, self.rules.spec.derived)[-1]] or base.price

    def _interest(self, rows: Sequence[int]) -> Floats:
        """The rate that each of these days pays or earns."""
        name, lag = self.definition.rate, self.definition.rate_lag
        if name is None:
            return np.zeros(len(rows))
        calendar = self.methodology.calendar
        fixings = [self.days[row - lag] if row >= lag else calendar.shift(self.days[0], row - lag) for row in rows]
        known = DatedValues(name, np.empty(0, np.int64), np.empty(0))
        if name in self.market.folder.series_names:
            known = named_series(self.market, name, fixings[-1])
        remedy = f"indexctl import FILE --table {SERIES} --index {name}"
        rates = self._latest(known, np.array([day_number(day) for day in fixings]), SERIES, remedy)
        if (wrong := np.flatnonzero(~(np.abs(rates) <= _HIGHEST_RATE))).size:
            raise DataError(
                f"{self.market.folder.where(SERIES)} gives '{name}' as {rates[wrong[0]]:g} for {fixings[wrong[0]]}, "
                f"which derived.{self.name} cannot take for a year's interest. Write it as a fraction: 0.05 for 5%."
            )
        return rates

    def _exchange_rates(self, into: str, days: Ints) -> Floats:
        """Units of `into` for one of the currency that the underlying series is in."""
        defined, rates = self.rules.spec.derived, self.market.quotes.rates
        stated = (defined[name].currency for name in lineage(self.name, defined)[1:-1])
        source = next(filter(None, stated), self.rules.spec.currency)
        if source != into:
            for currency in sorted({source, into} - {"USD"}):
                known = DatedValues(currency, *rates.history(currency))
                self._latest(known, days, "fx", "indexctl import FILE --table fx")
        return rates.convert(source, into, days)

    def _latest(self, known: DatedValues, days: Ints, table: str, remedy: str) -> Floats:
        """A rate's latest value on each day. Raises if there is none, or if it is stale."""
        where, needs = self.market.folder.where(table), f"derived.{self.name} of {self.rules.index} needs"
        rows = known.days.searchsorted(days, side="right") - 1
        if rows[0] < 0:
            raise DataError(
                f"{where} has no rate for '{known.name}' on or before {to_date(days[0])}, which {needs}. "
                f"Add it with: {remedy}"
            )
        limit, dated = self.rules.spec.data.max_stale_days, known.days[rows]
        for at in np.flatnonzero((days - dated > limit) & (dated > day_number(ALWAYS))):
            day, since = to_date(days[at]), to_date(dated[at])
            if since < self.methodology.calendar.shift(day, -limit):
                raise DataError(
                    f"The rate for '{known.name}' in {where} is stale: {needs} that of {day}, and the latest is of "
                    f"{since}, more than {limit} trading days before (data.max_stale_days). Add it with: {remedy}"
                )
        return known.values[rows]
