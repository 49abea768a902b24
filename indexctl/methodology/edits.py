"""The rules that a review ran under, as plain data, and how two sets of them differ."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from indexctl.methodology.rules import Rules

# Keys that describe, or say when to stop, and so change no weight or level by themselves.
_NOT_RULES = frozenset(
    "name about label unit classification guards closures extra_sessions former_names restatement_threshold "
    "format_version report".split()
)
_DATA_RULES = ("close_within_days", "fundamentals_within_months")
_USERS_NAMES = ("parameters", "fields", "inputs", "parents", "define")  # tables whose keys the user chooses


def stated_rules(rules: Rules) -> dict[str, Any]:
    """What the files state, with `extends` and amendments applied. JSON has no infinity, so that is text."""
    stated = rules.spec.model_dump(exclude={"derived"}, exclude_unset=True, warnings=False)
    plain: dict[str, Any] = json.loads(json.dumps(stated, default=str), parse_constant=lambda name: "inf")
    return plain


def edits(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """Each rule that differs, as in: parameters.count was 30 and is 3."""
    before, after = (dict(_flattened(_comparable(rules), ())) for rules in (old, new))
    found = []
    for path in dict.fromkeys([*before, *after]):
        if before.get(path) != after.get(path):
            was, now = (json.dumps(side[path]) if path in side else "not set" for side in (before, after))
            found.append(f"{'.'.join(path)} was {was} and is {now}")
    return found


def _comparable(rules: Mapping[str, Any]) -> dict[str, Any]:
    steps = {f"step '{step.get('name')}'": step for step in rules.get("step", ())}
    data = {key: value for key, value in rules.get("data", {}).items() if key in _DATA_RULES}
    others = {key: value for key, value in rules.items() if key not in ("step", "data")}
    return {**others, "data": data, **steps, "the order of steps": [step.get("name") for step in steps.values()]}


def _flattened(value: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    if isinstance(value, list) and len(value) == 1 and isinstance(value[0], dict):
        value = value[0]
    if not isinstance(value, dict):
        yield path, value
        return
    for key, inner in value.items():
        if key not in _NOT_RULES or (path and path[-1] in _USERS_NAMES):
            yield from _flattened(inner, (*path, key))
