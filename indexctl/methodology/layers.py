"""Merging a file with those that it extends and with its amendments, remembering where each key came from."""

from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

from indexctl.errors import MethodologyError
from indexctl.methodology.source import Finder, KeyPath, Source, read_source
from indexctl.words import suggest

MAX_EXTENDS = 20
_MERGED_BY_KEY = (
    "schedule",
    "data",
    "parameters",
    "inputs",
    "parents",
    "fields",
    "calculation",
    "maintenance",
    "guards",
    "report",
)
_FIXED_FOR_LIFE = ("calendar", "closures", "extra_sessions", "currency", "extends", "amendment")
_PLACING = ("before", "after", "replaces")


class Origin(NamedTuple):
    """Where a key stands."""

    source: Source
    key: KeyPath

    def __str__(self) -> str:
        return f"{self.source.path}:{self.source.line_of(self.key)}"


class Amendment(NamedTuple):
    start: date
    place: int  # among its file's amendments
    keys: dict[str, Any]


@dataclass
class Errors:
    """Everything wrong with a methodology, so that it can be reported at once."""

    found: list[tuple[Origin, str]] = field(default_factory=list)

    def add(self, origin: Origin, message: str) -> None:
        if (origin, message) not in self.found:
            self.found.append((origin, message))

    def raise_any(self) -> None:
        if not self.found:
            return
        shown = self.found[:50]
        placed = sorted({(str(source.path), source.line_of(key), text.strip()) for (source, key), text in shown})
        lines = [f"{path}:{line}: {text}" for path, line, text in placed]
        if len(self.found) > len(shown):
            lines.append(f"… and {len(self.found) - len(shown):,} more.")
        raise MethodologyError(lines[0] if len(lines) == 1 else "\n  ".join(["The methodology has faults:", *lines]))


@dataclass
class Merged:
    """The keys in force on one day, each with its origin. `origins` is in the order in which they were last set."""

    document: dict[str, Any]
    origins: dict[KeyPath, Origin]

    def origin(self, key: KeyPath) -> Origin:
        known = next(key[:size] for size in range(len(key), -1, -1) if key[:size] in self.origins)
        source, base = self.origins[known]
        return Origin(source, (*base, *key[len(known) :]))

    def is_set_in_same_or_later_layer(self, key: KeyPath, other: KeyPath) -> bool:
        own, others = self.origin(key), self.origin(other)
        if own.source is others.source and own.key[:-1] == others.key[:-1]:
            return True
        order = list(self.origins)
        return order.index(key) > order.index(other)


def read_chain(path: Path, finder: Finder) -> list[Source]:
    """A file and those that it extends, the most basic first."""
    chain = [read_source(path)]
    while (base := chain[0].document.get("extends")) is not None:
        errors, origin = Errors(), Origin(chain[0], ("extends",))
        if not isinstance(base, str):
            errors.add(origin, "`extends` takes one name or path, in quotes.")
        elif len(chain) > MAX_EXTENDS:
            errors.add(origin, f"`extends` goes deeper than the limit of {MAX_EXTENDS} files. Merge some of them.")
        else:
            try:
                path = finder.find(base, chain[0].path, [source.path for source in reversed(chain)])
            except MethodologyError as error:
                errors.add(origin, str(error))
        errors.raise_any()
        chain.insert(0, read_source(path))
    return chain


def amendments(source: Source, errors: Errors) -> list[Amendment]:
    """A file's amendments by date, each with its place in the file."""
    tables = source.document.get("amendment", [])
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        errors.add(Origin(source, ("amendment",)), "write each amendment as [[amendment]], with two brackets.")
        return []
    dated = []
    for at, table in enumerate(tables):
        for key in table.keys() & _FIXED_FOR_LIFE:
            errors.add(
                Origin(source, ("amendment", at, key)), f"an amendment cannot change `{key}`. Set it at the top."
            )
        try:
            start = date.fromisoformat(str(table.get("from"))[:10])
        except ValueError:
            errors.add(Origin(source, ("amendment", at, "from")), "an amendment needs a date, as in: from = 2024-06-01")
            continue
        dated.append(Amendment(start, at, {key: table[key] for key in table if key not in ("from", *_FIXED_FOR_LIFE)}))
    return sorted(dated, key=lambda amendment: (amendment.start, amendment.place))


