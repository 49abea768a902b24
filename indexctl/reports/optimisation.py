"""What each `optimise` step of a review reached, in words for the terminal and the reports."""

from typing import NamedTuple

from indexctl.review.optimum import LimitResult, Optimum
from indexctl.review.record import Record
from indexctl.words import fixed_percent, listed, number

LIMIT_HEADER = ("Limit", "Binds", "Tightest", "Cost", "Relaxed")

_MEASURED = {
    "least variance": "volatility",
    "least tracking error": "tracking error",
    "nearest weights": "distance",
    "highest score": "score",
}
_POINT, _BASIS_POINTS = 0.01, 10_000


class LimitRow(NamedTuple):
    """One of the optimiser's limits, as the cells of its row in the report."""

    name: str
    binds: str
    tightest: str
    cost: str
    relaxed: str


class Optimisation(NamedTuple):
    """One step's section of a report. `note` says how to read the costs."""

    step: str
    figures: list[tuple[str, str]]
    limits: list[LimitRow]
    note: str


def optimisations(record: Record) -> list[Optimisation]:
    return [_section(step.name, step.optimum) for step in record.steps if step.optimum]


def _section(step: str, optimum: Optimum) -> Optimisation:
    risks = (
        ("Predicted volatility", optimum.volatility),
        ("Benchmark's volatility", optimum.benchmark_volatility),
        ("Predicted tracking error", optimum.tracking_error),
    )
    figures = [("Objective", optimum.objective)]
    figures += [(label, fixed_percent(risk)) for label, risk in risks if risk is not None]
    measured = _MEASURED[optimum.objective]
    if measured == "score":
        figures.append(("Average score", number(optimum.reached)))
    elif measured == "distance":
        figures.append(("Distance", fixed_percent(optimum.reached)))
    note = f"A cost is how much the {measured} would improve if that limit were looser. Limits that coincide share it."
    return Optimisation(step, figures, [_limit_row(limit, measured) for limit in optimum.limits], note)


def _limit_row(limit: LimitResult, measured: str) -> LimitRow:
    def shown(value: float) -> str:
        return fixed_percent(value, 3) if limit.unit == "percent" else number(value, 5)

    tightest = f"{limit.holder} {shown(limit.value)} ({limit.side} {shown(limit.bound)})".strip()
    if not limit.binds:
        return LimitRow(limit.name, "no", tightest, "–", limit.relaxed)
    loosened_by, step_name = (_POINT, "point") if limit.unit == "percent" else (1, "unit")
    gain = limit.cost * loosened_by
    cost = number(gain, 3) if measured == "score" else f"{number(gain * _BASIS_POINTS, 3)} bp"
    return LimitRow(limit.name, listed(limit.binds, 2) or "yes", tightest, f"{cost} a {step_name}", limit.relaxed)
