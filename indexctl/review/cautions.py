"""Warnings about the data behind a review."""

from indexctl.market.arrays import day_number
from indexctl.market.calendar import ONE_DAY
from indexctl.market.schema import STATEMENT_ITEMS
from indexctl.review.state import State
from indexctl.words import listed, plural

_STALE_RATE_DAYS = 7


def empty_inputs(state: State) -> list[tuple[str, str]]:
    """The columns that were read and that no security has a value in, each with a message."""
    snapshot, empty = state.snapshot, []
    columns = [(read[1], read[2]) for read in sorted(state.rules.reads) if read[0] == "column"]
    named = [(f"{table}.{column}", table, column) for table, column in columns]
    if ("builtin", "market_cap") in state.rules.reads and snapshot.market_cap_source:
        named.append(("market_cap", *snapshot.market_cap_source))
    for name, table, column in named:
        if state.inputs.coverage.get(name) == 0:
            where = snapshot.market.folder.tables[table][0].split("/")[0]
            empty.append(
                (column, f"No security has a '{column}' in {where} on {snapshot.day}. Add rows dated by then.")
            )
    return empty


def cautions(state: State) -> list[str]:
    return [*_short_history(state), *_doubtful_closes(state), *_currency_doubts(state)]


def _short_history(state: State) -> list[str]:
    snapshot, short = state.snapshot, set()
    for measure in state.rules.measures:
        if measure.days:
            first = snapshot.calendar.shift(snapshot.day, 1 - measure.days - measure.span)
        else:
            first = snapshot.window(measure.months, measure.months_ago)[0]
        if measure.name == "price_return":
            first = snapshot.calendar.roll_back(first - ONE_DAY)
        if snapshot.history_starts_after(first, grace=0 if measure.name == "price_return" else 3):
            short.add(f"{measure.days}-day" if measure.days else f"{measure.months + measure.months_ago}-month")
    if not short:
        return []
    return [
        f"The price history starts on {snapshot.first_priced_day}, too short for the {listed(sorted(short))} "
        f"window{'s' * (len(short) > 1)}: averages use the days that there are, and returns are missing."
    ]


def _doubtful_closes(state: State) -> list[str]:
    snapshot, warnings = state.snapshot, []
    stale = state.in_play & (snapshot.close_day < day_number(state.rules.prices_calendar.roll_back(snapshot.day)))
    if stale.any():
        warnings.append(
            f"No close on {snapshot.day} for {plural(int(stale.sum()), 'constituent')} "
            f"({state.named(stale)}); the last close is carried."
        )
    if snapshot.split_adjusted.any() and state.rules.reads & {("builtin", "close"), ("builtin", "market_cap")}:
        warnings.append(
            f"The closes of {state.named(snapshot.split_adjusted)} were imported already adjusted for splits. Splits "
            "in `actions` are undone, but any other split distorts screens on price and market cap."
        )
    return warnings


def _currency_doubts(state: State) -> list[str]:
    snapshot, reads, warnings = state.snapshot, state.rules.reads, []
    quoted = snapshot.market.currencies(snapshot.securities[state.in_play], snapshot.day, snapshot.currency)
    foreign = sorted(set(quoted.tolist()) - {snapshot.currency})
    if not foreign:
        return []
    ages = {name: snapshot.market.rates.age(name, day_number(snapshot.day)) for name in (*foreign, snapshot.currency)}
    if stale := [f"{name} ({age} days)" for name, age in ages.items() if age > _STALE_RATE_DAYS]:
        warnings.append(f"The latest exchange rate is old for {listed(stale)}.")
    local = sorted(read[2] for read in reads if read[0] == "column" and read[2] in STATEMENT_ITEMS.split())
    if local and ("builtin", "fx") not in reads:
        warnings.append(
            f"Constituents are quoted in {listed(foreign)}, and no formula converts {listed(local)} from the "
            "security's own currency. To compare amounts across securities or with market_cap, multiply by fx."
        )
    return warnings
