"""What a review is given besides its rules and its snapshot."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from indexctl.market.arrays import Floats, Ints, Mask
from indexctl.market.named_series import DatedValues
from indexctl.market.overrides import Override
from indexctl.review.memory import Memory


@dataclass(frozen=True)
class ParentMembers:
    """A parent index over the universe. A weight is missing for a security that is no member."""

    member: Mask
    weight: Floats  # as its last review or list set it
    drifted_weight: Floats  # at the reference date's closes

    @property
    def latest_weight(self) -> Floats:
        """Drifted, unless it is a list that no rule asks to drift."""
        return self.weight if np.isnan(self.drifted_weight).all() else self.drifted_weight


@dataclass(frozen=True)
class Context:
    """What a review takes from outside its snapshot. Arrays run over the universe."""

    incumbent: Mask
    older_tranche: Ints  # the tranche, from 2 up, in which a security survives; else 0
    parents: Mapping[str, ParentMembers] = field(default_factory=dict)
    overrides: Sequence[Override] = ()
    levels: Mapping[str, DatedValues] = field(default_factory=dict)  # of the parents that a beta is measured against
    kind: str | None = None  # of review, where the methodology has kinds
    current_weight: Floats | None = None  # of the holdings at the reference date's close; none if nothing is held
    memory: Memory | None = None  # what the last review kept; none at a launch
    siblings: Mapping[str, Mask] = field(default_factory=dict)  # each one's members at its last review
    published: Mapping[str, float] = field(default_factory=dict)  # by id, the optimised weights that it had before
