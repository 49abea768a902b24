from datetime import UTC, date, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st
from kit import EQUAL, day, methodology, prices, table

import indexctl
from indexctl.market.calendar import Calendar
from indexctl.methodology.load import Loader
from indexctl.methodology.schedule import ScheduleError, parse_rule, resolve

NYSE = Calendar("XNYS")


def rule_day(rule, month, calendar=NYSE):
    return str(calendar.roll_back(resolve(parse_rule(rule), day(f"{month}-01"), calendar, {})))


@pytest.mark.parametrize(
    ("rule", "month", "expected"),
    [
        ("last trading day", "2024-03", "2024-03-28"),
        ("3 trading days after last trading day", "2024-03", "2024-04-03"),
        ("ninth trading day", "2025-01", "2025-01-15"),
        ("trading day after 26th day", "2012-10", "2012-10-31"),
        ("last trading day", "2021-12", "2021-12-31"),
        ("third Friday", "2025-04", "2025-04-17"),
        ("third Friday", "2027-06", "2027-06-17"),
        ("31st day", "2024-04", "2024-04-30"),
        ("first business day of January", "2023-11", "2024-01-02"),
    ],
)
def test_known_days(rule, month, expected):
    assert rule_day(rule, month) == expected


def test_a_user_can_add_a_closure(desk):
    head = 'name = "T"\nclosures = [2025-01-10]\nschedule.reference = "ninth trading day"\n'
    methodology(EQUAL, head=head)
    assert desk.json("schedule test --from 2025-01-01 --to 2025-01-31")[0]["reference_date"] == "2025-01-16"


def test_a_base_date_in_1997_works(desk):
    prices({"A": {"1997-03-03": 10, "1997-04-01": 11}}, first="1997-03-03", last="1997-04-01")
    index = methodology(EQUAL, top="calculation = { base_date = 1997-03-31, base_level = 100 }")
    assert indexctl.backtest(index, "1997-03-01", "1997-04-01").levels["price_return"].to_list() == pytest.approx(
        [100, 110]
    )


def test_sessions_agree_with_exchange_calendars():
    import exchange_calendars

    theirs = exchange_calendars.get_calendar("XNYS", start="1995-01-01", end="2030-12-31").sessions
    assert NYSE.between(date(1995, 1, 1), date(2030, 12, 31)) == list(theirs.date)


def test_a_year_outside_a_calendar_is_an_error():
    with pytest.raises(indexctl.UsageError, match="covers 1863 to 2100"):
        NYSE.is_open(date(2101, 1, 3))


@pytest.mark.parametrize(
    ("now", "expected"),
    [("2024-03-28T19:59", "2024-03-27"), ("2024-03-28T20:00", "2024-03-28"), ("2024-04-01T12:00", "2024-03-28")],
)
def test_the_last_day_that_has_closed(now, expected):
    assert NYSE.last_closed(datetime.fromisoformat(now).replace(tzinfo=UTC)) == day(expected)


def test_a_followed_list_gives_a_review_only_when_it_changes(desk):
    prices({"A": 1, "B": 1})
    table("memberships", "date,index,id;2024-03-04,L,A;2024-03-05,L,A;2024-03-09,L,B")
    methodology("keep = \"member('L')\"", EQUAL, head='name = "T"\nschedule.follows = "L"\n')
    listed = desk.json("schedule test --asof 2024-03-06")
    assert [(each["reference_date"], each["standing"]) for each in listed] == [
        ("2024-03-04", "current"),
        ("2024-03-11", "coming"),
    ]


WORDS = (
    "first last 3 0 99th 31st trading day days weekday Friday after before of next month reference March the ²".split()
)


@given(st.lists(st.sampled_from(WORDS), max_size=8).map(" ".join) | st.text(max_size=30))
def test_any_rule_gives_a_day_or_a_clean_error(text):
    try:
        assert rule_day(text, "2024-02") > "2000"
    except ScheduleError as error:
        assert str(error).endswith(".")


def test_months_may_be_numbers_or_short_names(desk):
    methodology(EQUAL, top='schedule.months = [3, "Sept", "dec"]')
    found = Loader().load("test").reviews(date(2024, 1, 1), date(2024, 12, 31))
    assert [each.reference.month for each in found] == [3, 9, 12]
