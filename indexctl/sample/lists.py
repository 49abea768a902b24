"""The sample's lists of a fixed length, which have leavers and entrants between reviews."""

from datetime import date

import numpy as np
import polars as pl

from indexctl.market.arrays import Ints, Mask
from indexctl.sample.companies import COUNT, US_COUNT, Companies
from indexctl.sample.history import History

# By the row of the day from which they are in force, a list's members.
DatedMembers = dict[int, Ints]

_BUFFER = 1.15  # a member stays while its place by size is within this many times the list's length
_FRIDAY = 4


def make_lists(companies: Companies, history: History) -> dict[str, DatedMembers]:
    securities = companies.securities
    is_ordinary = securities["security_type"].is_in(["common", "reit"]).to_numpy() & (np.arange(COUNT) < US_COUNT)
    on_nasdaq = securities["exchange"].is_in(["XNGS", "XNMS"]).to_numpy()
    is_financial = (securities["sector"] == "Financials").to_numpy()
    nasdaq = _largest(history, is_ordinary & on_nasdaq & ~is_financial, 100)
    return {
        "BROAD": _largest(history, is_ordinary, 600),
        "SP500": _largest(history, is_ordinary, 500),
        "NDX": nasdaq,
        "NDX_ANNOUNCED": _announced(history, nasdaq),
    }


def list_rows(lists: dict[str, DatedMembers], companies: Companies, history: History) -> pl.DataFrame:
    """The lists as rows of `memberships`, without weights."""
    ids = companies.securities["id"]
    return pl.concat(
        pl.DataFrame({"date": history.days[row], "index": name, "id": ids.gather(members)})
        for name, dated in lists.items()
        for row, members in dated.items()
    )


def _is_quarterly_review(day: date) -> bool:
    """The third Friday of March, June, September or December."""
    return day.month % 3 == 0 and day.weekday() == _FRIDAY and 15 <= day.day <= 21


def _largest(history: History, eligible: Mask, count: int) -> DatedMembers:
    """The largest securities, with a buffer. They are chosen each quarter, and on a member's last day of trading."""
    dated: DatedMembers = {}
    members = np.empty(0, np.int64)
    for row, next_row in zip(history.us_rows[:-1].tolist(), history.us_rows[1:].tolist(), strict=True):
        trades_on = eligible & ~np.isnan(history.close[row]) & ~np.isnan(history.close[next_row])
        if dated and trades_on[members].all() and not _is_quarterly_review(history.days[row]):
            continue
        by_size = np.argsort(-history.value[row], kind="stable")
        candidates = by_size[trades_on[by_size]][: round(count * _BUFFER)]
        is_member = np.isin(candidates, members)
        members = np.concatenate([candidates[is_member], candidates[~is_member]])[:count]
        dated[row] = members
    return dated


def _announced(history: History, dated: DatedMembers) -> DatedMembers:
    """Each quarter's members, made known on the last trading day of the month before."""
    announced = {0: dated[0]}
    for row, members in dated.items():
        day = history.days[row]
        before = [earlier for earlier in history.us_rows.tolist() if history.days[earlier] < day.replace(day=1)]
        if before and _is_quarterly_review(day):
            announced[before[-1]] = members
    return announced
