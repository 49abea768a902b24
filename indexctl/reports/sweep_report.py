"""The comparison of a sweep's variants, as CSV and as a report."""

import json
from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any

import polars as pl

from indexctl.methodology.rules import Methodology
from indexctl.reports.pages import render
from indexctl.words import fixed_percent

FIGURES = {
    "total_return": "Return",
    "annualised_return": "A year",
    "volatility": "Volatility",
    "max_drawdown": "Drawdown",
    "turnover": "Turnover",
    "constituents": "Count",
    "effective_count": "Effective count",
    "largest_weight": "Largest",
    "top_10_weight": "Top 10",
    "overlap": "Overlap",
}
_CHARTS = (
    ("Return against volatility", "volatility", "total_return"),
    ("Return against turnover", "turnover", "total_return"),
    ("Concentration against overlap with the base", "overlap", "top_10_weight"),
)
_MOST_SHOWN = 5000


def shown_figures(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    return [name for name in FIGURES if any(row[name] is not None for row in rows)]


def figure_text(name: str, value: float | None) -> str:
    if value is None:
        return "–"
    return f"{value:,.1f}".removesuffix(".0") if name in ("constituents", "effective_count") else fixed_percent(value)


def sweep_comparison(
    base: Methodology, rows: Sequence[Mapping[str, Any]], first: date | None, last: date, fictional: bool
) -> tuple[pl.DataFrame, bytes]:
    """The table of every variant's figures, and the report."""
    from indexctl.reports.charts import scatter

    defaults = base.on(last).spec.parameters
    varied = {
        name: [row["parameters"].get(name, defaults[name]) for row in rows]
        for name in defaults
        if any(name in row["parameters"] for row in rows)
    }
    columns = [pl.Series("variant", [row["variant"] for row in rows])]
    for name, values in varied.items():
        numeric = all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)
        cells = values if numeric else [v if isinstance(v, str) else json.dumps(v) for v in values]
        columns.append(
            pl.Series(f"set_{name}" if name in (*FIGURES, "variant", "error") else name, cells, strict=False)
        )
    columns += [pl.Series(name, [row[name] for row in rows], pl.Float64) for name in FIGURES]
    columns.append(pl.Series("error", [row["error"] for row in rows], pl.String))

    shown, charts = shown_figures(rows), []
    for title, x, y in _CHARTS:
        points = [(row["variant"], row[x], row[y]) for row in rows[:_MOST_SHOWN] if None not in (row[x], row[y])]
        if points:
            charts.append(scatter(title, points, FIGURES[x], FIGURES[y]))
    page = render(
        "sweep.html",
        name=base.latest.spec.name,
        period=f"Backtests from {first} to {last}" if first else f"The review as of {last}",
        total=len(rows),
        base={name: values[0] for name, values in varied.items()},
        fictional=fictional,
        proxies=base.latest.proxies,
        charts=charts,
        header=[FIGURES[name] for name in shown],
        rows=[(row["variant"], [figure_text(name, row[name]) for name in shown]) for row in rows[:_MOST_SHOWN]],
        failures=[row for row in rows if row["error"]],
    )
    return pl.DataFrame(columns), page
