"""The values that one review keeps for the next, which reads them with `previous(field)`."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from indexctl.market.arrays import Texts, Values, blank_like

_SAME_WITHIN = 1e-11  # relative; the last bits of arithmetic may vary between machines


class Remembered(NamedTuple):
    """One field's values over a review's universe, in order of id.

    A figure of the whole index is the same for every security, and also holds for those that are listed later.
    """

    ids: Texts
    values: Values
    is_of_index: bool

    def over(self, ids: Texts) -> Values:
        """The values for another universe: missing for a security that had none."""
        if self.is_of_index:
            return np.repeat(self.values[:1], len(ids))
        places = {security: place for place, security in enumerate(self.ids.tolist())}
        rows = [places.get(security, -1) for security in ids.tolist()]
        return np.append(self.values, blank_like(self.values, 1))[rows]

    def agrees_with(self, other: "Remembered") -> bool:
        if self.is_of_index != other.is_of_index or self.values.dtype != other.values.dtype:
            return False
        ids = self.ids[:1] if self.is_of_index else np.union1d(self.ids, other.ids)
        own, others = self.over(ids), other.over(ids)
        if own.dtype == float:
            return bool(np.allclose(own, others, rtol=_SAME_WITHIN, atol=_SAME_WITHIN, equal_nan=True))
        return bool(np.array_equal(own, others))


Memory = Mapping[str, Remembered]  # by field


def differing_fields(one: Memory, other: Memory) -> list[str]:
    """Of the fields that two reviews both remember, those with other values."""
    return [name for name in sorted(one.keys() & other.keys()) if not one[name].agrees_with(other[name])]


def spelled_out(memory: Memory) -> str:
    """All of a memory as text, for a fingerprint. Numbers are cut short of the digits that vary between machines."""
    parts = []
    for name, (ids, values, is_of_index) in sorted(memory.items()):
        cells = [f"{value:.9g}" for value in values.tolist()] if values.dtype == float else values.tolist()
        parts.append(repr((name, cells[:1]) if is_of_index else (name, ids.tolist(), cells)))
    return "".join(parts)
