"""The manual's examples, run as written."""

import os
import re
from datetime import date
from pathlib import Path

import command_reference
import pytest
from calculation import test_levels
from kit import BY_SIZE, EQUAL, MARCH, ROOT, incumbents, methodology, percents, prices, review, table, values

from indexctl.market.calendar import Calendar
from indexctl.methodology.functions import FUNCTIONS
from indexctl.methodology.nodes import BUILTINS
from indexctl.methodology.schedule import parse_rule, resolve
from indexctl.methodology.steps import STEP_KINDS

pytestmark = pytest.mark.usefixtures("desk")


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def rows(text, header):
    """The cells of every table whose header starts so."""
    tables = re.findall(rf"^\| {re.escape(header)}.*\n.*\n((?:\|.*\n)+)", text, re.MULTILINE)
    return [
        [cell.strip().strip("`") for cell in line.split("|")[1:-1]] for each in tables for line in each.splitlines()
    ]


STEPS = blocks(page("methodology.md"), "toml")
FORMULAS = rows(page("formulas.md"), "Formula")


@pytest.fixture
def five():
    listed = rows(page("methodology.md"), "id | market_cap")
    prices(
        {row[0]: {"2022-01-03": float(row[1]) * 0.8, "2024-03-01": float(row[1])} for row in listed}, first="2023-01-03"
    )
    table("securities", "id,sector,country,score;" + ";".join(",".join([row[0], *row[2:]]) for row in listed))
    table("shares", "id,shares_outstanding;" + ";".join(f"{row[0]},1" for row in listed))
    table("memberships", "index,id;BIG,A;BIG,B;BIG,C")
    table("actions", "date,id,type,amount;2024-01-16,A,dividend,1")
    days = Calendar("XNYS").between(date(2023, 1, 3), date(2024, 6, 28))
    table("series", "date,name,value;" + ";".join(f"{d},MARKET,{100 if d < date(2024, 3, 1) else 110}" for d in days))
    return incumbents("CD")


@pytest.mark.parametrize("example", STEPS, ids=lambda example: example[:40])
def test_step_examples(five, example):
    before = [BY_SIZE] if example.startswith(("cap", "concentration", "optimise")) else []
    after = [] if before or example.startswith(("weigh", "tiers")) else [EQUAL]
    found = percents(review(*before, example, *after, previous=five))
    stated = ", ".join(name if after else f"{name} {weight:g}" for name, weight in found.items())
    assert example.endswith(f"# gives {stated}\n")


@pytest.mark.parametrize(("formula", "meaning", "stated"), FORMULAS, ids=[row[0] for row in FORMULAS])
def test_formula_examples(five, formula, meaning, stated):
    def cell(value):
        return f"{value:.4g}" if isinstance(value, float) else {None: "–", True: "yes", False: "no"}.get(value, value)

    assert ", ".join(map(cell, values(formula, BY_SIZE, previous=five))) == stated


def test_every_step_function_and_name_has_an_example():
    assert all(re.search(rf"^{verb}\b", "".join(STEPS), re.MULTILINE) for verb in STEP_KINDS)
    examples = [*(row[0] for row in FORMULAS), *blocks(page("recipes.md") + page("optimiser.md"), "toml")]
    assert {*FUNCTIONS, *BUILTINS} <= set(re.findall(r"\w+", " ".join(examples)))


@pytest.mark.parametrize(("rule", "stated"), rows(page("methodology.md"), "Rule"))
def test_date_rule_examples(rule, stated):
    calendar, named = Calendar("XNYS"), {"reference": date(2024, 3, 28)}
    assert str(calendar.roll_back(resolve(parse_rule(rule), date(2024, 3, 1), calendar, named))) == stated


@pytest.mark.parametrize(
    ("action", "setting", "close", "shares", "divisor", "levels"), rows(page("levels.md"), "Action")
)
def test_worked_actions(action, setting, close, shares, divisor, levels):
    kind, *terms = action.split()
    terms = dict(term.split("=") for term in terms)
    row = ",".join(["A", kind, *(terms.get(name, "") for name in ("amount", "ratio", "other_id"))])
    table("securities", "id,incorporation;A,US")
    table("withholding", "country,rate;US,0.3")
    closes = {"A": test_levels.moves(float(close) if close else None), "C": 40}
    result = test_levels.history(closes, row, settings=setting, steps=('keep = "close > 50"', EQUAL))
    assert ", ".join(f"{test_levels.shares(result).get(name, 0):g}" for name in "ABC") == shares
    *last, found = result.levels.row(-1)[1:]
    assert (", ".join(f"{level:g}" for level in last), f"{found / 1e6:g}") == (levels, divisor)


def follow(desk, lines):
    for line in lines:
        command, _, rest = line.split("#")[0].strip().partition(" ")
        os.chdir(rest) if command == "cd" else desk(rest)


def test_the_tutorial(desk):
    start, *later = blocks(page("tutorial.md"), "sh")
    follow(desk, start.splitlines())
    Path("configs/income.toml").write_text(blocks(page("tutorial.md"), "toml")[0])
    follow(desk, "".join(later).splitlines())
    assert all(
        Path(name).is_file() for name in ("backtests/income/report.html", "sweeps/income/report.html", "orders.csv")
    )


def test_the_readme_and_the_python_example(desk, sample, capsys):
    Path("data").symlink_to(sample)
    lines = re.findall(r"^indexctl .*", (ROOT / "README.md").read_text(encoding="utf-8"), re.MULTILINE)
    follow(desk, lines)
    exec(blocks(page("python.md"), "python")[0], {})
    assert (len(lines), capsys.readouterr().out[:10]) == (4, MARCH)


def test_the_crontab_line_and_the_ci_job(desk, monkeypatch):
    prices({"A": 1})
    methodology(EQUAL)
    desk(f"run --launch --asof {MARCH}")
    monkeypatch.setattr(Calendar, "last_closed", lambda self, now: date(2024, 4, 30))
    assert desk(blocks(page("operations.md"), "cron")[0].split("indexctl ")[1]) == ""
    Path("out").rename("golden")
    assert "All 3 golden outputs match" in desk(blocks(page("operations.md"), "yaml")[0].split("run: indexctl ")[1])


def test_the_command_reference_is_current():
    assert page("commands.md") == command_reference.page(), "run: make docs"


def test_every_link_leads_somewhere():
    for path in (ROOT / "README.md", ROOT / "data" / "README.md", *(ROOT / "docs").glob("*.md")):
        prose = re.sub(r"```.*?```", "", path.read_text(encoding="utf-8"), flags=re.DOTALL)
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose):
            linked = path.parent / target if target else path
            assert linked.exists(), f"{path.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
