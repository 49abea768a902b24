"""Loading a methodology: merge its files, validate them, and bind their names to a data folder."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

from indexctl.errors import DataError, MethodologyError, UsageError
from indexctl.methodology.checks import Checker
from indexctl.methodology.layers import MAX_EXTENDS, Faults, Merged, amendments, merge, read_chain
from indexctl.methodology.model import Spec
from indexctl.methodology.needs import Data, require_inputs
from indexctl.methodology.rules import Methodology, ParentLink, Rules
from indexctl.methodology.scope import Scope
from indexctl.methodology.source import KeyPath, Source, find
from indexctl.methodology.validation import validate
from indexctl.words import listed, suggest

_SAFE_NAME = re.compile(r"\w[\w .,=+&()@-]{0,150}(?<![ .])")


@dataclass(frozen=True)
class Loader:
    """Without `data`, a methodology can be described and scheduled but not run.

    Without `for_reviews`, the data may lack the columns and lists that only its reviews read.
    """

    data: Data | None = None
    proxies: bool = False
    for_reviews: bool = True

    def load(self, index: str | Path) -> Methodology:
        return self.from_chain(read_chain(find(str(index))))

    def from_chain(
        self,
        chain: list[Source],
        parameters: Mapping[str, Any] | None = None,
        children: Sequence[Path] = (),
    ) -> Methodology:
        path, faults = chain[-1].path, Faults()
        if not _SAFE_NAME.fullmatch(path.stem):
            raise MethodologyError(
                f"{path}: an index is named after its file, and '{path.stem}' cannot name an output folder. "
                "Rename the file, using letters, digits, - and _."
            )
        starts = {date.min, *(start for source in chain for start, _, _ in amendments(source, faults))}
        versions = []
        for start in sorted(starts):
            merged = merge(chain, start, faults)
            _set_parameters(merged, parameters or {})
            versions.append(self._bind(merged, start, faults, [*children, path]))
        faults.raise_any()
        rules = tuple(filter(None, versions))
        followed = {name for version in rules if (name := version.spec.schedule.follows)}
        if self.data is None:
            return Methodology(path.stem, path, rules, {})
        require_inputs(rules, followed, self.data, self.for_reviews)
        return Methodology(path.stem, path, rules, {name: self.data.list_changes()[name] for name in followed})

    def _bind(self, merged: Merged, start: date, faults: Faults, lineage: list[Path]) -> Rules | None:
        def report(key: KeyPath, message: str) -> None:
            faults.add(merged.origin(key), message)

        spec, whole = validate(merged, faults)
        if spec is None:
            return None
        try:
            catalog = self.data.catalog if self.data else None
        except DataError:
            # Faults in the methodology come first: they are the ones that its writer can mend.
            Checker(spec, Scope(spec, None, self.proxies, report), report, whole).check()
            faults.raise_any()
            raise
        scope = Scope(spec, catalog, self.proxies, report, unknown_is_absent=not self.for_reviews)
        checker = Checker(spec, scope, report, whole)
        checker.check()
        nodes = (*checker.formulas.values(), *scope.definitions.values())
        parents = {}
        for name in sorted({read.name for node in nodes for read in node.reads if read.kind == "parent"}):
            source, _ = merged.origin(("parents", name))
            try:
                parents[name] = self._link(spec, name, source.path, lineage)
            except MethodologyError as error:
                report(("parents", name), str(error))
        return Rules(lineage[-1].stem, start, spec, checker.formulas, scope.definitions, parents, scope.used_parameters)

    def _link(self, spec: Spec, name: str, beside: Path, lineage: list[Path]) -> ParentLink:
        parent = spec.parents.get(name)
        if parent is None:
            return ParentLink()
        is_proxy = not parent.index and self.proxies and self.data is not None and name not in self.data.list_changes()
        config = parent.proxy if is_proxy else parent.index
        if config is None:
            return ParentLink()
        if len(lineage) > MAX_EXTENDS:
            raise MethodologyError(f"parent indexes go deeper than the limit of {MAX_EXTENDS}. Merge some of them.")
        chain = read_chain(find(config, beside, lineage))
        if not is_proxy and chain[-1].path.stem in (path.stem for path in lineage):
            raise MethodologyError(f"an index and its parent are both named '{chain[-1].path.stem}'. Rename one file.")
        return ParentLink(self.from_chain(chain, children=lineage), is_proxy)


def _set_parameters(merged: Merged, values: Mapping[str, Any]) -> None:
    declared = merged.document.get("parameters", {})
    for name in values.keys() - declared:
        hint = suggest(name, declared) or (
            f"It has {listed(declared, 20) or 'none'}. Declare {name} under [parameters] and use it in a step."
        )
        raise UsageError(f"{merged.origins[()][0].path} has no parameter '{name}'. {hint}")
    if values:
        merged.document["parameters"] = {**declared, **values}
