"""A company's share counts, each dated by its filing: a count may already reflect a split after its period."""

from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any

from indexctl.ingest.sec.facts import Fact, Unusable, by_filing_day
from indexctl.ingest.sec.rules import rules

_STALE_DAYS = 400  # a little over the time between two annual reports
_SLIP = 100  # slips are by a thousand or a million times


def share_counts(company: Mapping[str, Any]) -> list[dict[str, object]]:
    """A row for each day on which the company filed a count that can be believed."""
    reported = [tag for tags in (*rules().balances.values(), rules().flows["net_income"]) for tag in tags]
    filings = by_filing_day(company, [*rules().share_counts, *rules().share_checks, *reported])
    counts: dict[date, float] = {}
    previous = None
    for filed, facts in filings.items():
        shares = [fact for fact in facts if fact.unit == "shares" and fact.form not in rules().receipt_forms]
        if (count := _count(shares, filed, previous)) is not None:
            counts[filed] = previous = count
    if not counts:
        if any(fact.form in rules().receipt_forms for facts in filings.values() for fact in facts):
            raise Unusable("whose counts are of ordinary shares, where the listing may be a receipt for several")
        raise Unusable("without a count of the whole company's shares")
    # A stored count holds until the next, so the last of these would be used for ever.
    if (max(filings) - max(counts)).days > _STALE_DAYS:
        raise Unusable("whose reports have stopped giving a count of the whole company's shares")
    return [{"date": filed, "shares_outstanding": count} for filed, count in counts.items()]


def _count(facts: Sequence[Fact], filed: date, previous: float | None) -> float | None:
    """The first tag's count that is near the previous one, or near another count of the same report."""
    stated = {tag: _latest(facts, tag, filed) for tag in (*rules().share_counts, *rules().share_checks)}
    for tag in rules().share_counts:
        if len(stated[tag]) != 1:  # several values are those of several classes
            continue
        (count,) = stated[tag]
        others = [value for other, values in stated.items() if other != tag for value in values]
        if previous is not None:
            others.append(previous)
        if not others or any(1 / _SLIP < count / other < _SLIP for other in others):
            return count
    return None


def _latest(facts: Sequence[Fact], tag: str, filed: date) -> set[float]:
    """A tag's values above zero for the latest day that it describes, if that is recent."""
    recent = [fact for fact in facts if fact.tag == tag and (filed - fact.end).days <= _STALE_DAYS]
    if not recent:
        return set()
    last = max((fact.end, fact.accession) for fact in recent)
    return {fact.value for fact in recent if (fact.end, fact.accession) == last and fact.value > 0}
