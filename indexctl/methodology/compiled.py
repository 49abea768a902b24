"""Compiling once the formulas that many methodologies have in common, as those that extend one file do."""

from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

from indexctl.methodology.formula import Resolver, compile_formula
from indexctl.methodology.nodes import FormulaError, Node, build, constant

# For the node that a name stands for: a name that means the same in two methodologies gets the very same node.
build_shared = lru_cache(maxsize=4096)(build)


class _LookUp(NamedTuple):
    """A name whose meaning a formula asks for, or whose previous value."""

    name: str
    is_previous: bool


class CompiledFormulas:
    """The formulas that one command has compiled.

    A formula's node follows from its text and the nodes of the names in it. Each methodology still looks up those
    names for itself, and so finds its own errors. A formula that has an error is never kept.
    """

    def __init__(self) -> None:
        self._look_ups: dict[str, tuple[_LookUp, ...]] = {}
        self._formulas: dict[tuple[str, tuple[Node, ...]], Node] = {}
        self._constants: dict[tuple[str, str], Node] = {}

    def constant(self, value: Any, name: str = "") -> Node:
        key = (repr(value), name)  # as values, 1 and true would be equal
        if key not in self._constants:
            self._constants[key] = constant(value, name)
        return self._constants[key]

    def formula(self, text: str, resolve: Resolver, previous: Resolver) -> Node:
        """What `compile_formula` gives."""

        def meaning(look_up: _LookUp) -> Node:
            return previous(look_up.name) if look_up.is_previous else resolve(look_up.name)

        if text in self._look_ups:
            with suppress(FormulaError):  # compiling it raises the first of its errors, which may be another
                if node := self._formulas.get((text, tuple(map(meaning, self._look_ups[text])))):
                    return node

        found: dict[_LookUp, Node] = {}

        def noted(name: str, is_previous: bool = False) -> Node:
            look_up = _LookUp(name, is_previous)
            found[look_up] = meaning(look_up)
            return found[look_up]

        node = compile_formula(text, noted, lambda name: noted(name, is_previous=True))
        self._look_ups[text] = tuple(found)
        self._formulas[text, tuple(found.values())] = node
        return node
