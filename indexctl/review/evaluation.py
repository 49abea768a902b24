"""Computing a formula for many securities at once."""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from indexctl.market import measures
from indexctl.market.arrays import Floats, Ints, Mask, Same, Values, blank_like, is_missing, read_only, texts
from indexctl.market.tables import DatedTable
from indexctl.methodology.nodes import Lookup, Node
from indexctl.review.look_back import ALONG_HISTORY
from indexctl.review.plain_functions import PER_SECURITY
from indexctl.review.ranking import rounded

COMPARE: Mapping[str, Callable[[Any, Any], Mask]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


_ARITHMETIC: Mapping[str, Callable[[Floats, Floats], Floats]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": lambda base, power: np.where(np.isnan(base) | np.isnan(power), np.nan, base**power),
}


class Evaluator:
    """Computes operators and plain functions. `look_up` supplies what depends on data; `known` keeps results."""

    def __init__(self, size: int, look_up: Callable[[Lookup, Node], Values], known: dict[Node, Values]) -> None:
        self._size, self._look_up, self._known = size, look_up, known

    def __call__(self, node: Node) -> Values:
        if node not in self._known:
            with np.errstate(all="ignore"):
                self._known[node] = self._compute(node)
        return self._known[node]

    def _compute(self, node: Node) -> Values:
        match node.op:
            case "constant":
                return texts(self._size, node.value) if node.kind == "text" else np.full(self._size, node.value)
            case "field":
                return self(node.args[0])
            case "arithmetic":
                return _finite(_ARITHMETIC[node.value](*map(self, node.args)))
            case "compare":
                return self._compare(node.value, *node.args)
            case "and":
                return reduce(operator.and_, map(self, node.args))
            case "or":
                return reduce(operator.or_, map(self, node.args))
            case "not":
                return ~self(node.args[0])
            case "if":
                test, *branches = node.args
                return np.where(self(test), *self._alike(branches))
            case "call":
                return self._call(node)
            case "stack":
                return np.array([self(arg) for arg in node.args])
            case "reverse":
                return self(node.args[0])[::-1]
            case "along":
                return ALONG_HISTORY[node.value](self(node.args[0]))
            case "reduce":
                return _reduced(node.value, Same(self(node.args[0])))
        return self._look_up(node.op, node)  # mypy checks that only look-ups are left

    def _call(self, node: Node) -> Values:
        result = PER_SECURITY[node.value](*self._alike(node.args))
        return _finite(result) if result.dtype == float else result

    def _alike(self, nodes: Sequence[Node]) -> list[Values]:
        """The values of several nodes, with a bare `missing` given the type of the others."""
        values = [self(node) for node in nodes]
        model = next((value for value in values if value.dtype != float), values[0])
        return [value if value.dtype == model.dtype else blank_like(model, self._size) for value in values]

    def _compare(self, operator_: str, left: Node, right: Node) -> Values:
        if right.is_constant:
            return _against_constant(operator_, Same(self(left)), right.value)
        return _compared(operator_, self(left), self(right))


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, np.nan)


@lru_cache(maxsize=8)
def _reduced(reducer: str, history: Same) -> Values:
    return read_only(measures.REDUCERS[reducer](history.values))


@lru_cache(maxsize=128)
def _against_constant(operator_: str, array: Same, constant: Any) -> Values:
    values = array.values
    if operator_ not in ("in", "not in"):
        return read_only(
            _compared(operator_, values, np.array([constant], object if isinstance(constant, str) else None))
        )
    if values.dtype == object:
        found = np.fromiter(map(frozenset(constant).__contains__, values.tolist()), bool, len(values))
    else:
        found = np.isin(rounded(values), rounded(np.array(constant)))
    return read_only(np.where(is_missing(values), False, found if operator_ == "in" else ~found))


def _compared(operator_: str, values: Values, others: Values) -> Mask:
    both = ~is_missing(values) & ~is_missing(others)
    if values.dtype == float:
        values, others = rounded(values), rounded(others)
    return COMPARE[operator_](values, others) & both


def rows_meeting(condition: Node, table: DatedTable, rows: Ints) -> Mask:
    """Which of a table's rows meet a condition that reads nothing but its columns."""
    readers: dict[str, Callable[[str, Ints], Values]] = {"stated": table.stated, "column": table.values}
    return Evaluator(len(rows), lambda op, node: readers[op](node.value.name, rows), {})(condition)
