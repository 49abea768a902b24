"""A formula once it is parsed and typed, and the built-in names that formulas know."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

# A history is a list of numbers for each security. A column's kind is "any" when there are no data to ask.
Kind = Literal["number", "text", "condition", "history", "list", "any"]

# Nodes that are worked out from their arguments alone, and nodes that need a review's data.
Operation = Literal["constant", "field", "arithmetic", "compare", "and", "or", "not", "if", "call", "reduce"]
HistoryOperation = Literal["stack", "reverse", "along"]
Lookup = Literal[
    "earlier",
    "series",  # a daily series, which stands only inside a window
    "named_series",  # one of the table `series`
    "builtin",
    "column",
    "stated",
    "defined",
    "proxy",
    "member",
    "member_weight",
    "drifted_weight",
    "measure",
    "peers",
    "previous",
    "was_member",
]
Op = Operation | HistoryOperation | Lookup

ReadKind = Literal[
    "column",
    "absent",  # a column that the data lack
    "builtin",
    "defined",
    "proxy",
    "parent",
    "parent weights",
    "drifted parent weights",
    "earlier",  # it looks back in a dated table
    "previous",  # a field, at the last review
    "sibling",  # another index, at its last review
    "series",  # the latest value of a name in the table `series`
    "levels",  # the levels of a parent index, or else of a name in the table `series`
    "peers",  # the formula looks across securities
]


class Read(NamedTuple):
    """One thing that a formula depends on. Only a column has a table."""

    kind: ReadKind
    name: str = ""
    table: str = ""


class Column(NamedTuple):
    table: str
    name: str


class PeerCall(NamedTuple):
    function: str
    highest_first: bool


class Builtin(NamedTuple):
    kind: Kind
    unit: str
    label: str
    gives_way: bool = False  # to a user's column, field, input or parameter of the same name


BuiltinName = Literal[
    "id",
    "close",
    "market_cap",
    "fx",
    "weight",
    "incumbent",
    "current_weight",
    "benchmark_weight",
    "in_older_tranche",
    "class_shares",
    "free_float",
    "float_shares",
    "float_market_cap",
]
BUILTINS: Mapping[BuiltinName, Builtin] = {
    "id": Builtin("text", "", "id"),
    "close": Builtin("number", "price", "close"),
    "market_cap": Builtin("number", "money", "market cap"),
    "class_shares": Builtin("number", "", "class shares", gives_way=True),
    "free_float": Builtin("number", "percent", "free float", gives_way=True),
    "float_shares": Builtin("number", "", "float shares", gives_way=True),
    "float_market_cap": Builtin("number", "money", "float market cap", gives_way=True),
    "fx": Builtin("number", "", "exchange rate"),
    "weight": Builtin("number", "percent", "weight"),
    "incumbent": Builtin("condition", "", "incumbent"),
    "current_weight": Builtin("number", "percent", "current weight", gives_way=True),
    "benchmark_weight": Builtin("number", "percent", "benchmark weight", gives_way=True),
    "in_older_tranche": Builtin("condition", "", "in an older tranche"),
}
CLOSE, MARKET_CAP, FX, WEIGHT = (Read("builtin", name) for name in ("close", "market_cap", "fx", "weight"))
FLOAT_SHARES, FLOAT_MARKET_CAP = Read("builtin", "float_shares"), Read("builtin", "float_market_cap")
BENCHMARK_WEIGHT = Read("builtin", "benchmark_weight")
SIZES = frozenset({MARKET_CAP, FLOAT_SHARES, FLOAT_MARKET_CAP})
LITERALS: Mapping[str, Any] = {"true": True, "false": False, "missing": float("nan")}

# The daily series, each with its unit.
SERIES = {"traded_value": "money", "volume": "", "close": "price", "daily_return": "percent"}


@dataclass(frozen=True)
class Measure:
    """A figure from price history. Equal measures are computed once for a reference date."""

    name: str
    series: str = ""
    months: int = 0
    months_ago: int = 0
    days: int = 0
    span: int = 0
    min_count: int = 0  # with fewer days that have a value, it is missing
    weekly: bool = False  # whether its returns are by the week
    against: str = ""  # the index that a beta is measured against
    # With a formula inside the window, `series` is its signature, and `inputs` are the daily series in it.
    formula: "Node | None" = field(default=None, compare=False, repr=False)
    inputs: tuple[str, ...] = ()

    def reads(self, series: str) -> bool:
        return series == self.series or series in self.inputs

    @property
    def closes_needed(self) -> int:
        """For a window in days: those days, and the earlier ones that a rolling span reaches."""
        return self.days + max(self.span - 1, 0)


@dataclass(frozen=True, eq=False)
class Node:
    """A typed formula, or a part of one. Nodes compare by identity, so a field used twice is computed once.

    `value` depends on `op`: a constant's value, an operator, a `Column`, a `Measure`, a `PeerCall`, or the name of a
    function, field or parent. `reads`, `measures` and `depth` cover the whole formula below this node.
    """

    op: Op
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
    def is_bare_missing(self) -> bool:
        return self.is_constant and self.value != self.value

    @property
    def is_named(self) -> bool:
        return self.op in ("field", "defined", "column", "builtin", "proxy")

    def named_parts(self) -> Iterator["Node"]:
        """The outermost named values and measures that this formula is made of."""
        if self.is_named or self.op in (
            "earlier",
            "measure",
            "member",
            "member_weight",
            "drifted_weight",
            "stated",
            "previous",
            "was_member",
            "named_series",
        ):
            yield self
        else:
            for part in self.args:
                yield from part.named_parts()


def build(op: Op, kind: Kind, text: str, *args: Node, reads: tuple[Read, ...] = (), **details: Any) -> Node:
    """A node that inherits what its arguments and options read."""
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
    """An error in one formula. The loader adds the file and line."""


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
    typed = [node for node in nodes if node.kind != "any" and not node.is_bare_missing]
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
