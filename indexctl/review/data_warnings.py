"""Warnings about the data behind a review."""

from collections import Counter
from datetime import date
from functools import partial
from typing import NamedTuple

import numpy as np

from indexctl.market.arrays import day_number, to_date
from indexctl.market.calendar import ONE_DAY
from indexctl.market.measures import count, last_days
from indexctl.market.named_series import named_series
from indexctl.market.schema import ALWAYS, STATEMENT_ITEMS
from indexctl.market.snapshot import Snapshot
from indexctl.methodology.functions import window_of
from indexctl.methodology.nodes import CLOSE, FLOAT_MARKET_CAP, FX, MARKET_CAP
from indexctl.review.amounts import amount_warnings
from indexctl.review.daily_formulas import series_of
from indexctl.review.float_warnings import float_warnings
from indexctl.review.look_back import look_back_warnings
from indexctl.review.state import ReviewState, TextTest
from indexctl.words import listed, plural, suggest

SHORT_HISTORY = "The price history starts on"
_STALE_CAP_DAYS = 10
_STALE_SERIES_DAYS = 35  # a monthly series is never older
_REGULAR_EX_DATES = 20
_THIN_WINDOW = 0.5  # of its trading days
_NAMES = ("ticker", "name", "issuer")  # a list of these may well name nobody


class EmptyInput(NamedTuple):
    """A column that the rules read but that has no values, and the message that says so."""

    column: str
    message: str


def empty_inputs(state: ReviewState) -> list[EmptyInput]:
    """The columns that were read and that no security has a value in, each with a message."""
    snapshot, empty = state.snapshot, []
    named = [(f"{table}.{column}", table, column) for table, column in sorted(state.rules.columns)]
    if MARKET_CAP in state.rules.reads and snapshot.market_cap_source:
        named.append(("market_cap", *snapshot.market_cap_source))
    for name, table, column in named:
        if state.inputs.coverage.get(name) == 0:
            where = snapshot.market.folder.tables[table][0].split("/")[0]
            empty.append(
                EmptyInput(
                    column, f"No security has a '{column}' in {where} on {snapshot.day}. Add rows dated by then."
                )
            )
    sums_years = any(each.what == "dividends" for each in state.rules.look_backs)
    if (sums_years or _dividend_windows(state)) and "actions" not in snapshot.market.folder.tables:
        empty.append(
            EmptyInput("", "There is no table `actions`, so no security has a dividend. Add it, with its history.")
        )
    return empty


def _dividend_windows(state: ReviewState) -> list[tuple[date, date]]:
    measures = (each for each in state.rules.measures if window_of(each).reads_dividends)
    return sorted(state.snapshot.window(each.months, each.months_ago) for each in measures)


def _short_dividend_history(state: ReviewState) -> list[str]:
    """In a market of any size, some dividend goes ex in every month."""
    actions = state.snapshot.market.actions
    for first, _ in _dividend_windows(state)[:1]:
        days = actions.day[actions.matching(("dividend",), first, state.snapshot.day)]
        if len(set(days.tolist())) >= _REGULAR_EX_DATES and days.min() > day_number(first) + 31:
            return [
                f"The dividends in `actions` start on {to_date(days.min())}, but the rules count them from {first}."
            ]
    return []


def data_warnings(state: ReviewState) -> list[str]:
    return [
        *likely_causes(state),
        *_carried_or_adjusted_closes(state),
        *_old_market_caps(state),
        *_currency_warnings(state),
        *amount_warnings(state.rules, state.snapshot, state.in_play),
        *_share_classes(state),
        *float_warnings(state),
        *_thin_volatilities(state),
        *_incomplete_series(state),
    ]


