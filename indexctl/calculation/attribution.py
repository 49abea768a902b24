"""An index's return by sector and, against another index, its allocation and selection."""

from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl

from indexctl.calculation.contributions import Breakdown
from indexctl.market.arrays import Floats


def by_sector(own: Breakdown, other: Breakdown | None = None) -> pl.DataFrame:
    """A row for each sector that either index held, the largest contribution first."""
    names = list(dict.fromkeys([*own.sectors, *(other.sectors if other else ())]))
    columns = _sector_figures(_aligned(own, own.days, names))
    is_held = columns["average_weight"] > 0
    if other:
        theirs = _sector_figures(_aligned(other, other.days, names))
        columns |= {f"against_{name}": figures for name, figures in theirs.items()}
        is_held |= theirs["average_weight"] > 0
        start = max(own.days[0], other.days[0])
        days = [start, *sorted({*own.days[1:], *other.days[1:]})]
        columns |= _effects(_aligned(own, days, names), _aligned(other, days, names))
    frame = pl.DataFrame({"sector": names, **columns}, nan_to_null=True)
    return frame.filter(is_held).sort("contribution", "sector", descending=[True, False])


def _aligned(side: Breakdown, days: list[date], sectors: list[str]) -> Breakdown:
    """The same over more days and sectors. While its market is shut, an index keeps its weights and gains nothing."""
    own_days, all_days = (np.array(each, "datetime64[D]") for each in (side.days, days))
    next_row = np.minimum(own_days[1:].searchsorted(all_days[1:]), len(side.weights) - 1)
    is_open = np.isin(all_days[1:], own_days[1:])
    columns = [sectors.index(name) for name in side.sectors]
    weights, parts = np.zeros((2, len(days) - 1, len(sectors)))
    weights[:, columns] = side.weights[next_row]
    parts[:, columns] = side.parts[next_row] * is_open[:, None]
    levels = side.levels[np.append(0, is_open.cumsum())]
    return replace(side, days=days, levels=levels, sectors=sectors, weights=weights, parts=parts)


def _daily_returns(side: Breakdown, where_unheld: Floats | float) -> Floats:
    is_held = side.weights > 0
    return np.where(is_held, side.parts / np.where(is_held, side.weights, 1), where_unheld)


def _sector_figures(side: Breakdown) -> dict[str, Floats]:
    weight, growth = side.weights.mean(axis=0), side.levels[:-1] / side.levels[0]
    return {
        "average_weight": weight,
        "return": np.where(weight > 0, (1 + _daily_returns(side, 0.0)).prod(axis=0) - 1, np.nan),
        "contribution": (side.parts * growth[:, None]).sum(axis=0),
    }


def _effects(own: Breakdown, other: Breakdown) -> dict[str, Floats]:
    """Brinson-Fachler effects for each day, linked by Frongello's method.

    With w and r a sector's weight and return in the index, W and R those in the other, and B the other's whole return,
    allocation is (w - W)(R - B) and selection is w(r - R). R is r in a sector that the other does not hold. A day's
    effects are scaled by the index's growth before that day and the other's after it, so that over the period they sum
    to the difference of the two returns.
    """
    own_return = _daily_returns(own, 0.0)
    other_return = _daily_returns(other, own_return)
    allocation = (own.weights - other.weights) * (other_return - other.parts.sum(axis=1, keepdims=True))
    selection = own.weights * (own_return - other_return)
    link = (own.levels[:-1] / own.levels[0] * other.levels[-1] / other.levels[1:])[:, None]
    return {"allocation": (allocation * link).sum(axis=0), "selection": (selection * link).sum(axis=0)}
