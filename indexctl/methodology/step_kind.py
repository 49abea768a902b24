"""What every kind of step states about itself."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

from pydantic import Field

from indexctl.methodology.keys import NamedFormula
from indexctl.methodology.source import KeyPath

if TYPE_CHECKING:
    from indexctl.methodology.checks import Checker
    from indexctl.methodology.describe import Wording

Rule = TypeVar("Rule")


class Role(NamedTuple):
    """What a kind of step does. The loader, the engine and the reports go by this, never by the kind's name."""

    screens: bool = False  # puts out those that fail a condition
    selects: bool = False  # puts securities in order, and chooses some
    holds_over: bool = False  # brings back earlier reviews' picks, so it comes before any weights
    sets_weights: bool = False  # from nothing; the committee's inclusions join before the first such step
    adjusts_weights: bool = False  # changes the weights so far, so it comes after a step that sets them
    has_limits: bool = False  # which the final weights are measured against, so it takes `final`
    optimises: bool = False  # chooses and weighs with a solver, whose last digits may vary between machines

    @property
    def only_narrows(self) -> bool:
        return (self.screens or self.selects) and not self.sets_weights


@dataclass(frozen=True)
class StepKind(Generic[Rule]):
    """One kind of step, as far as it can be known without data. `Rule` is the value of its key in a [[step]]."""

    model: Any  # the type of that value, for pydantic
    role: Role
    check: Callable[["Checker", Rule, KeyPath], None]  # compiles every formula in it, and reports each error
    describe: Callable[["Wording", Rule], str]  # for `indexctl show`
    about: str | None = None  # what editors show for the key
    min_length: int | None = None  # if the value is a list
    defines: Callable[[Rule], Mapping[str, NamedFormula]] = lambda rule: {}  # the names that later steps can use
    listed_at: int = 100  # its place among the kinds in messages and the JSON Schema; ties go by name

    @property
    def key(self) -> Any:
        return Field(default=None, description=self.about, min_length=self.min_length)