def _share_classes(state: ReviewState) -> list[str]:
    """A market cap is the whole company's, so two classes that are weighted by it count the company twice."""
    snapshot, rules = state.snapshot, state.rules
    has_issuers = "issuer" in snapshot.market.folder.catalog.get("securities", {})
    if ("securities", "issuer") in rules.columns:
        if has_issuers and snapshot.stated("securities", "issuer").any():
            return []
        return [
            "The rules look at each security's issuer, but `securities` gives none, so two classes of one company "
            "count as two companies. Add the column `issuer`."
        ]
    weighs_by_size = any(
        step.verb == "weigh" and step.rule.by in rules.formulas and MARKET_CAP in rules.formula(step.rule.by).reads
        for step in rules.spec.step
    )
    if not has_issuers or not weighs_by_size:
        return []
    issuers = snapshot.column("securities", "issuer")
    classes = Counter(issuers[state.in_play].tolist())
    twice = state.in_play & np.array([classes[issuer] > 1 for issuer in issuers.tolist()], bool)
    if not twice.any():
        return []
    return [
        f"{state.named(twice)} are classes of companies that are held more than once, each weighted by market_cap, "
        'which is the whole company\'s. Keep one with select = { by = "market_cap", within = "issuer", count = 1 }, '
        "or weigh by market_cap / count(within=issuer)."
    ]


def _thin_volatilities(state: ReviewState) -> list[str]:
    """A few closes can show almost no risk. A window that opens before the data do has its own warning."""
    snapshot, prices, warnings = state.snapshot, state.snapshot.market.prices, []
    for measure in sorted(state.rules.measures, key=repr):
        if measure.name not in ("volatility", "stdev", "beta") or measure.min_count:
            continue
        if measure.days:
            length, due = f"{measure.days}-day", measure.days
            found = count(last_days(snapshot, series_of(measure), measure.days))
        else:
            first, last = snapshot.window(measure.months, measure.months_ago)
            length = f"{measure.months}-month"
            due = len(state.rules.prices_calendar.between(max(first, snapshot.first_priced_day), last))
            found = count(prices.close[prices.rows(first, last)])[snapshot.securities]
        thin = state.in_play & (found > 1) & (found < due * _THIN_WINDOW)
        least = due // (10 if measure.weekly else 2)  # half of its weeks, or days
        if thin.any():
            warnings.append(
                f"The {length} {measure.name} of {state.named(thin)} rests on as few as {found[thin].min():.0f} closes "
                f"of {due}. Add min_count={least} to the formula to make such a figure missing."
            )
    return list(dict.fromkeys(warnings))


def _incomplete_series(state: ReviewState) -> list[str]:
    snapshot, warnings = state.snapshot, []
    for name in state.rules.names_read("series"):
        latest = to_date(named_series(snapshot.market, name, snapshot.day).days[-1])
        if (snapshot.day - latest).days > _STALE_SERIES_DAYS:
            warnings.append(f"The latest value of the series '{name}' is that of {latest}.")
    for measure in sorted(state.rules.measures, key=repr):
        if not measure.against or measure.weekly:
            continue
        name, (first, last) = measure.against, snapshot.window(measure.months, measure.months_ago)
        levels = state.context.levels.get(name) or named_series(snapshot.market, name, snapshot.day)
        due = state.rules.prices_calendar.between(max(first, snapshot.first_priced_day), last)
        known = set(levels.days.tolist())
        if gaps := [day for day in due if day_number(day) not in known]:
            warnings.append(
                f"'{name}' has no level on {plural(len(gaps), 'trading day')} of the {measure.months}-month window "
                f"({listed(gaps, 3)}), so its beta leaves them out."
            )
    return list(dict.fromkeys(warnings))


def likely_causes(state: ReviewState) -> list[str]:
    """What, in the data, may be why rules cannot be met."""
    return [
        *_unmatched_text(state),
        *_short_history(state),
        *_short_dividend_history(state),
        *look_back_warnings(state.rules, state.snapshot, state.inputs.coverage),
    ]


def _unmatched_text(state: ReviewState) -> list[str]:
    """A misspelt value screens out nobody, or everybody."""
    warnings = (state.snapshot.remember(test, partial(_unmatched, state.snapshot, test)) for test in state.text_tests)
    return list(dict.fromkeys(filter(None, warnings)))


def _unmatched(snapshot: Snapshot, test: TextTest) -> str:
    (table, column), wanted = test
    found = set(snapshot.column(table, column).tolist()) - {""}
    if column in _NAMES or not found:
        return ""
    for text in sorted(set(wanted) - found):
        # Short codes all look alike, and a list of them often names more than a market has.
        hint = suggest(text, found - set(wanted)) if len(text) > 4 else ""
        if hint or found.isdisjoint(wanted):
            return f"No security has the {column} '{text}'. " + (hint or f"The data have {listed(sorted(found), 6)}.")
    return ""


