"""How long a fund would take over a review's trades."""

from typing import NamedTuple

import numpy as np

from indexctl.market.arrays import Floats, Ints
from indexctl.market.traits import Traits
from indexctl.reports.pages import Heading, Table
from indexctl.reports.reasons import NAME, TICKER
from indexctl.review.result import Review
from indexctl.words import money, percent, plural

_SHOWN = 10


class Trades(NamedTuple):
    """The trades in securities that have a traded value, the longest first."""

    rows: Ints  # in the universe
    amount: Floats  # negative for a sale
    traded_value: Floats
    days: Floats
    unmeasured: int  # how many other trades there are


def trades_of(review: Review, traits: Traits) -> Trades:
    """days = fund size * change of weight / (participation * a day's traded value)."""
    fund = review.rules.spec.report
    change = (np.where(review.targets.selected, review.targets.weight, 0) - review.old_weight).round(12)
    rows = np.flatnonzero((change != 0) & (traits.traded_value > 0))
    unmeasured = int(np.count_nonzero(change)) - len(rows)
    if review.previous:
        unmeasured += int(np.count_nonzero(review.previous.weight[review.previous.rows < 0]))
    amount, traded_value = change[rows] * fund.fund_size, traits.traded_value[rows]
    days = np.abs(amount) / (fund.participation * traded_value)
    order = np.argsort(-days, kind="stable")
    return Trades(rows[order], amount[order], traded_value[order], days[order], unmeasured)


def trading_table(review: Review, trades: Trades) -> Table:
    fund, currency, columns = review.rules.spec.report, review.rules.spec.currency, review.targets.record.columns
    sentences = []
    if trades.rows.size:
        size = np.abs(trades.amount)
        on_first_day = float(np.minimum(size, size / trades.days).sum() / size.sum())
        sentences.append(
            f"A fund of {money(fund.fund_size, currency)} that takes {percent(fund.participation)} of each day's "
            f"traded value buys and sells {money(float(size.sum()), currency)}. It does {percent(on_first_day, 1)} "
            f"of that on the first day, and the longest trade takes {trades.days[0]:,.2f} days."
        )
    if trades.unmeasured:
        sentences.append(f"Left out for lack of volume: {plural(trades.unmeasured, 'trade')}.")
    rows = [
        (
            columns["ticker"][row],
            columns["name"][row],
            "buy" if trades.amount[at] > 0 else "sell",
            money(abs(trades.amount[at]), currency),
            money(trades.traded_value[at], currency),
            f"{trades.days[at]:,.2f}",
        )
        for at, row in enumerate(trades.rows[:_SHOWN])
    ]
    numbers = [Heading(label, is_number=True) for label in ("Amount", "Traded a day", "Days")]
    return Table([TICKER, NAME, Heading("Trade"), *numbers], rows, note=" ".join(sentences))
