"""Arrays that several readers share cannot be written to, and dated tables see nothing early."""

from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from kit import MARCH, day, edit, prices, table

from indexctl.market.folder import DataFolder
from indexctl.market.market import Market
from indexctl.market.reading import Extent, Reading

pytestmark = pytest.mark.usefixtures("desk")


def load():
    columns = frozenset({("prices", "volume"), ("shares", "shares_outstanding")})
    return Market(Reading(DataFolder("data"), Extent(day("2024-03-01"), day("2024-06-28"), columns)))


@pytest.fixture
def market(desk):
    prices({"A": 10, "B": 20})
    table("shares", "date,id,shares_outstanding;2024-03-01,A,100;2024-03-28,A,200;2024-03-28,B,300")
    table("securities", "id,currency;A,USD;B,EUR")
    table("fx", "date,currency,usd_per_unit;2024-03-01,EUR,1.1")
    return load()


def test_no_shared_array_can_be_written_to(market):
    shares = market.table("shares")
    shared = {
        "days": market.prices.days,
        "ids": market.prices.ids,
        "closes": market.prices.close,
        "a row of closes": market.prices.close[0],
        "volumes": market.prices.panels["volume"],
        "positions": market.prices.locate(np.array(["B"], object)),
        "a whole column": shares.values("shares_outstanding"),
        "the rows in force": shares.rows_on(day(MARCH)),
        "a table's days": shares.day,
        "a table's securities": shares.security,
        "days of rates": market.quotes.rates.history("EUR").days,
        "rates": market.quotes.rates.history("EUR").usd_per_unit,
        "first days of currencies": market.quotes.known_from,
    }
    assert [name for name, values in shared.items() if values.flags.writeable] == []
    with pytest.raises(ValueError, match="read-only"):
        market.prices.close[0, 0] = 0


def test_values_picked_by_row_are_the_callers_own(market):
    shares = market.table("shares")
    rows = shares.rows_on(day(MARCH))
    shares.values("shares_outstanding", rows)[:] = 0
    assert shares.values("shares_outstanding", rows).tolist() == [200, 300]


def test_adjusted_closes_are_turned_back_before_they_are_locked():
    prices({"A": 10})
    edit("prices", lambda rows: rows.with_columns(split_adjusted_to=pl.lit(day("2024-06-28"))))
    table("actions", "date,id,type,ratio;2024-04-01,A,split,2")
    close = load().prices.close
    assert (close[0, 0], close[-1, 0]) == (20, 10)
    assert not close.flags.writeable


def test_a_row_is_known_on_its_date_and_not_the_day_before(market):
    shares = market.table("shares")
    eve, today = (shares.values("shares_outstanding", shares.rows_on(day(each))) for each in ("2024-03-27", MARCH))
    np.testing.assert_array_equal(eve, [100, np.nan])
    np.testing.assert_array_equal(today, [200, 300])


def test_the_rows_in_force_do_not_depend_on_the_days_asked_for_before():
    random, ids = np.random.default_rng(1), ["A", "B", "C"]
    days = [day("2024-01-01") + timedelta(later) for later in range(170)]
    owners = random.choice(ids, len(days)).tolist()
    prices(dict.fromkeys(ids, 10))
    pl.DataFrame({"date": days, "id": owners, "shares_outstanding": 1.0}).reverse().write_parquet("data/shares.parquet")
    shares = load().table("shares")
    for asked in random.integers(len(days), size=600).tolist():
        latest = [max((row for row in range(asked + 1) if owners[row] == each), default=-1) for each in ids]
        assert shares.rows_on(days[asked]).tolist() == latest


def test_a_list_holds_from_its_date_whatever_the_order_of_its_rows():
    prices({"A": 10, "B": 20})
    table("memberships", "date,index,id;2024-04-01,L,B;2024-03-01,L,A;2024-03-15,M,B;2024-04-01,L,X;2024-03-01,L,B")
    market = load()
    assert market.membership("L", day("2024-02-29")) is None
    for asked, dated, members in (("2024-03-31", "2024-03-01", [0, 1]), ("2024-04-01", "2024-04-01", [1])):
        found_date, found_members, _ = market.membership("L", day(asked))
        assert (found_date, found_members.tolist()) == (day(dated), members)
