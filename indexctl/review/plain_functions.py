"""The arithmetic of the formula functions that see only one security's own values."""

import operator
from collections.abc import Callable, Mapping
from functools import reduce

import numpy as np

from indexctl.market import measures
from indexctl.market.arrays import Mask, Texts, Values, is_missing
from indexctl.review.ranking import present, rounded


def _each_text(test: Callable[[str, str], bool], texts: Texts, parts: Texts) -> Mask:
    return np.array([bool(text and part) and test(text, part) for text, part in zip(texts, parts, strict=True)], bool)


def _first_of(*alternatives: Values) -> Values:
    return reduce(lambda found, other: np.where(is_missing(found), other, found), alternatives)


# Each takes an array for each argument. A number that is not finite becomes missing.
PER_SECURITY: Mapping[str, Callable[..., Values]] = {
    "abs": np.abs,
    "floor": lambda x: np.floor(rounded(x)),
    "ceil": lambda x: np.ceil(rounded(x)),
    "round": lambda x: np.sign(x) * np.floor(np.abs(rounded(x)) + 0.5),
    "sqrt": np.sqrt,
    "log": np.log,
    "exp": np.exp,
    "present": present,
    "least": lambda *xs: reduce(np.fmin, xs),
    "greatest": lambda *xs: reduce(np.fmax, xs),
    "mean_of": lambda *xs: measures.average(np.array(xs)),
    "first_of": _first_of,
    "contains": lambda text, part: _each_text(operator.contains, text, part),
    "starts_with": lambda text, part: _each_text(str.startswith, text, part),
}
