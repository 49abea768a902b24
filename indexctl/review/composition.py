"""What one review hands on, to the next review and to the calculation of levels."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from indexctl.market.arrays import Floats, Ints, Texts
from indexctl.methodology.schedule import ReviewDates
from indexctl.review.memory import Memory, spelled_out


@dataclass(frozen=True)
class Composition:
    """Arrays run over the constituents, in order of id."""

    dates: ReviewDates | None  # a bare list of weights has none
    ids: Texts
    tickers: Texts
    weight: Floats
    tranche: Ints
    index_shares: Floats | None = None  # none until the weighting date
    coverage: Mapping[str, int] = field(default_factory=dict)
    reserves: tuple[str, ...] = ()  # best first
    memory: Memory = field(default_factory=dict)  # over the review's whole universe

    @cached_property
    def fingerprint(self) -> str:
        """Of the members, weights, tranches and memory, so the same for an indicative review and its final one."""
        digest = hashlib.sha256("\0".join(self.ids.tolist()).encode())
        digest.update((self.weight * 1e12).round().astype("<i8").tobytes() + self.tranche.astype("<i8").tobytes())
        digest.update(spelled_out(self.memory).encode())
        return digest.hexdigest()
