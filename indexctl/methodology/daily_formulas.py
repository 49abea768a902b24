"""Typing what stands inside a window: a formula with a value for each security on each day."""

from collections.abc import Iterator
from dataclasses import replace

from indexctl.methodology.nodes import CLOSE, SERIES, FormulaError, Node, Read, build
from indexctl.words import listed, suggest

_SAME_EVERY_DAY = ("field", "arithmetic", "compare", "and", "or", "not", "if", "call")


def daily_series(name: str) -> Node:
    reads = (Read("column", "volume", "prices"),) if name in ("traded_value", "volume") else ()
    return build("series", "number", name, value=name, unit=SERIES[name], reads=reads)


def day_by_day(node: Node) -> Node:
    """The same formula, reading each day's prices instead of the reference date's."""
    if node.op in ("constant", "series", "named_series"):
        return node
    if node.op == "builtin" and CLOSE in node.reads:
        return daily_series("close")
    # A column has no table when there are no data to ask, or when the data lack it.
    if node.op == "column" and node.value.table in ("prices", "") and node.kind in ("number", "any"):
        return replace(node, op="series", kind="number", value=node.value.name)
    if node.op in _SAME_EVERY_DAY:
        return build(node.op, node.kind, node.text, *map(day_by_day, node.args), value=node.value, unit=node.unit)
    hint = suggest(node.text, SERIES) or f"Use {listed([*SERIES, 'a column of numbers in `prices`'], last='or')}."
    raise FormulaError(f"`{node.text}` is not a daily series, so it has no window. {hint}")


def series_in(node: Node) -> Iterator[str]:
    if node.op == "series":
        yield node.value
    for arg in node.args:
        yield from series_in(arg)


def signature(node: Node) -> str:
    """Text that is the same only for formulas that give the same values. Their own text hides parameters' values."""
    return f"{node.op} {node.value!r}({', '.join(map(signature, node.args))})"
