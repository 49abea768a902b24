"""Typing a call to a formula function, from its entry in the table of functions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from indexctl.market.schema import FALSE_IF_EMPTY
from indexctl.methodology.daily_formulas import day_by_day, series_in, signature
from indexctl.methodology.functions import (
    FUNCTIONS,
    LONGEST,
    PEER_OPTIONS,
    AcrossPeers,
    AlongHistory,
    AtLastReview,
    Earlier,
    OfCalendarYear,
    OfParent,
    OfSeries,
    OverWindow,
    PerSecurity,
)
from indexctl.methodology.look_back import along_history_call, annual_dividends_call, earlier_call
from indexctl.methodology.nodes import (
    SERIES,
    FormulaError,
    Measure,
    Node,
    PeerCall,
    Read,
    build,
    common_kind,
    expect,
)
from indexctl.words import listed, plural, suggest


def call(name: str, args: Sequence[Node], options: Mapping[str, Node], text: str) -> Node:
    _check_signature(name, args, options, text)
    function = FUNCTIONS[name]
    form = function.form_for(options)
    match form:
        case PerSecurity():
            return _per_security(name, form, args, text)
        case Earlier():
            return earlier_call(name, form, args[0], options, text)
        case OfCalendarYear():
            return annual_dividends_call(options, text)
        case AlongHistory():
            return along_history_call(name, form, args[0], text)
        case AcrossPeers():
            if function.window and args and args[0].kind == "history":
                return _of_history(name, function.window, args[0], options, text)
            return _across_peers(name, form, args, options, text)
        case OverWindow():
            return _over_window(name, form, args, options, text)
        case AtLastReview():
            if form.of_field:  # with a plain name, the compiler has dealt with it
                raise FormulaError(f"`{text}` needs a field's name. Name the formula under [fields], and use that.")
            return _was_member(args[0], text)
        case OfSeries():
            return _series_value(args[0], text)
        case OfParent():
            return _member_weight(args[0], options, text) if form.gives_weight else _member(args[0], text)


def _check_signature(name: str, args: Sequence[Node], options: Mapping[str, Node], text: str) -> None:
    counts, allowed = FUNCTIONS[name].arguments, FUNCTIONS[name].options
    if len(args) not in counts:
        wanted = f"at least {counts.start} values" if len(counts) > 2 else plural(counts[-1], "value")
        if allowed:
            wanted += f", and by name {listed(allowed, last='or')}"
        raise FormulaError(f"{name} takes {wanted}; `{text}` gives it {len(args)}.")
    for option in options:
        if option not in allowed:
            hint = suggest(option, allowed) or f"It takes {listed(allowed, last='or') or 'none'}."
            raise FormulaError(f"{name} has no option '{option}'. {hint}")


def _per_security(name: str, form: PerSecurity, args: Sequence[Node], text: str) -> Node:
    if name == "present" and (stated := stated_flag(args[0])):
        return stated
    kind = form.gives or common_kind(tuple(args), "alternatives")
    for arg in args:
        expect(arg, *form.takes)
    return build("call", kind, text, *args, value=name, unit=args[0].unit if form.unit is None else form.unit)


def stated_flag(node: Node) -> Node | None:
    """The test that a column of true and false is not empty; nothing for any other node."""
    if node.op == "field":
        return stated_flag(node.args[0])
    if node.op != "column" or node.kind != "condition" or node.value.name in FALSE_IF_EMPTY:
        return None
    return build("stated", "condition", f"present({node.text})", value=node.value, reads=tuple(node.reads))


def _parent_name(parent: Node, text: str) -> str:
    if not parent.is_constant or parent.kind != "text":
        raise FormulaError(f"`{text}` needs a parent index's name in quotes, or a parameter that holds one.")
    return str(parent.value)


def _member(parent: Node, text: str) -> Node:
    name = _parent_name(parent, text)
    return build("member", "condition", text, value=name, reads=(Read("parent", name),), label=f"member of {name}")


def _was_member(index: Node, text: str) -> Node:
    name = _parent_name(index, text)
    label = f"in {name} at its last review"
    return build("was_member", "condition", text, value=name, reads=(Read("sibling", name),), label=label)


def _member_weight(parent: Node, options: Mapping[str, Node], text: str) -> Node:
    name, drifted = _parent_name(parent, text), options.get("drifted")
    if drifted and not (drifted.is_constant and drifted.kind == "condition"):
        raise FormulaError(f"`drifted` is {drifted.text}, but must be true or false, without quotes.")
    if drifted and drifted.value:
        reads = (Read("parent", name), Read("drifted parent weights", name))
        label = f"drifted weight in {name}"
        return build("drifted_weight", "number", text, value=name, reads=reads, unit="percent", label=label)
    reads = (Read("parent", name), Read("parent weights", name))
    return build("member_weight", "number", text, value=name, reads=reads, unit="percent", label=f"weight in {name}")


def _of_history(name: str, form: OverWindow, history: Node, options: Mapping[str, Node], text: str) -> Node:
    if options:
        raise FormulaError(f"`{text}` reduces each security's own history, so it takes no options. Remove them.")
    return build("reduce", "number", text, history, value=name, unit=history.unit if form.unit is None else form.unit)


def _across_peers(name: str, form: AcrossPeers, args: Sequence[Node], options: Mapping[str, Node], text: str) -> Node:
    for arg in args:
        expect(arg, *form.takes)
    if form.check:
        form.check(args)
    peers: dict[str, tuple[Node, ...]] = {}
    if within := options.get("within"):
        groups = within.value if within.kind == "list" else (within,)
        peers["within"] = tuple(expect(group, "text", "number", "condition") for group in groups)
    if among := options.get("among"):
        peers["among"] = (expect(among, "condition"),)
    if over := options.get("over"):
        peers["over"] = (_member(over, f"over={over.text}"),)
    if by := options.get("by"):
        keys = by.value if by.kind == "list" else (by,)
        peers["by"] = tuple(expect(key, "number", "condition") for key in keys)
    first = options["first"].value if "first" in options else "highest"
    if first not in ("highest", "lowest"):
        raise FormulaError("`first` says which value is best: 'highest' or 'lowest'.")
    unit = args[0].unit if form.unit is None else form.unit
    value = PeerCall(name, highest_first=first == "highest")
    return build("peers", "number", text, *args, value=value, options=peers, unit=unit, reads=(Read("peers"),))


def _series_name(series: Node, text: str) -> str:
    if not series.is_constant or series.kind != "text" or not series.value:
        raise FormulaError(f"`{text}` needs a series' name in quotes, such as 'SPX', or a parameter that holds one.")
    return str(series.value)


def _series_value(series: Node, text: str) -> Node:
    name = _series_name(series, text)
    return build("named_series", "number", text, value=name, reads=(Read("series", name),), label=name)


def _over_window(name: str, form: OverWindow, args: Sequence[Node], options: Mapping[str, Node], text: str) -> Node:
    lengths = _window_lengths(name, form, {key: node for key, node in options.items() if key != "returns"}, text)
    measure = Measure(name, form.series or "", weekly=_is_weekly(options), **lengths)
    label, unit, reads = form.label, form.unit or "", frozenset[Read]()
    if form.series is None:
        daily = _daily_formula(args, text)
        if daily.op == "series" and daily.value in SERIES:
            measure = replace(measure, series=daily.value)
        else:
            inputs = tuple(sorted(set(series_in(daily))))
            measure = replace(measure, series=signature(daily), formula=daily, inputs=inputs)
        label, reads = label or f"{name} {daily.text}", daily.reads
        unit = daily.unit if form.unit is None else form.unit
    if measure.weekly:
        label = label.replace("daily", "weekly")
    length = f"{measure.months}-month" if measure.months else f"{measure.days}-day"
    label = f"{length} {label}".replace("_", " ")
    if form.is_against_index:
        measure = replace(measure, against=_series_name(args[0], text))
        label, reads = f"{label} against {measure.against}", frozenset({Read("levels", measure.against)})
    if measure.months_ago:
        label += f" ending {plural(measure.months_ago, 'month')} ago"
    return build("measure", form.gives, text, value=measure, unit=unit, label=label, reads=tuple(reads))


def _is_weekly(options: Mapping[str, Node]) -> bool:
    returns = options.get("returns")
    if returns and not (returns.is_constant and returns.value in ("daily", "weekly")):
        raise FormulaError(f"`returns` is {returns.text}, but must be 'daily' or 'weekly'.")
    return returns is not None and returns.value == "weekly"


def _window_lengths(name: str, form: OverWindow, options: Mapping[str, Node], text: str) -> dict[str, Any]:
    if options.keys() & PEER_OPTIONS:
        raise FormulaError(f"`{text}` looks both over time and across securities. Write it as two calls.")
    lengths = {option: _whole(option, node) for option, node in options.items()}
    if form.default_months:
        lengths.setdefault("months", form.default_months)
    if form.needs_all_options and lengths.keys() != set(form.options):
        raise FormulaError(f"{name} needs both its lengths, as in {form.needs_all_options}.")
    in_months, in_days = "months" in lengths, "days" in lengths
    if in_months == in_days or (in_days and "months_ago" in lengths):
        example = "months=3, or else days=60" if "days" in form.options else "months=3"
        raise FormulaError(f"`{text}` needs one window, such as {example}.")
    if in_days and lengths.get("min_count", 0) > lengths["days"]:
        raise FormulaError(f"`{text}` asks for more values than its window has days. Lower min_count.")
    return lengths


def _daily_formula(args: Sequence[Node], text: str) -> Node:
    if not args or args[0].is_constant:
        raise FormulaError(f"`{text}` has no daily series to look at. Use {listed(SERIES, last='or')}.")
    if args[0].kind == "condition":
        raise FormulaError(f"`{text}` needs a number for each day. Write: 1 if {args[0].text} else 0")
    return expect(day_by_day(args[0]), "number")


def _whole(option: str, node: Node) -> int:
    least = 0 if option == "months_ago" else 1
    if not (node.is_constant and node.kind == "number" and least <= node.value <= LONGEST[option]) or node.value % 1:
        raise FormulaError(f"`{option}` is {node.text}, but must be a whole number from {least} to {LONGEST[option]}.")
    return int(node.value)