def _old_market_caps(state: ReviewState) -> list[str]:
    snapshot = state.snapshot
    table, column = snapshot.market_cap_source or ("prices", "")
    if column != "market_cap" or table == "prices" or not state.rules.reads & {MARKET_CAP, FLOAT_MARKET_CAP}:
        return []
    days = snapshot.row_days(table)
    old = state.in_play & (day_number(ALWAYS) < days) & (days < day_number(snapshot.day) - _STALE_CAP_DAYS)
    if MARKET_CAP not in state.rules.reads:  # a float market cap uses the stated one only where there is no count
        old &= np.isnan(snapshot.float_shares)
    if not old.any():
        return []
    return [
        f"The stated market caps of {state.named(old)} date from as early as {to_date(days[old].min())}, and do not "
        f"move with prices. Add newer rows to `{table}`, or give shares_outstanding in place of market_cap."
    ]


def _short_history(state: ReviewState) -> list[str]:
    snapshot, short = state.snapshot, set()
    for measure in state.rules.measures:
        if measure.days:
            first = snapshot.calendar.shift(snapshot.day, 1 - measure.days - measure.span)
        else:
            first = snapshot.window(measure.months, measure.months_ago)[0]
        needs_close_before = window_of(measure).starts_at_close_before
        if needs_close_before:
            first = snapshot.calendar.roll_back(first - ONE_DAY)
        if snapshot.history_starts_after(first, grace=0 if needs_close_before else 3):
            short.add(f"{measure.days}-day" if measure.days else f"{measure.months + measure.months_ago}-month")
    if not short:
        return []
    return [
        f"{SHORT_HISTORY} {snapshot.first_priced_day}, too short for the {listed(sorted(short))} "
        f"{'windows' if len(short) > 1 else 'window'}: averages use the days that there are, and returns are missing."
    ]


def _carried_or_adjusted_closes(state: ReviewState) -> list[str]:
    snapshot, warnings = state.snapshot, []
    stale = state.in_play & (snapshot.close_day < day_number(state.rules.prices_calendar.roll_back(snapshot.day)))
    if stale.any():
        warnings.append(
            f"No close on {snapshot.day} for {plural(int(stale.sum()), 'constituent')} "
            f"({state.named(stale)}); the last close is carried."
        )
    if snapshot.split_adjusted.any() and state.rules.reads & {CLOSE, MARKET_CAP, FLOAT_MARKET_CAP}:
        warnings.append(
            f"The closes of {state.named(snapshot.split_adjusted)} were imported already adjusted for splits. Splits "
            "in `actions` are undone, but any other split distorts screens on price and market cap."
        )
    return warnings


def _currency_warnings(state: ReviewState) -> list[str]:
    snapshot, reads, warnings = state.snapshot, state.rules.reads, []
    quotes, today = snapshot.market.quotes, day_number(snapshot.day)
    quoted = quotes.currencies(snapshot.securities[state.in_play], snapshot.day, snapshot.currency)
    unstated = quotes.unstated(snapshot.securities, today)
    if (state.in_play & unstated).any() and "currency" in snapshot.market.folder.columns("securities"):
        everyones = set(snapshot.column("securities", "currency")[~unstated].tolist())
        if everyones != {snapshot.currency}:
            warnings.append(
                f"`securities` gives no currency by {snapshot.day} for {state.named(state.in_play & unstated)}, "
                f"so they count as quoted in {snapshot.currency}. Add it, in rows dated by then."
            )
    foreign = sorted(set(quoted.tolist()) - {snapshot.currency})
    if not foreign:
        return warnings
    if stale := [f"{name} ({age} days)" for name, age in quotes.rates.stale(foreign, snapshot.currency, today).items()]:
        warnings.append(f"The latest exchange rate is old for {listed(stale)}.")
    local = sorted(name for _, name in state.rules.columns if name in STATEMENT_ITEMS.split())
    if local and FX not in reads:
        warnings.append(
            f"Constituents are quoted in {listed(foreign)}, and no formula converts {listed(local)} from the "
            "security's own currency. To compare amounts across securities or with market_cap, multiply by fx."
        )
    return warnings
