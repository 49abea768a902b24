"""What every kind of step brings to a review."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from indexctl.market.arrays import Floats
from indexctl.review.decision import Decision
from indexctl.review.record import Record, StepLog
from indexctl.review.state import ReviewState

Rule = TypeVar("Rule")


@dataclass(frozen=True)
class Effect(Generic[Rule]):
    """What a kind of step does, and how that is explained afterwards from the record alone.

    Published records are explained by later releases too, so `explain` must cope without any column added since.
    """

    apply: Callable[[ReviewState, Rule], None]  # ends with `state.finish`
    explain: Callable[[Decision], list[str]]  # the clauses of one security's line
    columns: tuple[str, ...] = ()  # what it records with `state.put`
    # How far each security was from passing, as a share of what it needed; for a report's near misses.
    gaps: Callable[[Record, StepLog], Floats] | None = None
