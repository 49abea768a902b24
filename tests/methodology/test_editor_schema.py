"""The JSON Schema, as an editor applies it to a TOML file."""

import json
import tomllib

import jsonschema
from kit import ROOT

from indexctl.methodology.model import json_schema


def as_an_editor_sees(text):
    """JSON has no infinity, so Taplo turns it into null."""
    return json.loads(json.dumps(tomllib.loads(text), default=str), parse_constant=lambda name: None)


def test_every_shipped_file_and_any_inf_passes():
    validator = jsonschema.Draft202012Validator(json_schema())
    for path in (ROOT / "configs").rglob("*.toml"):
        assert validator.is_valid(as_an_editor_sees(path.read_text())), path.name
    assert validator.is_valid(as_an_editor_sees("parameters.last = inf"))
    assert not validator.is_valid(as_an_editor_sees('step = [{ name = "a", select.places = [1, true] }]'))
