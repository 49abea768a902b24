"""The few operations on sparse matrices that a programme needs. Importing scipy for them takes longer than solving."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from indexctl.market.arrays import Floats, Ints


class Compressed(NamedTuple):
    """A matrix compressed by column. Clarabel reads these attributes, which are named as on scipy's `csc_array`."""

    data: list[float]
    indices: list[int]
    indptr: list[int]
    shape: tuple[int, int]
    has_canonical_format: bool = True  # each column's rows ascend, and none stands twice


@dataclass(frozen=True)
class Sparse:
    """A matrix as a list of entries, at most one for each place. Its width is open, so variables can be added later."""

    height: int
    rows: Ints
    columns: Ints
    values: Floats

    @classmethod
    def of(cls, dense: Floats) -> Self:
        rows, columns = np.nonzero(dense)
        return cls(len(dense), rows, columns, dense[rows, columns])

    @classmethod
    def zeros(cls, height: int) -> Self:
        return cls.of(np.zeros((height, 0)))

    @classmethod
    def diagonal(cls, values: Floats) -> Self:
        places = np.flatnonzero(values)
        return cls(len(values), places, places, values[places])

    @classmethod
    def picking(cls, columns: Ints) -> Self:
        """A row for each of these variables, which reads that variable."""
        return cls(len(columns), np.arange(len(columns)), columns, np.ones(len(columns)))

    @classmethod
    def stacked(cls, matrices: Sequence["Sparse"]) -> Self:
        """The matrices, one below another."""
        height, rows = 0, []
        for matrix in matrices:
            rows.append(matrix.rows + height)
            height += matrix.height
        columns = np.concatenate([matrix.columns for matrix in matrices])
        return cls(height, np.concatenate(rows), columns, np.concatenate([matrix.values for matrix in matrices]))

    def __neg__(self) -> Self:
        return replace(self, values=-self.values)

    def scaled(self, factor: float) -> Self:
        return replace(self, values=self.values * factor)

    def plus(self, other: "Sparse") -> "Sparse":
        """The sum with a matrix of the same height, whose entries lie in other columns."""
        return Sparse(
            self.height,
            np.concatenate([self.rows, other.rows]),
            np.concatenate([self.columns, other.columns]),
            np.concatenate([self.values, other.values]),
        )

    def take_rows(self, rows: Ints) -> "Sparse":
        """These rows, of which none is named twice."""
        moved = _places(rows, self.height)[self.rows]
        kept = moved >= 0
        return Sparse(len(rows), moved[kept], self.columns[kept], self.values[kept])

    def times(self, vector: Floats) -> Floats:
        """The product with a vector. Each row is summed from left to right, however its entries are listed."""
        order = np.argsort(self.columns, kind="stable")
        product = np.zeros(self.height)
        np.add.at(product, self.rows[order], (self.values * vector[self.columns])[order])
        return product

    def compressed(self, columns: Ints, width: int) -> Compressed:
        """Some of its `width` columns, in the form that the solver takes."""
        moved = _places(columns, width)[self.columns]
        kept = np.flatnonzero(moved >= 0)
        kept = kept[np.argsort(moved[kept] * self.height + self.rows[kept])]
        starts = np.searchsorted(moved[kept], np.arange(len(columns) + 1))
        shape = (self.height, len(columns))
        return Compressed(self.values[kept].tolist(), self.rows[kept].tolist(), starts.tolist(), shape)


def _places(chosen: Ints, count: int) -> Ints:
    """For each number below `count`, its place among the chosen ones, or -1."""
    places = np.full(count, -1)
    places[chosen] = np.arange(len(chosen))
    return places
