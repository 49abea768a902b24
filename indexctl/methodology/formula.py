"""The formula language: Python's expression syntax, parsed against a whitelist and never executed."""

import ast
import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

from indexctl.methodology.calls import call, stated_flag
from indexctl.methodology.daily_formulas import daily_series
from indexctl.methodology.functions import FUNCTIONS, OverWindow
from indexctl.methodology.nodes import SERIES, FormulaError, Node, build, common_kind, constant, expect
from indexctl.words import suggest

MAX_LENGTH = 10_000
MAX_DEPTH = 100

_ARITHMETIC = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_COMPARISONS = {
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.In: "in",
    ast.NotIn: "not in",
}
_SYNTAX_HINTS = (
    (r"\d\s*%", "Write a percentage as a fraction: 0.05 for 5%."),
    (r"\b\d+(\.\d+)?(k|m|b|bn)\b|\$", "Write amounts in full, as 10_000_000 or 1e7."),
    (r"\d,\d{3}\b", "Group digits with underscores, as 10_000_000."),
    (r"(?<![<>=!])=(?!=)\s*['\"]|^\w+\s*=[^=]", "Compare with ==."),
    (r"&|\||\b(?-i:AND|OR|NOT)\b", "Join conditions with and, or, not."),
    (r"\^", "Write a power as **."),
    (r"[“”‘’]", "Use straight quotes."),  # noqa: RUF001
)

Resolver = Callable[[str], Node]


def compile_formula(text: str, resolve: Resolver, previous: Resolver) -> Node:
    """Parse and type a formula. `resolve` gives the meaning of each name, and `previous` that of previous(name)."""
    tree, source = _parse(text)
    return _Compiler(source, resolve, previous).node(tree, 1)


@lru_cache(maxsize=4096)
def names_in(text: str) -> tuple[str, ...]:
    """The plain names that a formula uses, so that each unknown one can be reported."""
    nodes = list(ast.walk(_parse(text)[0]))
    others = {id(n.func) for n in nodes if isinstance(n, ast.Call)}
    # A field may use its own previous value.
    others |= {id(arg) for n in nodes if isinstance(n, ast.Call) and _is_previous(n) for arg in n.args}
    others |= {id(n.value) for n in nodes if isinstance(n, ast.Attribute)}
    names = (n.id for n in nodes if isinstance(n, ast.Name) and id(n) not in others and n.id not in SERIES)
    return tuple(dict.fromkeys(names))


def _is_previous(tree: ast.Call) -> bool:
    return isinstance(tree.func, ast.Name) and tree.func.id == "previous"


@lru_cache(maxsize=4096)
def _parse(text: str) -> tuple[ast.expr, str]:
    if len(text) > MAX_LENGTH:
        raise FormulaError(f"the formula is longer than the limit of {MAX_LENGTH:,} characters. Split it into fields.")
    source = " ".join(line.strip() for line in text.strip().splitlines())
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source, mode="eval").body
    except (RecursionError, MemoryError):
        raise _too_deep() from None
    except (SyntaxError, ValueError) as error:
        if "too many nested" in str(error):
            raise _too_deep() from None
        raise FormulaError(f"cannot read the formula `{source[:80]}`. {_hint(source)}") from None
    if "#" in source and "#" in re.sub(r"'[^']*'|\"[^\"]*\"", "", source):
        raise FormulaError("a formula cannot hold a # comment, which would hide the rest. Put it outside the quotes.")
    return tree, source


def _hint(source: str, otherwise: str = "Check its brackets, quotes and operators.") -> str:
    return next((hint for sign, hint in _SYNTAX_HINTS if re.search(sign, source, re.IGNORECASE)), otherwise)


def _too_deep() -> FormulaError:
    return FormulaError(f"the formula nests deeper than the limit of {MAX_DEPTH} levels. Compute parts in a `define`.")


