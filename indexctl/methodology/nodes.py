"""A formula once it is parsed and typed, and the names and functions that formulas know."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

# A history is a list of numbers for each security. A column's kind is "any" when there are no data to ask.
Kind = Literal["number", "text", "condition", "history", "list", "any"]

# What a formula depends on: ("column", table, name), ("builtin", name), ("defined", name), ("parent", name),
# ("parent weights", name), ("proxy", name), ("absent", name), or ("peers",) if it looks across securities.
Read = tuple[str, ...]

BUILTINS: Mapping[str, tuple[Kind, str, str]] = {
    "id": ("text", "", "id"),
    "close": ("number", "price", "close"),
    "market_cap": ("number", "money", "market cap"),
    "fx": ("number", "", "exchange rate"),
    "weight": ("number", "percent", "weight"),
    "incumbent": ("condition", "", "incumbent"),
    "in_older_tranche": ("condition", "", "in an older tranche"),
}
LITERALS: Mapping[str, Any] = {"true": True, "false": False, "missing": float("nan")}

SERIES = {"traded_value": "money", "volume": "", "close": "price", "daily_return": "percent"}
REDUCERS = ("average", "median", "minimum", "maximum", "sum", "count", "stdev")
PEER_OPTIONS = ("within", "among", "over")
WINDOW_OPTIONS = ("months", "months_ago")

# By function: how many arguments it takes, and its options.
SIGNATURES: Mapping[str, tuple[range, tuple[str, ...]]] = {
    **dict.fromkeys(("abs", "floor", "ceil", "round", "sqrt", "log", "exp", "present"), (range(1, 2), ())),
    **dict.fromkeys(("least", "greatest", "mean_of", "first_of"), (range(2, 51), ())),
    **dict.fromkeys(("contains", "starts_with"), (range(2, 3), ())),
    **dict.fromkeys(("member", "member_weight"), (range(1, 2), ())),
    **dict.fromkeys(REDUCERS, (range(1, 2), (*PEER_OPTIONS, *WINDOW_OPTIONS, "days"))),
    "count": (range(2), (*PEER_OPTIONS, *WINDOW_OPTIONS, "days")),
    **dict.fromkeys(("rank", "place"), (range(1, 2), (*PEER_OPTIONS, "first"))),
    **dict.fromkeys(("percentile", "zscore"), (range(1, 2), PEER_OPTIONS)),
    "nth": (range(2, 3), (*PEER_OPTIONS, "first")),
    "winsorize": (range(3, 4), PEER_OPTIONS),
    "monthly_average": (range(1, 2), WINDOW_OPTIONS),
    "rolling_average": (range(1, 2), ("span", "days")),
    **dict.fromkeys(("price_return", "volatility", "dividend_yield", "ex_dates"), (range(1), WINDOW_OPTIONS)),
}


@dataclass(frozen=True)
class Measure:
    """A figure from price history. Equal measures are computed once for a reference date."""

    name: str
    series: str = ""
    months: int = 0
    months_ago: int = 0
    days: int = 0
    span: int = 0


@dataclass(frozen=True, eq=False)
class Node:
    op: str
    kind: Kind
    text: str
    args: tuple["Node", ...] = ()
    value: Any = None
    options: Mapping[str, tuple["Node", ...]] = field(default_factory=dict)
    unit: str = ""
    label: str = ""
    reads: frozenset[Read] = frozenset()
    measures: frozenset[Measure] = frozenset()
    depth: int = 1

    @property
    def is_constant(self) -> bool:
        return self.op == "constant"

    @property
    def is_named(self) -> bool:
        return self.op in ("field", "defined", "column", "builtin", "proxy")

    def named_parts(self) -> Iterator["Node"]:
        """The outermost named values and measures that this formula is made of."""
        if self.is_named or self.op in ("measure", "member", "member_weight", "stated"):
            yield self
        else:
            for part in self.args:
                yield from part.named_parts()


def build(op: str, kind: Kind, text: str, *args: Node, reads: tuple[Read, ...] = (), **details: Any) -> Node:
    parts = [*args, *(node for nodes in details.get("options", {}).values() for node in nodes)]
    own = [details["value"]] if isinstance(details.get("value"), Measure) else []
    return Node(
        op,
        kind,
        text,
        args,
        reads=frozenset(reads).union(*(part.reads for part in parts)),
        measures=frozenset(own).union(*(part.measures for part in parts)),
        depth=1 + max((part.depth for part in parts), default=0),
        **details,
    )


def constant(value: Any, text: str = "") -> Node:
    if isinstance(value, list):
        return build("constant", "list", text or repr(value), value=tuple(constant(item) for item in value))
    if isinstance(value, bool | str):
        return build("constant", "condition" if isinstance(value, bool) else "text", text or repr(value), value=value)
    try:
        return build("constant", "number", text or repr(value), value=float(value))
    except (OverflowError, TypeError):
        raise FormulaError(f"`{str(text or value)[:40]}` is not a usable number or text. Correct it.") from None


class FormulaError(Exception):
    """A fault in one formula. The loader adds the file and line."""


_IN_WORDS = {
    "number": "a number",
    "text": "text",
    "condition": "a condition",
    "history": "a history (reduce it with average, median, minimum, maximum or count)",
    "list": "a list",
}


def expect(node: Node, *kinds: Kind) -> Node:
    if node.kind not in kinds and node.kind != "any":
        wanted = " or ".join(_IN_WORDS[kind].split(" (")[0] for kind in kinds)
        hint = f" Compare it, as in `{node.text} > 0`." if (node.kind, kinds) == ("number", ("condition",)) else ""
        raise FormulaError(f"`{node.text}` is {_IN_WORDS[node.kind]}, where {wanted} is needed.{hint}")
    return node


def common_kind(nodes: tuple[Node, ...], doing: str) -> Kind:
    """The one kind that several values share. `missing` fits any."""
    typed = [node for node in nodes if node.kind != "any" and not (node.is_constant and node.value != node.value)]
    for node in typed:
        expect(node, "number", "text", "condition")
        if node.kind != typed[0].kind:
            first = typed[0]
            raise FormulaError(
                f"`{first.text}` is {_IN_WORDS[first.kind]} and `{node.text}` is {_IN_WORDS[node.kind]}, "
                "so they cannot "
                f"be {doing}. Put text in quotes and leave numbers without."
            )
    return typed[0].kind if typed else "any"