def merge(chain: list[Source], day: date, errors: Errors) -> Merged:
    """The rules in force on a day."""
    merged = Merged({}, {(): Origin(chain[-1], ())})
    steps: list[tuple[dict[str, Any], Origin]] = []
    for source in chain:
        own = {key: value for key, value in source.document.items() if key not in ("extends", "amendment")}
        layers: list[tuple[KeyPath, dict[str, Any]]] = [((), own)]
        layers += [(("amendment", at), table) for start, at, table in amendments(source, errors) if start <= day]
        for base, layer in layers:
            _merge_keys(merged, layer, Origin(source, base))
            steps = _merge_steps(steps, layer, Origin(source, base), errors)
    if steps:
        merged.document["step"] = [step for step, _ in steps]
        merged.origins |= {("step", at): origin for at, (_, origin) in enumerate(steps)}
    return merged


def _merge_keys(merged: Merged, layer: dict[str, Any], origin: Origin) -> None:
    source, base = origin
    for key, value in layer.items():
        if key in ("step", "without"):
            continue
        inherited = merged.document.get(key)
        if key in _MERGED_BY_KEY and isinstance(value, dict):
            inherited = dict(inherited) if isinstance(inherited, dict) else {}
            if key == "schedule" and value.keys() & {"reference", "follows"}:
                inherited = {name: rule for name, rule in inherited.items() if name not in ("reference", "follows")}
            if key == "schedule" and "kinds" in value:
                value = value | {"kinds": _merge_kinds(inherited.get("kinds"), value["kinds"])}
            for name in value:
                merged.origins.pop((key, name), None)
                merged.origins[key, name] = Origin(source, (*base, key, name))
            value = inherited | value
        merged.document[key] = value
        merged.origins[key,] = Origin(source, (*base, key))


def _merge_kinds(inherited: Any, own: Any) -> Any:
    """A layer that changes one key of one kind of review keeps the other keys and kinds."""
    if not (isinstance(inherited, dict) and isinstance(own, dict)):
        return own
    return inherited | {name: _merge_kinds(inherited.get(name), value) for name, value in own.items()}


def _merge_steps(
    inherited: list[tuple[dict[str, Any], Origin]], layer: dict[str, Any], origin: Origin, errors: Errors
) -> list[tuple[dict[str, Any], Origin]]:
    """Apply one layer's `without` and steps. A step goes where it says, or where the one it replaces stood, or next."""
    source, base = origin
    steps = list(inherited)

    def place(name: object, key: KeyPath) -> int | None:
        names = [str(step.get("name")) for step, _ in steps]
        if name in names:
            return names.index(str(name))
        hint = suggest(str(name), names) or "Name a step of the methodology that this one extends."
        errors.add(Origin(source, (*base, *key)), f"there is no step '{name}'. {hint}")
        return None

    for name in _listed(layer.get("without", [])):
        if (at := place(name, ("without",))) is not None:
            del steps[at]
    own = layer.get("step", [])
    if not isinstance(own, list) or not all(isinstance(step, dict) for step in own):
        errors.add(Origin(source, (*base, "step")), "write each step as [[step]], with two brackets.")
        return steps
    inherited_names = [step.get("name") for step, _ in steps if "name" in step]
    cursor = len(steps)
    for number, step in enumerate(own):
        key: KeyPath = ("step", number)
        replaced = [(name, "replaces") for name in _listed(step.get("replaces", []))]
        if step.get("name") in inherited_names:
            inherited_names.remove(step["name"])
            if (step["name"], "replaces") not in replaced:
                replaced.append((step["name"], "name"))
        for name, by in reversed(replaced):
            if (at := place(name, (*key, by))) is not None:
                del steps[at]
                cursor = at
        for side, offset in (("before", 0), ("after", 1)):
            if side in step and (at := place(step[side], (*key, side))) is not None:
                cursor = at + offset
        steps.insert(cursor, ({k: v for k, v in step.items() if k not in _PLACING}, Origin(source, (*base, *key))))
        cursor += 1
    return steps


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
