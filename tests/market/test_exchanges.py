"""The table of exchanges agrees with exchange_calendars, from which it is generated."""

from datetime import date

import exchange_calendars
import pytest
from exchange_table import codes

from indexctl.market.calendar import Calendar
from indexctl.market.exchanges import _SHARED, find_exchange


def assert_agrees(code):
    exchange, ours = find_exchange(code), Calendar(code)
    first, last = max(exchange.first, date(2005, 1, 1)), exchange.last
    theirs = exchange_calendars.get_calendar(code, start=str(first), end=str(last))
    assert ours.between(first, last) == list(theirs.sessions.date)
    assert (exchange.zone, exchange.close) == (str(theirs.tz), theirs.close_times[-1][1])


@pytest.mark.parametrize("code", ["XNYS", "ASEX", "XBOM", "XTAE"])
def test_sessions_agree_with_the_library(code):
    assert_agrees(code)


@pytest.mark.parametrize("code", codes())
def test_every_exchange_agrees_with_the_library(reference, code):
    """It takes half a minute in all, so it runs with the reference tests."""
    assert_agrees(code)


def test_every_exchange_of_the_library_is_in_the_table():
    assert [code for code in [*codes(), *_SHARED] if find_exchange(code) is None] == []


@pytest.mark.parametrize("code", ["XNAS", "XNGS", "XNMS", "XNCM", "ARCX", "XASE", "BATS", "nyse"])
def test_tiers_and_segments_keep_their_main_calendar(code):
    assert find_exchange(code).code == "XNYS"


def test_an_unknown_exchange_or_year_has_no_calendar():
    assert find_exchange("MOON") is None
    assert not find_exchange("XNYS").covers(date(2042, 1, 2))