class _Compiler:
    """Turns Python's syntax tree into typed nodes, refusing whatever the formula language lacks."""

    def __init__(self, source: str, resolve: Resolver, previous: Resolver) -> None:
        self._previous = previous
        self._bytes, self._resolve = source.encode(), resolve

    def node(self, tree: ast.expr, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise _too_deep()
        node = self._node(tree, lambda part: self.node(part, depth + 1))
        if node.depth > MAX_DEPTH:
            raise _too_deep()
        return node

    def _node(self, tree: ast.expr, inner: Callable[[ast.expr], Node]) -> Node:
        text = self._bytes[tree.col_offset : tree.end_col_offset].decode()
        match tree:
            case ast.Constant(value=bool() | int() | float() | str() as value):
                return constant(value, text)
            case ast.Name(id=name):
                return self._resolve(name)
            case ast.Attribute(value=ast.Name(id=table), attr=column):
                return self._resolve(f"{table}.{column}")
            case ast.List(elts=items) | ast.Tuple(elts=items) if text[:1] in "[(":
                return build("constant", "list", text, value=tuple(map(inner, items)))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return build("not", "condition", text, expect(inner(operand), "condition"))
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                number, factor = expect(inner(operand), "number"), -1 if isinstance(sign, ast.USub) else 1
                if number.is_constant:
                    return constant(factor * number.value, text)
                return _arithmetic("*", constant(factor), number, text)
            case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _ARITHMETIC:
                return _arithmetic(_ARITHMETIC[type(operator)], inner(left), inner(right), text)
            case ast.BoolOp(op=joiner, values=values):
                conditions = (expect(inner(value), "condition") for value in values)
                return build("and" if isinstance(joiner, ast.And) else "or", "condition", text, *conditions)
            case ast.Compare(left=left, ops=ops, comparators=rest) if all(type(op) in _COMPARISONS for op in ops):
                sides = [inner(side) for side in (left, *rest)]
                tests = [_comparison(_COMPARISONS[type(op)], *sides[at : at + 2]) for at, op in enumerate(ops)]
                return tests[0] if len(tests) == 1 else build("and", "condition", text, *tests)
            case ast.IfExp(test=test, body=body, orelse=otherwise):
                branches = (inner(body), inner(otherwise))
                kind = common_kind(branches, "the two results of one `if`")
                return build("if", kind, text, expect(inner(test), "condition"), *branches, unit=branches[0].unit)
            case ast.Call(args=[ast.Name(id=name)], keywords=[]) if _is_previous(tree):
                return self._previous(name)
            case ast.Call(func=ast.Name(id=name), args=args, keywords=keywords) if all(k.arg for k in keywords):
                if name not in FUNCTIONS:
                    aliases = {"min": "least", "max": "greatest", "mean": "average", "coalesce": "first_of"}
                    hint = suggest(aliases.get(name, name), FUNCTIONS) or "The methodology reference lists them."
                    raise FormulaError(f"there is no function '{name}'. {hint}")
                options = {str(keyword.arg): inner(keyword.value) for keyword in keywords}
                return call(name, self._arguments(name, args, options, inner), options, text)
        allowed = "A formula can use numbers, text, names, arithmetic, comparisons, and, or, not, if and functions."
        raise FormulaError(f"`{text[:80]}` is not allowed in a formula. {_hint(text, allowed)}")

    def _arguments(
        self, function: str, args: list[ast.expr], options: dict[str, Node], inner: Callable[[ast.expr], Node]
    ) -> list[Node]:
        """Inside a window, the daily series have names too."""
        outside = self._resolve
        if isinstance(FUNCTIONS[function].form_for(options), OverWindow):
            self._resolve = lambda name: daily_series(name) if name in SERIES else outside(name)
        try:
            return list(map(inner, args))
        finally:
            self._resolve = outside


def _arithmetic(operator: str, left: Node, right: Node, text: str) -> Node:
    left_unit, right_unit = expect(left, "number").unit, expect(right, "number").unit
    if operator in "+-":
        unit = left_unit or right_unit
    elif operator == "/":
        unit = "money" if left_unit == "money" and right_unit == "percent" else ""
    elif operator == "*" and "fx" in (left.text, right.text):
        unit = "money"
    else:
        unit = left_unit + right_unit if operator == "*" and (left.is_constant or right.is_constant) else ""
    return build("arithmetic", "number", text, left, right, value=operator, unit=unit)


def _comparison(operator: str, left: Node, right: Node) -> Node:
    text = f"{left.text} {operator} {right.text}"
    if operator in ("in", "not in"):
        items = expect(right, "list").value or ()
        if right.kind != "list" or not all(item.is_constant for item in items):
            raise FormulaError(f"`{operator}` takes a list of plain values, as in country in ['US', 'CA'].")
        common_kind((expect(left, "number", "text"), *items), "compared")
        right = replace(right, value=tuple(item.value for item in items))
    else:
        if any(side.is_constant and (side.value != side.value or side.value == "") for side in (left, right)):
            raise FormulaError(f"`{text}` is never true. Test for a value with present(…).")
        kind = common_kind((left, right), "compared")
        if kind in ("text", "condition") and operator not in ("==", "!="):
            raise FormulaError(f"`{text}` orders values that are not numbers. Compare them with == or !=.")
    test = build("compare", "condition", text, left, right, value=operator)
    known = [stated for side in (left, right) if (stated := stated_flag(side))]
    return build("and", "condition", text, *known, test) if known else test
