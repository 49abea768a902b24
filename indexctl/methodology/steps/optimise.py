"""The step `optimise`: the weights that are best by one objective, within named limits."""

from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import BeforeValidator, Field

from indexctl.methodology.keys import Amount, Formula, Section, as_table
from indexctl.methodology.limits import Limit, check_limit, describe_limit
from indexctl.methodology.risk import Risk, check_risk, describe_risk
from indexctl.methodology.source import KeyPath
from indexctl.methodology.step_kind import Role, StepKind
from indexctl.methodology.steps import define

if TYPE_CHECKING:
    from indexctl.methodology.checks import Checker
    from indexctl.methodology.describe import Wording


class Benchmark(Section):
    parent: str = Field(description="A list or parent index.")
    by: str | None = Field(default=None, description="Weigh its members by this, and not by their weights in it.")

    @property
    def members(self) -> str:
        return f"member({self.parent!r})"

    @property
    def sizes(self) -> str:
        return self.by or f"member_weight({self.parent!r}, drifted=true)"


Benchmarks = Annotated[Benchmark, BeforeValidator(as_table("parent"), json_schema_input_type=str | Benchmark)]


class Optimise(Section):
    objective: Literal["least variance", "least tracking error", "nearest weights", "highest score"]
    score: Amount | None = Field(default=None, description='For "highest score": the formula to average.')
    benchmark: Benchmarks | None = Field(default=None, description="It keeps those that earlier steps screened out.")
    risk: Risk | None = Field(default=None, description="The risk model; by default, a statistical one.")
    define: dict[str, Formula] = Field(default={}, description="Fields computed here, with the benchmark in view.")
    limit: list[Limit] = Field(default=[], description="The limits, which all hold together.")

    @property
    def limits_tracking_error(self) -> bool:
        return any(limit.tracking_error is not None for limit in self.limit)

    @property
    def risk_model(self) -> Risk | None:
        """The stated model, or the default one if the step cannot do without."""
        if self.risk is None and (self.objective != "nearest weights" or self.limits_tracking_error):
            return Risk()
        return self.risk


def check(checker: "Checker", rule: Optimise, key: KeyPath) -> None:
    if rule.benchmark:
        checker.formula(rule.benchmark.members, (*key, "benchmark"), "condition")
        checker.number(rule.benchmark.sizes, (*key, "benchmark"), "positive")
        checker.note_benchmark()
    if risk := rule.risk_model:
        check_risk(checker, risk, (*key, "risk"))
    define.check(checker, rule.define, (*key, "define"))
    _check_objective(checker, rule, key)
    names: set[str] = set()
    for at, limit in enumerate(rule.limit):
        here = (*key, "limit", at)
        check_limit(checker, limit, here)
        if limit.name in names:
            checker.error((*here, "name"), f"two limits are named '{limit.name}'. Give each its own name.")
        names.add(limit.name)
        if rule.benchmark is None and (limit.relative or limit.tracking_error is not None):
            checker.shape_error(here, f"'{limit.name}' is measured against a benchmark. Add `benchmark` to the step.")
    for kind in ("turnover", "tracking_error", "least_holding"):
        if sum(limit.kinds == [kind] for limit in rule.limit) > 1:
            checker.error((*key, "limit"), f"two limits have `{kind}`. Keep one.")


def _check_objective(checker: "Checker", rule: Optimise, key: KeyPath) -> None:
    here = (*key, "objective")
    checker.formula(rule.score, (*key, "score"), "number")
    if (rule.objective == "highest score") != (rule.score is not None):
        checker.shape_error(here, '`score` and objective = "highest score" go together. Give both, or neither.')
    if rule.objective == "highest score" and not rule.limits_tracking_error:
        checker.shape_error(here, "many sets of weights can have the highest score. Add a limit with `tracking_error`.")
    if rule.objective == "least tracking error" and rule.benchmark is None:
        checker.shape_error(here, "tracking error is measured against a benchmark. Add `benchmark` to the step.")
    if rule.objective == "nearest weights":
        checker.formula("weight", here, "number")  # which is an error before a step has set weights


def describe(words: "Wording", rule: Optimise) -> str:
    if rule.score is not None:
        text = f"find the weights with the highest average {words.formula(rule.score)}"
    elif rule.objective == "nearest weights":
        text = "find the weights nearest to those so far"
    else:
        text = f"find the weights with the {rule.objective}"
    if risk := rule.risk_model:
        text += f", under {describe_risk(words, risk)}"
    sentences = [text]
    if rule.benchmark:
        by = f", weighted by {words.formula(rule.benchmark.by)}" if rule.benchmark.by else ""
        sentences.append(f"The benchmark is {rule.benchmark.parent}{by}")
    if rule.define:
        sentences.append(f"First {define.describe(words, rule.define)}")
    sentences += (f"{limit.name}: {describe_limit(words, limit)}" for limit in rule.limit)
    return ".\n     ".join(sentences)


KIND = StepKind(
    Optimise,
    Role(sets_weights=True, has_limits=True, optimises=True),
    check,
    describe,
    about="The best weights by an objective, within limits.",
    defines=lambda rule: rule.define,
)
