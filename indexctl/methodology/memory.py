"""What can be told of a field that `previous` reads, from its formula alone."""

from collections.abc import Callable, Iterable, Mapping
from typing import get_args

from indexctl.methodology.functions import FUNCTIONS, AcrossPeers
from indexctl.methodology.nodes import Node, Operation


def _all_parts(formula: Node, parts_of: Callable[[Node], Iterable[Node]]) -> set[Node]:
    found, pending = set(), [formula]
    while pending:
        if (node := pending.pop()) not in found:
            found.add(node)
            pending += parts_of(node)
    return found


def depends_on_its_step(formula: Node) -> bool:
    """Whether it looks across the securities in play, and so has another value at each step."""

    def parts_of(node: Node) -> list[Node]:
        if node.op == "proxy":  # it sees the whole universe
            return []
        return [*node.args, *(part for parts in node.options.values() for part in parts)]

    return any(node.op == "peers" and "over" not in node.options for node in _all_parts(formula, parts_of))


def is_of_index(name: str, formulas: Mapping[float | str, Node], definitions: Mapping[str, Node]) -> bool:
    """Whether a field is one figure for the whole index: made only of constants, totals, and such figures' past."""

    def parts_of(node: Node) -> Iterable[Node]:
        if node.op == "defined":
            return [definitions[node.value]]
        if node.op == "previous":
            return [formulas[node.value]]
        # The first argument of a total is summed away. A further one, such as nth's place, is not.
        return node.args[1:] if node.op == "peers" else node.args

    def adds_no_difference(node: Node) -> bool:
        if node.op == "peers":
            form = FUNCTIONS[node.value.function].forms[0]
            return isinstance(form, AcrossPeers) and form.gives_one_figure and "within" not in node.options
        return node.op in (*get_args(Operation), "defined", "previous", "proxy")

    return all(map(adds_no_difference, _all_parts(formulas[name], parts_of)))
