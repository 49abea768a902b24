"""Typing the functions that look back in dated tables: `earlier`, `history` and `annual_dividends`.

A formula is moved back in time when it is compiled: each column in it becomes a node that reads an earlier row.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import date
from typing import Literal

from indexctl.market.calendar import ONE_DAY, Calendar, window_start
from indexctl.market.schema import ALWAYS, FLOAT_COLUMNS
from indexctl.methodology.functions import AlongHistory, Earlier, window_of
from indexctl.methodology.nodes import Column, FormulaError, Node, Read, build, expect
from indexctl.words import plural

MOST = {"years": 50, "years_ago": 50, "months": 240, "periods": 200}
_LOOKS_BACK = Read("earlier")
_OF_PRICES = ("close", "market_cap", "float_market_cap", "float_shares")  # these need the universe of that day
_OPERATIONS = ("field", "proxy", "arithmetic", "compare", "and", "or", "not", "if", "call")


@dataclass(frozen=True)
class LookBack:
    """One value of the past: what is read, and how many months or else periods back."""

    what: Literal["column", "stated", "close", "market_cap", "float_market_cap", "float_shares", "dividends"]
    column: Column | None = None  # for the first two
    months: int = 0
    periods: int = 0

    @property
    def reads_prices(self) -> bool:
        return self.what in _OF_PRICES or (self.column is not None and self.column.table == "prices")

    def history_needed(self, calendar: Calendar, day: date) -> tuple[str, date]:
        """The table that it reads on a reference date, and from which day."""
        if self.what == "dividends":
            return "actions", date(day.year - self.months // 12, 1, 1)
        table = self.column.table if self.column else "prices"
        return table, ALWAYS if self.periods else window_start(calendar, day, self.months) - ONE_DAY


@dataclass(frozen=True)
class _Lag:
    option: str  # years, months or periods
    count: int

    @property
    def months(self) -> int:
        return {"years": 12, "months": 1, "periods": 0}[self.option] * self.count

    @property
    def periods(self) -> int:
        return self.count if self.option == "periods" else 0


def earlier_call(name: str, form: Earlier, formula: Node, options: Mapping[str, Node], text: str) -> Node:
    if len(options) != 1:
        raise FormulaError(f"`{text}` needs one of years, months or periods, as in {name}(net_income, years=1).")
    [(option, stated)] = options.items()
    count = _whole(option, stated)
    if not form.gives_history:
        expect(formula, "number", "text", "condition")
        return replace(_moved(formula, _Lag(option, count), {}), text=text)
    expect(formula, "number")
    past = [_moved(formula, _Lag(option, back), {}) for back in range(count, 0, -1)]
    return build("stack", "history", text, *past, formula, unit=formula.unit)


def annual_dividends_call(options: Mapping[str, Node], text: str) -> Node:
    return _annual_dividends(_whole("years_ago", options["years_ago"]) if options else 0, text)


def along_history_call(name: str, form: AlongHistory, history: Node, text: str) -> Node:
    if history.kind != "history":
        raise FormulaError(f"`{history.text}` is no history. Make one, as in {name}(history({history.text}, years=5)).")
    source = history
    while source.op == "field":
        source = source.args[0]
    if source.op == "measure" and window_of(source.value).is_newest_first:
        history = build("reverse", "history", history.text, history)
    return build("along", form.gives, text, history, value=name, unit=form.unit)


def look_backs(formulas: Iterable[Node]) -> frozenset[LookBack]:
    """Every value of the past that some formulas read."""
    pending, seen = list(formulas), set[Node]()
    while pending:
        node = pending.pop()
        if node not in seen and _LOOKS_BACK in node.reads:
            seen.add(node)
            pending += [*node.args, *(part for parts in node.options.values() for part in parts)]
    return frozenset(node.value for node in seen if node.op == "earlier")


def _whole(option: str, node: Node) -> int:
    least = 0 if option == "years_ago" else 1
    if not (node.is_constant and node.kind == "number" and least <= node.value <= MOST[option]) or node.value % 1:
        raise FormulaError(f"`{option}` is {node.text}, but must be a whole number from {least} to {MOST[option]}.")
    return int(node.value)


def _annual_dividends(years_ago: int, text: str) -> Node:
    label = f"dividends of {plural(years_ago, 'year')} earlier" if years_ago else "dividends of the year"
    value = LookBack("dividends", months=12 * years_ago)
    return build("earlier", "number", text, value=value, unit="price", label=label, reads=(_LOOKS_BACK,))


def _moved(node: Node, lag: _Lag, done: dict[Node, Node]) -> Node:
    """A formula as it stood earlier. `done` keeps a field that is used twice from being moved twice."""
    if node not in done:
        done[node] = node if node.is_constant else _move(node, lag, done)
    return done[node]


def _move(node: Node, lag: _Lag, done: dict[Node, Node]) -> Node:
    text = f"earlier({node.text}, {lag.option}={lag.count})"
    label = f"{node.label} {plural(lag.count, lag.option.removesuffix('s'))} earlier" if node.label else ""
    if node.op == "builtin" and node.value in FLOAT_COLUMNS:  # the data lack the column, so it was always missing
        return node
    if node.op in _OPERATIONS:
        args = (_moved(arg, lag, done) for arg in node.args)
        reads = tuple(node.reads)
        return build(node.op, node.kind, text, *args, value=node.value, unit=node.unit, label=label, reads=reads)
    if node.op == "earlier" and node.value.what == "dividends":
        if lag.option != "years":
            raise FormulaError(f"`{node.text}` is a calendar year's total, so it moves by years, not {lag.option}.")
        years_ago = node.value.months // 12 + lag.count
        return _annual_dividends(years_ago, f"annual_dividends(years_ago={years_ago})")
    if node.op == "column" or node.op == "stated":
        value = LookBack(node.op, node.value, lag.months, lag.periods)
    elif node.op == "builtin" and node.value in _OF_PRICES:
        value = LookBack(node.value, None, lag.months, lag.periods)
    else:
        raise FormulaError(f"`{node.text}` has no earlier value. {_remedy(node)}")
    if value.reads_prices and value.periods:
        raise FormulaError(f"`{node.text}` is daily and has no periods. Look back by months or years.")
    reads = (*node.reads, _LOOKS_BACK)
    return build("earlier", node.kind, text, value=value, unit=node.unit, label=label, reads=reads)


def _remedy(node: Node) -> str:
    if node.op == "measure":
        return "Move its window with months_ago= instead."
    if node.op == "defined":
        return "A step defines it for this review only. Put its formula under [fields]."
    return "Look back at columns of the data, close, market_cap or annual_dividends(), and keep the rest outside."
