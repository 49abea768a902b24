"""Loading methodologies: faults, limits, families and amendments."""

import json
import re
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from kit import APRIL, BY_SIZE, EQUAL, MARCH, MONTHLY, lettered, market, methodology, percents, values

import indexctl
from indexctl.methodology.functions import FUNCTIONS
from indexctl.methodology.load import Loader
from indexctl.methodology.source import available

pytestmark = pytest.mark.usefixtures("desk")
RUN = f"rebalance --index test --asof {MARCH}"
FAULTY = """name = "Faulty"
calender = "XNYS"

[schedule]
reference = "last tradng day"

[fields]
a = "b + 1"
b = "a + 1"

[[step]]
name = "Screen"
keep = "markt_cap > 1 and scor > 2"

[[step]]
name = "Types"
keep = "sector > 5"

[[step]]
name = "Pick"
[step.select]
by = "close"
cuont = 2

[[step]]
name = "Weigh"
weigh = { by = "equal" }

[[step]]
name = "Cap"
cap = { max = 10 }
"""


def test_every_fault_comes_at_once_with_its_line_and_a_suggestion(desk):
    market(lettered(1, 2), sector=["X", "Y"], score=[1, 2])
    Path("faulty.toml").write_text(FAULTY)
    said = desk(f"rebalance --index faulty.toml --asof {MARCH}", code=2)
    expected = [
        "2: unknown key 'calender'. Did you mean 'calendar'?",
        "5: 'last tradng day' is not a date rule. Did you mean 'trading'?",
        "9: these fields form a cycle: a → b → a.",
        "13: 'markt_cap' is not a field, a parameter or a column of the data. Did you mean 'market_cap'?",
        "13: 'scor' is not a field, a parameter or a column of the data. Did you mean 'score'?",
        "17: `sector` is text and `5` is a number, so they cannot be compared.",
        "23: unknown key 'cuont'. Did you mean 'count'?",
        "31: `max` is 10, but must be a fraction above 0 and up to 1. Write 10% as 0.1.",
    ]
    found = said.split("faulty.toml:")[1:]
    assert [line[: len(start)] for line, start in zip(found, expected, strict=True)] == expected


@pytest.mark.parametrize(
    "formula",
    [
        "__import__('os').getcwd()",
        "open('x', 'w')",
        "close.real.imag",
        "[x for x in id]",
        "lambda: 1",
        "id[0]",
        "f'{id}'",
        "(y := 1)",
    ],
)
def test_a_formula_can_only_compute(formula):
    market({"A": 1})
    with pytest.raises(indexctl.MethodologyError):
        values(formula)
    assert not Path("x").exists()


