"""Computing a formula for many securities at once."""

import operator
from collections.abc import Callable, Mapping
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from indexctl.market import measures
from indexctl.market.arrays import Ints, Mask, Same, Values, blank_like, is_missing, texts
from indexctl.market.tables import DatedTable
from indexctl.methodology.nodes import Node
from indexctl.review.ranking import rounded

COMPARE: Mapping[str, Callable[[Any, Any], Mask]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def present(values: Values) -> Mask:
    return _present_text(Same(values)) if values.dtype == object else ~is_missing(values)


@lru_cache(maxsize=32)
def _present_text(array: Same) -> Mask:
    return ~is_missing(array.values)


_NUMERIC: Mapping[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "log": np.log,
    "exp": np.exp,
    "**": lambda base, power: np.where(np.isnan(base) | np.isnan(power), np.nan, base**power),
    "floor": lambda x: np.floor(rounded(x)),
    "ceil": lambda x: np.ceil(rounded(x)),
    "round": lambda x: np.sign(x) * np.floor(np.abs(rounded(x)) + 0.5),
    "least": lambda *xs: reduce(np.fmin, xs),
    "greatest": lambda *xs: reduce(np.fmax, xs),
    "mean_of": lambda *xs: measures.average(np.array(xs)),
}
_OTHER: Mapping[str, Callable[..., Values]] = {
    "and": lambda *tests: reduce(operator.and_, tests),
    "or": lambda *tests: reduce(operator.or_, tests),
    "not": operator.invert,
    "field": lambda value: value,
    "present": present,
    "contains": lambda text, part: _each_text(operator.contains, text, part),
    "starts_with": lambda text, part: _each_text(str.startswith, text, part),
}


class Evaluator:
    """Computes operators and plain functions. `leaf` supplies all that depends on data."""

    def __init__(self, size: int, leaf: Callable[[Node], Values], known: dict[Node, Values]) -> None:
        self._size, self._leaf, self._known = size, leaf, known

    def __call__(self, node: Node) -> Values:
        if node not in self._known:
            with np.errstate(all="ignore"):
                self._known[node] = self._compute(node)
        return self._known[node]

    def _compute(self, node: Node) -> Values:
        if node.is_constant:
            return texts(self._size, node.value) if node.kind == "text" else np.full(self._size, node.value)
        if node.op in _NUMERIC:
            result = _NUMERIC[node.op](*map(self, node.args))
            return np.where(np.isfinite(result), result, np.nan)
        if node.op in _OTHER:
            return _OTHER[node.op](*map(self, node.args))
        if node.op == "compare":
            return self._compare(node.value, *node.args)
        if node.op == "reduce":
            return _reduced(node.value, Same(self(node.args[0])))
        if node.op == "if":
            return np.where(self(node.args[0]), *self._alike(node.args[1:]))
        if node.op == "first_of":
            return reduce(lambda found, other: np.where(is_missing(found), other, found), self._alike(node.args))
        return self._leaf(node)

    def _alike(self, nodes: tuple[Node, ...]) -> list[Values]:
        """The values of several nodes, with a bare `missing` given the type of the others."""
        values = [self(node) for node in nodes]
        model = next((value for value in values if value.dtype != float), values[0])
        return [value if value.dtype == model.dtype else blank_like(model, self._size) for value in values]

    def _compare(self, operator_: str, left: Node, right: Node) -> Values:
        if right.is_constant:
            return _against_constant(operator_, Same(self(left)), right.value)
        return _compared(operator_, self(left), self(right))


@lru_cache(maxsize=8)
def _reduced(reducer: str, history: Same) -> Values:
    return measures.REDUCERS[reducer](history.values)


@lru_cache(maxsize=128)
def _against_constant(operator_: str, array: Same, constant: Any) -> Values:
    values = array.values
    if operator_ not in ("in", "not in"):
        return _compared(operator_, values, np.array([constant], object if isinstance(constant, str) else None))
    if values.dtype == object:
        found = np.fromiter(map(frozenset(constant).__contains__, values.tolist()), bool, len(values))
    else:
        found = np.isin(rounded(values), rounded(np.array(constant)))
    return np.where(is_missing(values), False, found if operator_ == "in" else ~found)


def _compared(operator_: str, values: Values, others: Values) -> Mask:
    both = ~is_missing(values) & ~is_missing(others)
    if values.dtype == float:
        values, others = rounded(values), rounded(others)
    return COMPARE[operator_](values, others) & both


def _each_text(test: Callable[[str, str], bool], texts: Values, parts: Values) -> Values:
    return np.array([bool(text and part) and test(text, part) for text, part in zip(texts, parts, strict=True)], bool)


def rows_meeting(condition: Node, table: DatedTable, rows: Ints) -> Mask:
    """Which of a table's rows meet a condition that reads nothing but its columns."""
    readers: dict[str, Callable[[str, Ints], Values]] = {"stated": table.stated, "column": table.values}
    return Evaluator(len(rows), lambda leaf: readers[leaf.op](leaf.value[1], rows), {})(condition)
