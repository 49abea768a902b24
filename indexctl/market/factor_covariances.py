"""A user's table of factor covariances: a whole matrix for each date, with a row for each pair of factors."""

from datetime import date
from typing import NamedTuple

import numpy as np
import polars as pl

from indexctl.errors import DataError
from indexctl.market.arrays import Floats
from indexctl.market.linear_algebra import one_thread
from indexctl.market.market import Market
from indexctl.market.schema import COVARIANCES_TABLE, table_schema
from indexctl.market.tables import checked_rows
from indexctl.words import listed

_ROUNDING = 1e-6  # in correlations: what writing a sound matrix with fewer digits can do to it


class FactorCovariances(NamedTuple):
    """A symmetric, positive semi-definite matrix, with its factors in order of name."""

    day: date
    factors: list[str]
    matrix: Floats

    def root(self) -> Floats:
        """A matrix R for which R @ R.T is this one. Unlike a Cholesky factor, it exists if factors are redundant."""
        scale = _scale(self.matrix)
        with one_thread():
            variances, directions = np.linalg.eigh(self.matrix / np.outer(scale, scale))
        root: Floats = (scale[:, None] * directions)[:, variances > 0] * np.sqrt(variances[variances > 0])
        return root


def covariances_on(market: Market, table: str, day: date) -> FactorCovariances:
    """The latest matrix that is dated on or before a day."""
    folder = market.folder
    if table not in folder.tables or table_schema(table, folder.columns(table)) is not COVARIANCES_TABLE:
        raise DataError(
            f"{folder.location} has no table '{table}' with the columns {listed(COVARIANCES_TABLE.columns)}, and no "
            f"id. Add it with: indexctl import FILE --table {table} --data {folder.location}"
        )
    known = folder.scan(table, list(COVARIANCES_TABLE.columns), None, day)
    latest = folder.collect(table, known.filter((pl.col("date") == pl.col("date").max()) | pl.col("date").is_null()))
    if latest.is_empty():
        raise DataError(f"{folder.where(table)} has no covariances dated on or before {day}. Add that day's matrix.")
    rows = checked_rows(folder, table, latest).frame
    try:
        return as_matrix(rows)
    except DataError as error:
        raise DataError(f"{folder.where(table)}: {error}") from None


def as_matrix(rows: pl.DataFrame) -> FactorCovariances:
    """One date's rows as a matrix. Each pair may stand in either order, or in both."""
    day = rows["date"][0]
    factors = sorted({*rows["factor"], *rows["other_factor"]})
    one, other = (rows[name].cast(pl.Enum(factors)).to_physical().to_numpy() for name in ("factor", "other_factor"))
    stated = np.full((len(factors), len(factors)), np.nan)
    stated[one, other] = rows["covariance"].to_numpy()
    matrix = np.where(np.isnan(stated), stated.T, stated)
    for row, column in np.argwhere(~np.isfinite(matrix))[:1]:
        raise DataError(
            f"the matrix of {day} has no finite covariance of {factors[row]} with {factors[column]}. "
            "Give every pair, with 0 for factors that are unrelated."
        )
    scale = _scale(matrix)
    correlations = matrix / np.outer(scale, scale)
    for row, column in np.argwhere(np.abs(correlations - correlations.T) > _ROUNDING)[:1]:
        raise DataError(
            f"the matrix of {day} is not symmetric: {factors[row]} with {factors[column]} is {matrix[row, column]}, "
            f"but the other way round it is {matrix[column, row]}. Correct one, or give each pair once."
        )
    _require_semi_definite((correlations + correlations.T) / 2, factors, day)
    return FactorCovariances(day, factors, (matrix + matrix.T) / 2)


def _scale(matrix: Floats) -> Floats:
    """Each factor's volatility, or 1 if it has none."""
    volatilities = np.sqrt(np.abs(np.diag(matrix)))
    return np.where(volatilities > 0, volatilities, 1)


def _require_semi_definite(correlations: Floats, factors: list[str], day: date) -> None:
    with one_thread():
        variances, directions = np.linalg.eigh(correlations)
    if variances[0] >= -_ROUNDING * len(factors):
        return
    parts = np.abs(directions[:, 0])
    involved = [factor for factor, part in zip(factors, parts, strict=True) if part >= parts.max() / 2]
    raise DataError(
        f"the matrix of {day} is not positive semi-definite: it gives a negative variance to a portfolio mostly of "
        f"{listed(involved, 5)}. Correct their covariances, or export the matrix with more digits."
    )


def unsound_matrices(rows: pl.DataFrame) -> list[str]:
    """What is wrong with each date's matrix, oldest first."""
    problems = []
    for of_one_date in rows.sort("date").partition_by("date"):
        try:
            as_matrix(of_one_date)
        except DataError as error:
            problems.append(str(error))
    return problems
