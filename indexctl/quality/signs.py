"""The findings about a review's constituents, for its report."""

import numpy as np

from indexctl.market.arrays import Ints
from indexctl.market.snapshot import Snapshot
from indexctl.quality.anomaly import CERTAINTY, Columns, one_of_a_kind
from indexctl.quality.figures import earnings_anomalies, share_anomalies, split_count_anomalies
from indexctl.quality.prices import price_anomalies

_MOST_IN_A_REPORT = 20


def constituent_findings(snapshot: Snapshot, securities: Ints, months: int, columns: Columns) -> list[str]:
    """For a review's report: the anomalies in the recent prices, and in the rows in force, of its constituents.

    Only the index's own `columns` are looked at, so that findings do not depend on what other indexes have loaded.
    """
    market, first = snapshot.market, snapshot.window(months)[0]
    found = list(price_anomalies(market, securities, first, snapshot.day, columns))
    # An older count's predecessor may not be loaded.
    found += (each for each in share_anomalies(market, securities, snapshot.day, latest_only=True) if each.day >= first)
    found += split_count_anomalies(market, securities, first, snapshot.day, latest_only=True)
    found += earnings_anomalies(market, securities, snapshot.day, columns, latest_only=True)
    found = sorted(one_of_a_kind(found), key=lambda each: (-CERTAINTY[each.kind], each.security, each.day))
    tickers = market.describe("ticker", np.array([each.security for each in found], np.int64), snapshot.day)
    lines = [f"{ticker}: {each.message}" for ticker, each in zip(tickers, found, strict=True)]
    more = len(lines) - _MOST_IN_A_REPORT
    if more > 0:
        return [*lines[:_MOST_IN_A_REPORT], f"And {more:,} more; see them with: indexctl check"]
    return lines
