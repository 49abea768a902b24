"""An index's state as a file, state/<date>.json. Numbers keep every digit, so going on from one changes no result."""

import json
import math
from collections.abc import Callable
from datetime import date
from typing import Any

import numpy as np

from indexctl.calculation.state import Departure, Holdings, IndexState, Levels, WaitingReview
from indexctl.market.arrays import day_number, to_date
from indexctl.publish.compare import Difference
from indexctl.publish.encoding import FORMAT_VERSION, digest
from indexctl.review.composition import Composition

STATE = "state"
ADOPTED = "adopted"  # the folder of an adoption, and the name by which a state refers to it


def state_name(day: date | str) -> str:
    return f"{STATE}/{day}.json"


def encode_state(state: IndexState, basis: str) -> bytes:
    """`basis` stands for the reviews and decisions that the state follows from, so that a change in them shows."""
    assert state.holdings and state.review and state.levels
    described = {
        "date": str(state.day),
        "levels": state.levels._asdict(),
        "divisor": state.divisor,
        "review": _name_of(state.review),
        "holdings": _encode_holdings(state.holdings, state.day),
        "waiting": [
            {
                "review": _name_of(review.composition),
                "one_each": review.one_each,
                "holdings": _encode_holdings(review.holdings, state.day),
            }
            for review in state.waiting
        ],
    }
    body = _compact(described)
    head = _compact({"format_version": FORMAT_VERSION, "basis": basis, "sha256": digest(body)})
    return head[:-1] + b',"state":' + body + b"}\n"


def checked_state(content: bytes) -> dict[str, Any]:
    """A state file's contents. Raises ValueError if they are not what was written."""
    described: dict[str, Any] = json.loads(content)
    body = content.rstrip()[content.index(b'"state":') + len(b'"state":') : -1]
    if described["format_version"] <= FORMAT_VERSION and described["sha256"] != digest(body):
        raise ValueError("it has been edited")
    return described


def decode_state(described: dict[str, Any], review_named: Callable[[str], Composition]) -> IndexState:
    day = date.fromisoformat(described["date"])
    waiting = (
        WaitingReview(review_named(each["review"]), _decode_holdings(each["holdings"], day), each["one_each"])
        for each in described["waiting"]
    )
    return IndexState(
        day=day,
        holdings=_decode_holdings(described["holdings"], day),
        review=review_named(described["review"]),
        waiting=tuple(waiting),
        levels=Levels(**described["levels"]),
        divisor=described["divisor"],
    )


def compare_states(stored: bytes, fresh: bytes, tolerance: float) -> list[Difference]:
    """The first figure in which two state files differ beyond a relative tolerance."""
    try:
        place = _first_difference(checked_state(stored)["state"], json.loads(fresh)["state"], tolerance)
    except (ValueError, KeyError, TypeError):
        return [Difference("file", STATE, "damaged, or edited since it was published")]
    return [] if place is None else [Difference("file", STATE, f"it has another{place}")]


def _first_difference(old: Any, new: Any, tolerance: float) -> str | None:
    if isinstance(old, dict) and isinstance(new, dict) and old.keys() == new.keys():
        pairs = [(f" {key}", old[key], new[key]) for key in old]
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        pairs = [("", one, other) for one, other in zip(old, new, strict=True) if one != other]
    elif isinstance(old, float) and isinstance(new, float):
        return None if math.isclose(old, new, rel_tol=tolerance) else ""
    else:
        return None if old == new else ""
    for name, one, other in pairs:
        if (inside := _first_difference(one, other, tolerance)) is not None:
            return name + inside
    return None


def _compact(described: dict[str, Any]) -> bytes:
    return json.dumps(described, separators=(",", ":"), allow_nan=False).encode()


def _name_of(review: Composition) -> str:
    return review.dates.folder if review.dates else ADOPTED


def _encode_holdings(holdings: Holdings, day: date) -> dict[str, Any]:
    carried = np.flatnonzero((holdings.close_day < day_number(day)) & holdings.is_held)
    described: dict[str, Any] = {
        "id": holdings.ids.tolist(),
        "index_shares": holdings.shares.tolist(),
        # The price of one that has left counts for nothing, and depends on which closes are at hand.
        "close": np.where(holdings.is_held, holdings.price, 1.0).tolist(),
        "fx": np.where(holdings.is_held, holdings.fx, 1.0).tolist(),
        "carried_from": {holdings.ids[at]: str(to_date(holdings.close_day[at])) for at in carried},
        "left": {security: [why.cause, str(why.day)] for security, why in sorted(holdings.departures.items())},
    }
    if holdings.float_shares is not None:
        is_known = holdings.is_held & ~np.isnan(holdings.float_shares)
        described["float_shares"] = np.where(is_known, holdings.float_shares, 0.0).tolist()
    return described


def _decode_holdings(described: dict[str, Any], day: date) -> Holdings:
    ids = np.array(described["id"], object)
    close_day = np.full(len(ids), day_number(day))
    for security, since in described["carried_from"].items():
        close_day[ids == security] = day_number(date.fromisoformat(since))
    shares, price, fx = (np.array(described[name], float) for name in ("index_shares", "close", "fx"))
    left = {security: Departure(cause, date.fromisoformat(on)) for security, (cause, on) in described["left"].items()}
    float_shares = None
    if "float_shares" in described:
        float_shares = np.array([count or np.nan for count in described["float_shares"]])
    return Holdings(ids, shares, price, fx, close_day, left, float_shares)
