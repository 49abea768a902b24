import subprocess
import sys
from datetime import UTC, date, datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st
from kit import EQUAL, ROOT, day, edit, methodology, prices, table

import indexctl
from indexctl.market.calendar import Calendar, is_calendar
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


def test_a_user_can_add_a_session(desk):
    prices({"A": 10})
    edit("prices", lambda rows: rows.vstack(rows.head(1).with_columns(date=day("2024-04-06"), close=11.0)))
    index = methodology(EQUAL, top="extra_sessions = [2024-04-06]")
    levels = dict(indexctl.backtest(index, "2024-03-28", "2024-04-08").levels["date", "price_return"].rows())
    assert levels[day("2024-04-06")] / levels[day("2024-04-05")] == pytest.approx(1.1)
    methodology(EQUAL, top="extra_sessions = [2024-04-06]\nclosures = [2024-04-06]")
    with pytest.raises(indexctl.IndexctlError, match="under `closures` too"):
        Loader().load("test")


@pytest.mark.parametrize(("code", "session"), [("XTAE", "2024-04-07"), ("XNSE", "2024-01-20")])
def test_a_weekend_session_has_a_level(desk, code, session):
    prices({"A": {"2023-12-01": 10, session: 11}}, first="2023-12-01", calendar=code)
    index = methodology(EQUAL, top=f'calendar = "{code}"')
    levels = indexctl.backtest(index, "2023-12-01", session).levels
    assert levels["date"][-1] == day(session)
    assert levels["price_return"][-1] / levels["price_return"][-2] == pytest.approx(1.1)


@pytest.mark.parametrize(
    ("code", "closed", "reason"),
    [
        ("XNYS", "2024-03-29", "Good Friday"),
        ("XNYS", "2060-03-27", "a Saturday"),
        ("XPAR", "2010-04-02", "an exchange holiday"),
        ("XATH", "2024-03-25", "an exchange holiday"),
        ("XMIL", "2024-08-15", "Assumption Day"),
        ("XTKS", "2020-10-01", "an exchange holiday"),
        ("XTAE", "2024-03-08", "a Friday"),
    ],
)
def test_closed_days_and_their_reasons(code, closed, reason):
    assert not Calendar(code).is_open(day(closed))
    assert Calendar(code).why_closed(day(closed)) == reason


def test_every_code_of_the_holidays_library_loads_in_its_first_and_last_year():
    import holidays

    for code in (code for codes in holidays.registry.FINANCIAL.values() for code in codes[1:]):
        theirs = holidays.financial_holidays(code)
        assert is_calendar(code)
        for year in (theirs.start_year, theirs.end_year):
            assert len(Calendar(code).between(date(year, 1, 1), date(year, 12, 31))) > 200


@pytest.mark.parametrize(("alias", "code"), [("OSE", "XTKS"), ("TSE", "XTKS"), ("NSE", "XBOM"), ("B3", "BVMF")])
def test_an_alias_has_its_exchanges_days(alias, code):
    years = date(2005, 1, 1), date(2026, 12, 31)
    assert Calendar(alias).between(*years) == Calendar(code).between(*years)


@pytest.mark.parametrize(
    ("code", "zone"), [("LSE", "Europe/London"), ("XSTO", "Europe/Stockholm"), ("SGX", "Asia/Singapore")]
)
def test_the_evening_belongs_to_the_day_that_has_just_closed(code, zone):
    evening = datetime(2024, 4, 4, 19, 30, tzinfo=ZoneInfo(zone))
    assert Calendar(code).last_closed(evening) == day("2024-04-04")
    assert Calendar(code).last_closed(evening.replace(hour=15)) == day("2024-04-03")


@pytest.mark.parametrize("today", ["2024-01-10", "2024-07-10"])
def test_the_manuals_cron_line_runs_after_the_close_on_a_server_in_utc(today):
    minute, hour = (ROOT / "docs/operations.md").read_text(encoding="utf-8").split("```cron")[1].split()[:2]
    assert NYSE.last_closed(datetime.fromisoformat(f"{today}T{hour}:{minute}Z")) == day(today)


def test_a_review_imports_no_calendar_library_and_no_pyarrow(desk):
    prices({"A": 1})
    methodology(EQUAL)
    code = "import sys, indexctl; indexctl.rebalance('test', '2024-03-28'); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"holidays", "exchange_calendars", "pyarrow"} & set(loaded)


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