@pytest.mark.parametrize(
    ("steps", "words"),
    [
        (['keep = "close > 5%"', EQUAL], "as a fraction"),
        (['keep = "close > 2B"', EQUAL], "10_000_000"),
        (['keep = "close > 1,000"', EQUAL], "underscores"),
        (["keep = \"id = 'A'\"", EQUAL], "Compare with =="),
        (['keep = "close"', EQUAL], "a condition is needed"),
        (['keep = """close > 1 # why\n and close < 0"""', EQUAL], "# comment"),
        (['keep = "traded_value > 1"', EQUAL], "needs a window"),
        (['keep = "weight > 0"', EQUAL], "before any step sets weights"),
        (['keep = "x > 0"', 'define.x = "1"', EQUAL], "before the step that defines it"),
        (["cap = { max = 0.5 }", EQUAL], "Move it below"),
        (['keep = "true"'], "no step sets weights"),
        (['keep = "true"\n' + EQUAL], "has keep and weigh"),
        (['select = { by = "close", count = 1, fraction = 0.5 }', EQUAL], "exactly one of"),
        (['select = { by = "close", count = 5, buffer = { stay = 3 } }', EQUAL], "must lie around 5"),
        ([EQUAL, 'cap = { max = 0.5, spread = "evenlyy" }'], "Did you mean 'evenly'"),
        ([f'keep = "{"(" * 300}true{")" * 300}"', EQUAL], "limit of 100 levels"),
        ([f'keep = "{"1 + " * 2000}1 > 0"', EQUAL], "limit of 100 levels"),
        ([f'keep = "{"true and " * 2000}true"', EQUAL], "limit of 10,000 characters"),
        ([f"{EQUAL}\n#{'x' * 300_000}"], "limit of 256 kB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_mistakes_are_named(desk, steps, words):
    market({"A": 1})
    methodology(*steps)
    assert words in desk(RUN, code=2)


def test_fields_that_double_at_each_level_stay_cheap():
    market({"A": 1})
    top = 'fields.f0 = "close"\n' + "".join(f'fields.f{n + 1} = "f{n} + f{n}"\n' for n in range(40))
    assert values("f40", top=top) == [2**40]


def test_extends_has_a_depth_limit_and_no_cycles(desk):
    for at in range(25):
        methodology(name=f"m{at}", head=f'extends = "m{at + 1}"')
    assert "limit of 20" in desk("show m0", code=2)
    methodology(name="m1", head='extends = "m0"')
    assert "cycle: m0 → m1 → m0" in desk("show m0", code=2)


def test_a_child_replaces_inserts_and_drops_steps():
    methodology('keep = "close > 1"', 'keep = "close > 2"', 'keep = "close > 3"', EQUAL, name="base")
    steps = [("s3", ""), ("follows", ""), ("new", 'replaces = "s1"'), ("last", 'after = "s4"')]
    tables = "".join(f'[[step]]\nname = "{name}"\nkeep = "true"\n{placing}\n' for name, placing in steps)
    methodology(head=f'extends = "base"\nwithout = ["s2"]\n{tables}')
    assert [step.name for step in Loader().load("test").latest.spec.step] == ["new", "s3", "follows", "s4", "last"]


def test_a_fault_in_a_base_is_reported_in_the_base(desk):
    methodology("weigh = { bye = 1 }", name="base")
    methodology(head='extends = "base"')
    assert "base.toml:6: unknown key 'bye'" in desk("show test", code=2)


def test_a_workspace_file_can_extend_the_packaged_one_of_its_name():
    methodology(name="top-500", head='extends = "top-500"\nparameters.count = 7')
    assert Loader().load("top-500").latest.spec.parameters == {"count": 7, "cap": 0.05}


def test_earlier_reviews_reproduce_after_an_amendment(desk):
    market(lettered(70, 30))
    steps, top = (BY_SIZE, 'cap = { max = "cap" }'), "parameters.cap = 0.6\n"
    methodology(*steps, top=top)
    before = desk.json(RUN)
    methodology(*steps, top=f"{top}[[amendment]]\nfrom = 2024-04-01\nparameters.cap = 0.5")
    again = desk.json(RUN)
    assert (again["outcome"], again["fingerprints"]) == ("unchanged", before["fingerprints"])
    assert percents(indexctl.rebalance("test", APRIL, out="out")) == {"A": 50, "B": 50}


def test_an_amendment_can_change_the_schedule(desk):
    methodology(EQUAL, top='[[amendment]]\nfrom = 2024-03-01\nschedule.months = ["June"]')
    listed = desk.json("schedule test --from 2024-01-01 --to 2024-12-31")
    assert [each["reference_date"] for each in listed] == ["2024-01-31", "2024-02-29", "2024-06-28"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_by_notepad_loads(encoding):
    text = MONTHLY.replace("Test", "Société") + f'[[step]]\nname = "s"\n{EQUAL}\n'
    Path("m.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert Loader().load("m.toml").latest.spec.name == "Société"


@pytest.mark.parametrize("name", ["...toml", "..toml", ".hidden.toml"])
def test_a_name_cannot_lead_outside_the_output_folder(desk, name):
    market({"A": 1})
    Path(name).write_text(Path(f"configs/{methodology(EQUAL)}.toml").read_text())
    assert "cannot name an output folder" in desk(f"rebalance --index {name} --asof {MARCH}", code=2)


def test_every_shipped_methodology_is_listed_and_described(desk):
    assert {each["index"] for each in desk.json("list")} == set(available())
    for index in available():
        assert re.search(r"Steps\n  1\. \w", desk(f"show {index}"))


def test_init_starts_a_workspace_and_keeps_the_users_file(desk, sample):
    desk("init .")
    assert "Constituents  50" in desk(f"rebalance --index my-index --asof {MARCH} --data {sample}")
    Path("configs/my-index.toml").write_text("mine")
    assert "Kept your" in desk("init .")
    assert Path("configs/my-index.toml").read_text() == "mine"


def test_the_schema_accepts_every_shipped_file_and_refuses_a_typo(desk):
    import jsonschema
    import tomli

    desk("init .")
    validator = jsonschema.Draft202012Validator(json.loads(Path("configs/methodology.schema.json").read_text()))
    for path in available().values():
        validator.validate(json.loads(json.dumps(tomli.loads(path.read_text()), default=str)))
    assert not validator.is_valid({"calender": "XNYS"})


atoms = st.sampled_from(
    "close score sector id true missing 0 1 -2.5 1e400 'X' '' [1,2] ['X'] [] volume traded_value".split()
)
options = st.sampled_from(["", ", months=1", ", days=2", ", within=sector", ", among=score > 1", ", first='lowest'"])
formulas = st.recursive(
    atoms,
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from("+ / ** < == != in and or".split()), inner),
        st.builds("({} if {} else {})".format, inner, inner, inner),
        st.builds(
            "{}({}{})".format, st.sampled_from(sorted(FUNCTIONS)), st.lists(inner, max_size=3).map(", ".join), options
        ),
    ),
    max_leaves=4,
)


@settings(max_examples=400, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(formula=formulas | st.text(max_size=12))
def test_any_formula_gives_values_or_a_clean_error(formula):
    if not Path("data").exists():
        market(lettered(1, 2, 3), sector=["X", "X", None], score=[1, None, 3])
    try:
        assert len(values(formula.encode(errors="replace").decode())) == 3
    except (indexctl.MethodologyError, indexctl.DataError) as error:
        assert "test" in str(error)
