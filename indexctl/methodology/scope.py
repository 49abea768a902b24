"""What each name in a methodology's formulas means: a parameter, a field, a built-in or a column of the data."""

import keyword
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from typing import Any

from indexctl.market.schema import FALSE_IF_EMPTY, NOT_BY_SECURITY, STATEMENT_ITEMS, TABLES, float_columns
from indexctl.market.schema import Kind as ColumnKind
from indexctl.methodology.compiled import CompiledFormulas, build_shared
from indexctl.methodology.formula import MAX_DEPTH, names_in
from indexctl.methodology.keys import NamedFormula
from indexctl.methodology.model import Spec
from indexctl.methodology.nodes import (
    BUILTINS,
    FLOAT_MARKET_CAP,
    FLOAT_SHARES,
    FX,
    LITERALS,
    SERIES,
    Builtin,
    Column,
    FormulaError,
    Kind,
    Node,
    Read,
    expect,
)
from indexctl.methodology.source import KeyPath
from indexctl.words import listed, suggest

Catalog = Mapping[str, Mapping[str, ColumnKind]]

_STANDARD: dict[str, tuple[str, Kind]] = {
    column: (table, kind)
    for table, schema in TABLES.items()
    if table not in NOT_BY_SECURITY
    for column, kind in schema.columns.items()
    if kind != "date" and column not in BUILTINS
}
_HAS_DEFAULT = ("ticker", "issuer", "currency", *FALSE_IF_EMPTY)


class _ReportedError(FormulaError):
    """A formula uses a field whose own error is reported already."""


