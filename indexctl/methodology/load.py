"""Loading a methodology: merge its files, validate them, and bind their names to a data folder."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any, Protocol

from indexctl.errors import DataError, MethodologyError, UsageError
from indexctl.market.schema import TABLES, market_cap_source
from indexctl.methodology.checks import Checker
from indexctl.methodology.layers import MAX_EXTENDS, Faults, Merged, amendments, merge, read_chain
from indexctl.methodology.model import Spec
from indexctl.methodology.rules import Methodology, ParentLink, Rules
from indexctl.methodology.scope import Catalog, Scope
from indexctl.methodology.source import KeyPath, Source, find
from indexctl.methodology.validation import validate
from indexctl.words import listed, suggest

_SAFE_NAME = re.compile(r"\w[\w .,=+&()@-]{0,150}(?<![ .])")


class Data(Protocol):
    """What a methodology needs to know of a data folder."""

    location: str

    @property
    def catalog(self) -> Catalog: ...

    def list_changes(self) -> Mapping[str, tuple[date, ...]]: ...

    def where(self, table: str) -> str: ...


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
        _require_inputs(rules, followed, self.data)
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
        scope = Scope(spec, catalog, self.proxies, report)
        checker = Checker(spec, scope, report, whole)
        checker.check()
        nodes = (*checker.formulas.values(), *scope.definitions.values())
        parents = {}
        for name in sorted({read[1] for node in nodes for read in node.reads if read[0] == "parent"}):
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


def _require_inputs(versions: Sequence[Rules], followed: set[str], data: Data) -> None:
    """Raise, naming everything that the rules need and the data lack."""
    lacking: dict[str, bool] = {}  # each description, and whether it has a proxy
    lists = dict.fromkeys(followed, False)
    for rules in versions:
        for name in sorted(read[1] for read in rules.reads if read[0] == "absent"):
            if declared := rules.spec.inputs.get(name):
                lacking[f"the column '{name}'" + f" ({declared.about})" * bool(declared.about)] = bool(declared.proxy)
            else:
                table = next(table for table, schema in TABLES.items() if name in schema.columns)
                absent = ", a table that is missing" * (table not in data.catalog)
                lacking[f"the column '{name}' of {data.where(table)}{absent}"] = False
        if ("builtin", "market_cap") in rules.reads and market_cap_source(data.catalog) is None:
            lacking[f"the column 'shares_outstanding' (or 'market_cap') of {data.where('shares')}"] = False
        for name, link in rules.parents.items():
            if link.methodology is None:
                lists[name] = name in rules.spec.parents and bool(rules.spec.parents[name].proxy)
    for name, has_proxy in lists.items():
        if name not in data.list_changes():
            has = listed(data.list_changes())
            lacking[f"the list '{name}' in {data.where('memberships')}" + f" (which has {has})" * bool(has)] = has_proxy
    if lacking:
        remedy = f"Add what is missing with: indexctl import FILE --table NAME --data {data.location}"
        if any(lacking.values()):
            remedy += "\nOr pass --proxies to use the methodology's open stand-ins for its licensed inputs."
        lines = "".join(f"\n  - {description}" for description in lacking)
        raise DataError(f"{versions[0].index} needs data that {data.location} lacks:{lines}\n{remedy}")
