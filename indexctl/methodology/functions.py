"""Typing a call to one of the formula language's functions."""

from collections.abc import Mapping, Sequence

from indexctl.market.schema import FALSE_IF_EMPTY
from indexctl.methodology.nodes import (
    PEER_OPTIONS,
    REDUCERS,
    SERIES,
    SIGNATURES,
    FormulaError,
    Measure,
    Node,
    Read,
    build,
    common_kind,
    expect,
)
from indexctl.words import listed, plural, suggest

_LONGEST = {"months": 240, "months_ago": 240, "days": 2600, "span": 260}
_OF_PRICES = {
    "price_return": ("percent", "price return"),
    "volatility": ("percent", "daily volatility"),
    "dividend_yield": ("percent", "dividend yield"),
    "ex_dates": ("", "count of ex-dates"),
}


def call(name: str, args: Sequence[Node], options: Mapping[str, Node], text: str) -> Node:
    counts, allowed = SIGNATURES[name]
    if len(args) not in counts:
        wanted = f"at least {counts.start} values" if len(counts) > 2 else plural(counts[-1], "value")
        named = f", and by name {listed(allowed, last='or')}" * bool(allowed)
        raise FormulaError(f"{name} takes {wanted}{named}; `{text}` gives it {len(args)}.")
    for option in options.keys() - allowed:
        hint = suggest(option, allowed) or f"It takes {listed(allowed, last='or') or 'none'}."
        raise FormulaError(f"{name} has no option '{option}'. {hint}")

    if name in _OF_PRICES or name.endswith("_average") or options.keys() & _LONGEST.keys():
        return _measure(name, args, options, text)
    if name in REDUCERS and args and args[0].kind == "history":
        if options:
            raise FormulaError(f"`{text}` reduces each security's own history, so it takes no options. Remove them.")
        return build("reduce", "number", text, args[0], value=name, unit="" if name == "count" else args[0].unit)
    if "within" in allowed:
        return _across_peers(name, args, options, text)
    if name in ("member", "member_weight"):
        return membership(name, args[0], text)
    if name == "present":
        return stated_flag(args[0]) or build(name, "condition", text, expect(args[0], "number", "text"))
    if name in ("contains", "starts_with"):
        return build(name, "condition", text, *(expect(arg, "text") for arg in args))
    if name == "first_of":
        return build(name, common_kind(tuple(args), "alternatives"), text, *args, unit=args[0].unit)
    unit = "" if name in ("sqrt", "log", "exp") else args[0].unit
    return build(name, "number", text, *(expect(arg, "number") for arg in args), unit=unit)


def stated_flag(node: Node) -> Node | None:
    """The test that a column of true and false is not empty; nothing for any other node."""
    if node.op == "field":
        return stated_flag(node.args[0])
    if node.op != "column" or node.kind != "condition" or node.value[1] in FALSE_IF_EMPTY:
        return None
    return build("stated", "condition", f"present({node.text})", value=node.value, reads=tuple(node.reads))


def membership(name: str, parent: Node, text: str) -> Node:
    if not parent.is_constant or parent.kind != "text":
        raise FormulaError(f"`{text}` needs a parent index's name in quotes, or a parameter that holds one.")
    reads = (("parent", parent.value),)
    if name == "member":
        return build(name, "condition", text, value=parent.value, reads=reads, label=f"member of {parent.value}")
    label = f"weight in {parent.value}"
    weights = (*reads, ("parent weights", parent.value))
    return build(name, "number", text, value=parent.value, reads=weights, unit="percent", label=label)


def _across_peers(name: str, args: Sequence[Node], options: Mapping[str, Node], text: str) -> Node:
    for arg in args:
        expect(arg, *(("number", "text", "condition") if name == "count" else ("number",)))
    if name == "winsorize" and not (
        args[1].is_constant and args[2].is_constant and 0 <= args[1].value < args[2].value <= 1
    ):
        raise FormulaError("winsorize takes two fractions in rising order, as in winsorize(x, 0.05, 0.95).")
    peers: dict[str, tuple[Node, ...]] = {}
    if within := options.get("within"):
        groups = within.value if within.kind == "list" else (within,)
        peers["within"] = tuple(expect(group, "text", "number", "condition") for group in groups)
    if among := options.get("among"):
        peers["among"] = (expect(among, "condition"),)
    if over := options.get("over"):
        peers["over"] = (membership("member", over, f"over={over.text}"),)
    first = options["first"].value if "first" in options else "highest"
    if first not in ("highest", "lowest"):
        raise FormulaError("`first` says which value is best: 'highest' or 'lowest'.")
    unit = "percent" if name == "percentile" else "" if name in ("count", "rank", "place", "zscore") else args[0].unit
    return build("peers", "number", text, *args, value=(name, first), options=peers, unit=unit, reads=(("peers",),))


def _measure(name: str, args: Sequence[Node], options: Mapping[str, Node], text: str) -> Node:
    if options.keys() & PEER_OPTIONS:
        raise FormulaError(f"`{text}` looks both over time and across securities. Write it as two calls.")
    window = {option: _whole(option, node) for option, node in options.items()}
    if name == "dividend_yield":
        window.setdefault("months", 12)
    if name == "rolling_average" and window.keys() != {"span", "days"}:
        raise FormulaError("rolling_average needs both its lengths, as in (traded_value, span=5, days=60).")
    if ("months" in window) == ("days" in window) or window.keys() >= {"days", "months_ago"}:
        other = ", or else days=60" * (name in REDUCERS)
        raise FormulaError(f"`{text}` needs one window, such as months=3{other}.")
    length = f"{window['months']}-month" if "months" in window else f"{window['days']}-day"
    ago = f" ending {plural(window['months_ago'], 'month')} ago" if window.get("months_ago") else ""
    if name in _OF_PRICES:
        unit, label = _OF_PRICES[name]
        measure = Measure(name, "", **window)
        return build("measure", "number", text, value=measure, unit=unit, label=f"{length} {label}{ago}")

    series = args[0].text if args else ""
    if series not in SERIES:
        hint = suggest(series, SERIES) or f"Use {listed(SERIES, last='or')}."
        raise FormulaError(f"`{series}` is not a daily series, so it has no window. {hint}")
    reads: list[Read] = []
    if series in ("traded_value", "volume"):
        reads.append(("column", "prices", "volume"))
    return build(
        "measure",
        "number" if name in REDUCERS else "history",
        text,
        value=Measure(name, series, **window),
        unit="" if name == "count" else SERIES[series],
        label=f"{length} {name} {series}{ago}".replace("_", " "),
        reads=tuple(reads),
    )


def _whole(option: str, node: Node) -> int:
    least = 0 if option == "months_ago" else 1
    if not (node.is_constant and node.kind == "number" and least <= node.value <= _LONGEST[option]) or node.value % 1:
        raise FormulaError(f"`{option}` is {node.text}, but must be a whole number from {least} to {_LONGEST[option]}.")
    return int(node.value)
