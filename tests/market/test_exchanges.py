"""The table of exchanges agrees with exchange_calendars, from which it is generated."""

from datetime import date, timedelta

import exchange_calendars
import pytest
from exchange_table import codes

from indexctl.market.exchanges import _SHARED, find_exchange


@pytest.mark.parametrize("code", ["XNYS", "XHEL", "XETR", "ASEX", "BVMF", "XBOM", "XTAE"])
def test_sessions_agree_with_the_library(code):
    first, last = date(2005, 1, 1), date(2025, 12, 31)
    calendar, ours = exchange_calendars.get_calendar(code, start=str(first), end=str(last)), find_exchange(code)
    days = (first + timedelta(at) for at in range((last - first).days + 1))
    assert [day for day in days if ours.is_open(day)] == list(calendar.sessions.date)
    assert (ours.zone, ours.close) == (str(calendar.tz), calendar.close_times[-1][1])


def test_every_exchange_of_the_library_is_in_the_table():
    assert [code for code in [*codes(), *_SHARED] if find_exchange(code) is None] == []


@pytest.mark.parametrize("code", ["XNAS", "XNGS", "XNMS", "XNCM", "ARCX", "XASE", "BATS", "nyse"])
def test_tiers_and_segments_keep_their_main_calendar(code):
    assert find_exchange(code).code == "XNYS"


def test_an_unknown_exchange_or_year_has_no_calendar():
    assert find_exchange("MOON") is None
    assert not find_exchange("XNYS").covers(date(2042, 1, 2))
