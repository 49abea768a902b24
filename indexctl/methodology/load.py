"""Loading a methodology: merge its files, validate them, and bind their names to a data folder."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any

from indexctl.errors import DataError, MethodologyError, UsageError
from indexctl.market.schema import market_cap_source
from indexctl.methodology.checks import Checker
from indexctl.methodology.compiled import CompiledFormulas
from indexctl.methodology.derived import derived_problems
from indexctl.methodology.idle_keys import idle_keys
from indexctl.methodology.layers import MAX_EXTENDS, Errors, Merged, Origin, amendments, merge, read_chain
from indexctl.methodology.model import Spec
from indexctl.methodology.needs import Data, require_inputs
from indexctl.methodology.nodes import SIZES, Read
from indexctl.methodology.rules import Methodology, ParentLink, Rules
from indexctl.methodology.scope import Scope
from indexctl.methodology.source import Finder, KeyPath, Source
from indexctl.methodology.validation import validate
from indexctl.words import listed, suggest

_SAFE_NAME = re.compile(r"\w[\w .,=+&()@-]{0,150}(?<![ .])")


@dataclass(frozen=True)
class Loader:
    """Loads methodologies for one command; it does not see files that are added after its first look-up by name.

    Without `data`, a methodology can be described and scheduled but not run.

    Without `for_reviews`, the data may lack the columns and lists that only its reviews read.
    """

    data: Data | None = None
    proxies: bool = False
    for_reviews: bool = True
    finder: Finder = field(default_factory=Finder)
    compiled: CompiledFormulas = field(default_factory=CompiledFormulas)

    def load(self, index: str | Path) -> Methodology:
        return self.from_chain(self.chain(index))

    def chain(self, index: str | Path) -> list[Source]:
        """An index's file and those that it extends, the most basic first."""
        return read_chain(self.finder.find(str(index)), self.finder)

    def from_chain(self, chain: list[Source], parameters: Mapping[str, Any] | None = None) -> Methodology:
        methodology = self._with_parents(chain, parameters)
        self._link_siblings(methodology, {methodology.index: methodology})
        return methodology

    def _link_siblings(self, methodology: Methodology, loaded: dict[str, Methodology]) -> None:
        """Load each index that `was_member` names, once, however they name each other."""
        for rules in methodology.versions:
            for name, path in rules.sibling_files.items():
                if path.stem not in loaded:
                    loaded[path.stem] = self._with_parents(read_chain(path, self.finder))
                    self._link_siblings(loaded[path.stem], loaded)
                if loaded[path.stem].path.resolve() != path.resolve():
                    raise MethodologyError(f"{path} and {loaded[path.stem].path} have the same name. Rename one file.")
                rules.siblings[name] = loaded[path.stem]
            for link in rules.parents.values():
                if link.methodology:
                    self._link_siblings(link.methodology, loaded)

    def _with_parents(
        self,
        chain: list[Source],
        parameters: Mapping[str, Any] | None = None,
        children: Sequence[Path] = (),
    ) -> Methodology:
        path, errors = chain[-1].path, Errors()
        if not _SAFE_NAME.fullmatch(path.stem):
            raise MethodologyError(
                f"{path}: an index is named after its file, and '{path.stem}' cannot name an output folder. "
                "Rename the file, using letters, digits, - and _."
            )
        starts = {date.min, *(each.start for source in chain for each in amendments(source, errors))}
        versions = []
        warnings: dict[Origin, str] = {}
        for start in sorted(starts):
            merged = merge(chain, start, errors)
            _set_parameters(merged, parameters or {})
            versions.append(self._bind(merged, start, errors, warnings, [*children, path]))
        errors.raise_any()
        rules = tuple(filter(None, versions))
        followed = {name for version in rules if (name := version.spec.schedule.follows)}
        located = tuple(f"{origin}: {message}" for origin, message in warnings.items())
        if self.data is None:
            return Methodology(path.stem, path, rules, {}, located)
        require_inputs(rules, followed, self.data, self.for_reviews)
        list_changes = {name: self.data.list_changes()[name] for name in followed}
        return Methodology(path.stem, path, rules, list_changes, located)

    def _bind(
        self, merged: Merged, start: date, errors: Errors, warnings: dict[Origin, str], lineage: list[Path]
    ) -> Rules | None:
        def report(key: KeyPath, message: str) -> None:
            errors.add(merged.origin(key), message)

        spec, whole = validate(merged, errors)
        if spec is None:
            return None
        for key, message in derived_problems(spec.derived) if whole else ():
            report(key, message)
        try:
            catalog = self.data.catalog if self.data else None
        except DataError:
            # Errors in the methodology come first: they are the ones that its writer can mend.
            Checker(spec, Scope(spec, None, self.proxies, report, self.compiled), report, whole).check()
            errors.raise_any()
            raise
        scope = Scope(spec, catalog, self.proxies, report, self.compiled, unknown_is_absent=not self.for_reviews)
        checker = Checker(spec, scope, report, whole)
        checker.check()
        for key, message in (*idle_keys(spec, merged), *checker.warnings):
            warnings[merged.origin(key)] = message
        nodes = (*checker.formulas.values(), *scope.definitions.values())
        parents = {}
        reads = {read for node in nodes for read in node.reads}
        calculated = {name for name, parent in spec.parents.items() if parent.index}
        names = {read.name for read in reads if read.kind == "parent"}
        names |= {read.name for read in reads if read.kind == "levels"} & calculated
        for name in sorted(names):
            try:
                parents[name] = self._link(spec, name, merged.origin(("parents", name)).source.path, lineage)
            except MethodologyError as error:
                report(("parents", name), str(error))
        if (followed := spec.maintenance.follows) in parents and parents[followed].is_proxy:
            report(
                ("maintenance", "follows"),
                f"a proxy stands in for '{followed}' only at reviews, so it cannot be followed from day to day. "
                "Import the list, or name the methodology as the parent's `index`.",
            )
        evening_reads = frozenset().union(*(node.reads for node in checker.evening_formulas))
        if evening_reads & SIZES and catalog and (source := market_cap_source(catalog)):
            table, column = source
            evening_reads |= {Read("column", column, table)}
        siblings = {}
        for name in sorted({read.name for node in nodes for read in node.reads if read.kind == "sibling"}):
            try:
                siblings[name] = self._sibling_file(spec, name, merged.origin(("parents", name)).source.path)
            except MethodologyError as error:
                report(("parents", name), str(error))
        return Rules(
            lineage[-1].stem,
            start,
            spec,
            checker.formulas,
            scope.definitions,
            parents,
            scope.used_parameters,
            evening_reads,
            siblings,
            step_months=checker.step_months,
        )

    def _sibling_file(self, spec: Spec, name: str, beside: Path) -> Path:
        declared = spec.parents.get(name)
        if declared is None or declared.index is None:
            raise MethodologyError(
                f"was_member('{name}') needs a methodology. Add [parents.{name}] with index = \"its-name\". "
                f"For a list in memberships, use previous on a field that holds member('{name}')."
            )
        return self.finder.find(declared.index, beside)

    def _link(self, spec: Spec, name: str, beside: Path, lineage: list[Path]) -> ParentLink:
        parent = spec.parents.get(name)
        if parent is None:
            return ParentLink()
        is_proxy = not parent.index and self.proxies and self.data is not None and name not in self.data.list_names
        config = parent.proxy if is_proxy else parent.index
        if config is None:
            return ParentLink()
        if len(lineage) > MAX_EXTENDS:
            raise MethodologyError(f"parent indexes go deeper than the limit of {MAX_EXTENDS}. Merge some of them.")
        chain = read_chain(self.finder.find(config, beside, lineage), self.finder)
        if not is_proxy and chain[-1].path.stem in (path.stem for path in lineage):
            raise MethodologyError(f"an index and its parent are both named '{chain[-1].path.stem}'. Rename one file.")
        return ParentLink(self._with_parents(chain, children=lineage), is_proxy)


def _set_parameters(merged: Merged, values: Mapping[str, Any]) -> None:
    declared = merged.document.get("parameters", {})
    for name in values.keys() - declared:
        hint = suggest(name, declared) or (
            f"It has {listed(declared, 20) or 'none'}. Declare {name} under [parameters] and use it in a step."
        )
        raise UsageError(f"{merged.origin(()).source.path} has no parameter '{name}'. {hint}")
    if values:
        merged.document["parameters"] = {**declared, **values}
