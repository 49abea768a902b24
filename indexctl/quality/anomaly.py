"""An anomaly: rows that are each valid alone, but are probably wrong together."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from datetime import date

from indexctl.words import listed

Columns = Collection[tuple[str, str]]  # each a table and a column

# How sure each kind is to be an error in the data, and so to move a weight.
CERTAINTY = {
    "change of unit": 1.0,
    "adjusted twice": 1.0,
    "missing split": 1.0,
    "action mismatch": 1.0,
    "absurd dividend": 1.0,
    "earnings": 0.5,
    "share count": 0.5,
    "price spike": 0.3,
    "missing closes": 0.1,
    "possible split": 0.1,
    "stale price": 0.1,
}


@dataclass(frozen=True)
class Anomaly:
    """`kind` is a key of CERTAINTY. `table`, `security` and `day` name the row to look at. Users see a finding."""

    kind: str
    table: str
    security: int
    day: date
    message: str


def one_of_a_kind(found: Iterable[Anomaly]) -> list[Anomaly]:
    """Each security's first anomaly of each kind, with the dates of the others."""
    alike: dict[tuple[int, str], list[Anomaly]] = {}
    for each in sorted(found, key=lambda each: each.day):
        alike.setdefault((each.security, each.kind), []).append(each)
    firsts = []
    for first, *later in alike.values():
        message = first.message
        if later:
            message += f" Also on {listed((each.day for each in later), 3)}."
        firsts.append(replace(first, message=message))
    return firsts
