"""From a merged document to the model, with each error put in a methodology writer's words."""

import copy
import re
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from indexctl.methodology.layers import Errors, Merged
from indexctl.methodology.model import Spec
from indexctl.methodology.source import KeyPath
from indexctl.words import listed, suggest

_EXPECTED = {
    "string_type": "text in quotes",
    "int_type": "a whole number, without quotes",
    "float_type": "a number, without quotes",
    "bool_type": "true or false, without quotes",
    "list_type": "a list in square brackets",
    "dict_type": "a table, as in { key = value }",
    "model_type": "a table, as in { key = value }",
    "string_pattern_mismatch": "a three-letter code in capitals, such as USD",
}
_STAND_INS: dict[str, Any] = {"name": "?", "schedule": {"reference": "last trading day"}}


def validate(merged: Merged, found: Errors) -> tuple[Spec | None, bool]:
    """The model, and whether it is whole. After an error it holds what is sound, so that formulas still get checked."""
    document = merged.document
    for attempt in range(6):
        try:
            return Spec.model_validate(document), attempt == 0
        except ValidationError as failure:
            errors = failure.errors()
        if attempt == 0:
            for error in errors:
                if message := _message(error, errors):
                    found.add(merged.origin(error["loc"]), message)
            document = copy.deepcopy(document)
        for error in errors:
            _cut(document, error["loc"], missing=error["type"] == "missing")
    return None, False


def _cut(document: dict[str, Any], key: KeyPath, missing: bool) -> None:
    """Remove a key that has an error, or the table that lacks a required key."""
    if missing and key[-1] in _STAND_INS:
        holder = document if len(key) == 1 else document["step"][key[1]]
        holder[str(key[-1])] = _STAND_INS[str(key[-1])]
        return
    table, name, value = document, key[0], document.get(str(key[0]))
    for part in key[1 : -1 if missing else None]:
        if isinstance(value, dict) and isinstance(part, str):
            table, name, value = value, part, value.get(part)
        elif isinstance(value, list) and isinstance(part, int) and part < len(value):
            value = value[part]
    table.pop(str(name), None)


def _message(error: ErrorDetails, errors: list[ErrorDetails]) -> str:
    key, kind, value = error["loc"], error["type"], error["input"]
    name = next((part for part in reversed(key) if isinstance(part, str)), "")
    if kind == "extra_forbidden":
        known = [*_keys_at(key[:-1]), *(["extends", "amendment", "without"] if len(key) == 1 else [])]
        return f"unknown key '{name}'. " + (suggest(name, known) or f"Here you can use {listed(known, 20, 'or')}.")
    if kind == "missing":
        beside = [e["loc"][-1] for e in errors if e["type"] == "extra_forbidden" and e["loc"][:-1] == key[:-1]]
        if any(suggest(str(other), [name]) for other in beside):
            return ""
        example = {"step": "a [[step]]", "schedule": 'a [schedule] with reference = "last trading day"'}.get(name, "it")
        return f"`{name}` is missing. Add {example}."
    if kind == "literal_error" and name == "format_version":
        return f"this is format {value!r}, which this release cannot read. Upgrade indexctl."
    if kind == "literal_error":
        choices = str(error.get("ctx", {}).get("expected", ""))
        quoted = re.findall(r"'([^']*)'", choices)
        return f"`{name}` is {value!r}, but must be {choices}. {suggest(str(value), quoted)}"
    shown = repr(value) if len(repr(value)) < 60 else f"{repr(value)[:57]}…"
    if kind in _EXPECTED:
        return f"`{name}` is {shown}, but must be {_EXPECTED[kind]}."
    said = error["msg"].removeprefix("Value error, ").removeprefix("Input ")
    return f"`{name}` is {shown}: {said[0].lower()}{said[1:]}."


def _keys_at(key: KeyPath) -> list[str]:
    model: type[BaseModel] = Spec
    parts = iter(part for part in key if isinstance(part, str))
    for part in parts:
        model = _model_in(model.model_fields[part].annotation) or model
        if part in ("inputs", "parents", "fields", "define", "kinds"):
            next(parts, None)
    return list(model.model_fields)


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, get_args(annotation))), None)