class Scope:
    """Compiles formulas, reporting each error once at the key where it stands.

    Without a catalog any column exists. With `unknown_is_absent`, a name that nothing defines is taken for a column of
    the user's that the data lack, and is no error.
    """

    def __init__(
        self,
        spec: Spec,
        catalog: Catalog | None,
        proxies: bool,
        report: Callable[[KeyPath, str], None],
        compiled: CompiledFormulas,
        unknown_is_absent: bool = False,
    ) -> None:
        self._compiled, self._unknown_is_absent = compiled, unknown_is_absent
        self._spec, self._catalog, self._proxies, self._report = spec, catalog, proxies, report
        self._named: dict[str, tuple[NamedFormula, KeyPath]] = {}
        self._resolved: dict[str, Node | None] = {}
        self._underway: list[str] = []
        self._outlines: dict[str, Node | None] = {}
        self.definitions: dict[str, Node] = {}  # the formula behind each name that a step defines
        declared: list[tuple[str, KeyPath, NamedFormula | None]] = [
            *((name, ("parameters", name), None) for name in spec.parameters),
            *((name, ("inputs", name), None) for name in spec.inputs),
            *((name, ("fields", name), named) for name, named in spec.fields.items()),
        ]
        for at, step in enumerate(spec.step):
            table = ("define",) if "define" in step.verbs else (*step.verbs[:1], "define")
            declared += [(name, ("step", at, *table, name), named) for name, named in step.definitions.items()]
        users_names = {name for name, _, _ in declared}
        # Without the data, any name may be a column.
        self._builtins: dict[str, Builtin] = {
            name: builtin
            for name, builtin in BUILTINS.items()
            if not (builtin.gives_way and (name in users_names or catalog is None or self._tables_with(name)))
        }
        taken = {*self._builtins, *LITERALS, *SERIES}
        for name, key, named in declared:
            if not name.isidentifier() or keyword.iskeyword(name):
                report(key, f"'{name}' cannot be used in a formula. Use letters, digits and _, and no reserved word.")
            elif name in taken:
                report(key, f"the name '{name}' is in use already. Choose another.")
            elif named:
                self._named[name] = (named, key)
            taken.add(name)

    def compile(self, formula: float | str, key: KeyPath, *kinds: Kind) -> Node | None:
        try:
            if not isinstance(formula, str):
                return expect(self._compiled.constant(formula), *kinds)
            failed = False
            for name in names_in(formula):
                try:
                    self.resolve(name)
                except FormulaError as error:
                    failed = True
                    self._note(error, key)
            return None if failed else expect(self._compiled.formula(formula, self.resolve, self._previous), *kinds)
        except FormulaError as error:
            self._note(error, key)
            return None

    def _note(self, error: FormulaError, key: KeyPath) -> None:
        if not isinstance(error, _ReportedError):
            self._report(key, str(error))

    @property
    def used_parameters(self) -> frozenset[str]:
        return frozenset(self._resolved.keys() & self._spec.parameters.keys())

    def check_unused(self) -> None:
        for name, (_, key) in self._named.items():
            self.compile(name, key, "number", "text", "condition", "history")

    def resolve(self, name: str) -> Node:
        if name in self._underway:
            cycle = " → ".join([*self._underway[self._underway.index(name) :], name])
            raise FormulaError(f"these fields form a cycle: {cycle}. Define one of them without the others.")
        if name not in self._resolved:
            if len(self._underway) > MAX_DEPTH // 2:
                raise FormulaError(f"fields build on each other more than {MAX_DEPTH // 2} deep. Merge some of them.")
            self._underway.append(name)
            try:
                self._resolved[name] = self._meaning(name)
            finally:
                self._underway.pop()
        if node := self._resolved[name]:
            return node
        raise _ReportedError

    def _previous(self, name: str) -> Node:
        field = self._outline(name) if name in self._named else self.resolve(name)
        if field is None:
            return build_shared("previous", "any", f"previous({name})", value=name, reads=(Read("previous", name),))
        expect(field, "number", "text", "condition")
        details: dict[str, Any] = {"value": name, "unit": field.unit, "label": f"previous {field.label or name}"}
        return build_shared("previous", field.kind, f"previous({name})", reads=(Read("previous", name),), **details)

    def _outline(self, name: str) -> Node | None:
        """A field compiled on the side, to learn its kind. Within it, its own previous value is of any kind.

        Nothing if it has an error, which is reported when the field itself is compiled.
        """
        if name not in self._outlines:
            self._outlines[name] = None
            aside = copy(self)
            aside._resolved, aside._underway, aside.definitions = {}, [], {}
            aside._report = lambda key, message: None
            self._outlines[name] = aside.compile(name, (), "number", "text", "condition", "history")
        return self._outlines[name]

    def _meaning(self, name: str) -> Node | None:
        if name in LITERALS:
            return self._compiled.constant(LITERALS[name], name)
        if name in self._builtins:
            kind, unit, label, _ = self._builtins[name]
            return build_shared(
                "builtin", kind, name, value=name, unit=unit, label=label, reads=self._builtin_reads(name)
            )
        if name in self._spec.parameters:
            return self._compiled.constant(self._spec.parameters[name], name)
        if name in self._named:
            return self._field(name, *self._named[name])
        return self._input(name) if name in self._spec.inputs else self._column(name)

    def _builtin_reads(self, name: str) -> tuple[Read, ...]:
        own = Read("builtin", name)
        reads = [own]
        if own in (FLOAT_SHARES, FLOAT_MARKET_CAP):
            reads += (Read("column", column, table) for table, column in float_columns(self._catalog or {}))
        if own == FLOAT_MARKET_CAP:
            reads.append(FX)
        return tuple(reads)

    def _field(self, name: str, named: NamedFormula, key: KeyPath) -> Node | None:
        is_defined = key[0] == "step"
        kinds: list[Kind] = ["number", "text", "condition"]
        body = self.compile(named.formula, key, *kinds, *(() if is_defined else ("history",)))
        if body is None:
            return None
        unit, label = named.unit or body.unit, named.label or (body.label if body.op == "measure" else "")
        details: dict[str, Any] = {"value": name, "unit": unit, "label": label or name.replace("_", " ")}
        if is_defined:
            self.definitions[name] = body
            return build_shared("defined", body.kind, name, reads=(Read("defined", name),), **details)
        return replace(body, text=name) if body.is_constant else build_shared("field", body.kind, name, body, **details)

    def _input(self, name: str) -> Node | None:
        declared = self._spec.inputs[name]
        details: dict[str, Any] = {"unit": declared.unit or "", "label": declared.label or name.replace("_", " ")}
        if declared.type != "number" and (declared.per_share or declared.money):
            self._report(("inputs", name), "only a number can be per_share or money. Remove that key.")
        if self._tables_with(name):
            column = self._column(name)
            if column.kind != declared.type:
                problem = f"'{name}' holds {column.kind} values in the table {column.value.table}, not {declared.type}."
                self._report(("inputs", name), f'{problem} Correct the data, or set type = "{column.kind}".')
                return None
            return build_shared("column", column.kind, name, value=column.value, reads=tuple(column.reads), **details)
        if declared.proxy is not None and (self._proxies or self._catalog is None):
            body = self.compile(declared.proxy, ("inputs", name, "proxy"), declared.type)
            return body and build_shared(
                "proxy", declared.type, name, body, value=name, reads=(Read("proxy", name),), **details
            )
        return build_shared(
            "column", declared.type, name, value=Column("", name), reads=(Read("absent", name),), **details
        )

    def _tables_with(self, column: str) -> list[str]:
        return [table for table, columns in (self._catalog or {}).items() if column in columns]

    def _column(self, name: str) -> Node:
        named_table, _, column = name.rpartition(".")
        tables = [table for table in self._tables_with(column) if named_table in ("", table)]
        table, kind = _STANDARD.get(column, ("", "any"))
        if tables and table not in tables:
            if len(tables) > 1:
                raise FormulaError(f"the tables {listed(tables)} each have '{name}'. Say which: {tables[0]}.{name}")
            table, stored = tables[0], (self._catalog or {})[tables[0]][column]
            kind = "any" if stored == "date" else stored
        read = Read("column", column, table)
        if not tables and self._catalog is not None and name not in _HAS_DEFAULT:
            if name not in _STANDARD and (name in SERIES or not self._unknown_is_absent):
                raise FormulaError(self._unknown(name))
            read = Read("absent", name)
        if name in SERIES and name != "volume":
            raise FormulaError(self._unknown(name))
        unit = "price" if column in STATEMENT_ITEMS.split() else ""
        label = column.replace("_", " ")
        return build_shared("column", kind, name, value=Column(table, column), unit=unit, label=label, reads=(read,))

    def _unknown(self, name: str) -> str:
        if name in SERIES:
            return f"'{name}' is a daily series, so it needs a window, as in average({name}, months=3)."
        columns = [column for table in (self._catalog or {}).values() for column in table]
        known = [*BUILTINS, *_STANDARD, *self._named, *self._spec.parameters, *self._spec.inputs, *columns]
        hint = (
            suggest(name, known) or "Define it under [fields], add it to the data, or put it in quotes if it is text."
        )
        return f"'{name}' is not a field, a parameter or a column of the data. {hint}"
