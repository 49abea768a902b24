"""What one command shares between the methodologies that it loads changes nothing in any of them."""

import random
from dataclasses import fields
from pathlib import Path

import pytest

from indexctl.errors import MethodologyError
from indexctl.methodology import source
from indexctl.methodology.load import Loader
from indexctl.methodology.nodes import Node

pytestmark = pytest.mark.usefixtures("desk")
BASE = """name = "Base"
schedule.reference = "last trading day"
parameters = { floor = 1, venues = ["A"] }
fields.size = "market_cap"
fields.large = "size > floor"
[[step]]
name = "Large"
keep = "large and previous(size) > 0"
[[step]]
name = "Listed"
keep = "exchange in venues and close > 1"
[[step]]
name = "Weigh"
weigh = { by = "size" }
"""


def write(name, text):
    Path("configs").mkdir(exist_ok=True)
    Path(f"configs/{name}.toml").write_text(text)
    return name


def variant(name, *lines):
    return write(name, "\n".join(['extends = "base"', *lines]))


def spelled_out(value):
    if isinstance(value, Node):
        return [spelled_out(getattr(value, each.name)) for each in fields(value)]
    if isinstance(value, frozenset):
        return sorted(map(repr, value))
    return [spelled_out(each) for each in value] if isinstance(value, tuple) else repr(value)


def outcome(loader, index):
    try:
        rules = loader.load(index).latest
    except MethodologyError as error:
        return str(error)
    return rules.used_parameters, {text: spelled_out(node) for text, node in rules.formulas.items()}


def test_only_the_formulas_that_a_changed_parameter_reaches_are_compiled_again():
    write("base", BASE)
    variant("other", "parameters.floor = 2")
    loader = Loader()
    base, other = (loader.load(index).latest.formulas for index in ("base", "other"))
    assert [text for text in base if base[text] is not other[text]] == ["large and previous(size) > 0"]


def test_variants_load_together_as_they_do_alone():
    write("base", BASE)
    choices = {
        "parameters.floor": ["1", "2", "1.0", "true", '"1"', "0.0", "-0.0", "[1]"],
        "parameters.venues": ['["A"]', '["B"]', "[1]", "[true]", "3"],
        "fields.size": ['"close"', '"floor"', '"large"', '"sector"', '"1 +"', '{ formula = "close", label = "P" }'],
        "inputs.exchange": ['{ type = "text" }', '{ type = "number" }', '{ type = "text", proxy = "country" }'],
    }
    chance = random.Random(1)
    indexes = [
        variant(f"v{number}", *(f"{key} = {chance.choice(choices[key])}" for key in chance.sample(list(choices), 2)))
        for number in range(60)
    ]
    loader = Loader()
    together = [outcome(loader, index) for index in indexes]
    assert together == [outcome(Loader(), index) for index in indexes]
    assert {type(each) for each in together} == {str, tuple}  # some have errors, and some have none


def test_the_packaged_methodologies_load_together_as_they_do_alone():
    loader = Loader()
    for index in source.available():
        assert loader.load(index).latest.reads == Loader().load(index).latest.reads


def test_an_edit_of_the_extended_file_is_seen_at_once():
    write("base", BASE)
    variant("other")
    loader = Loader()
    assert loader.load("other").latest.spec.parameters["floor"] == 1
    write("base", BASE.replace("floor = 1", "floor = 7"))
    assert loader.load("other").latest.spec.parameters["floor"] == 7
