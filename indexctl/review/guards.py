"""Guard rails: the signs that a review should be looked at before it is published."""

from indexctl.review.result import Review
from indexctl.words import percent


def breaches(review: Review) -> list[str]:
    guards, count, found = review.rules.spec.guards, len(review.rows), []
    if guards.max_turnover is not None and (review.turnover or 0) > guards.max_turnover:
        found.append(
            f"turnover is {percent(review.turnover or 0)}, above max_turnover of {percent(guards.max_turnover)}"
        )
    if guards.min_constituents is not None and count < guards.min_constituents:
        found.append(f"there are {count:,} constituents, below min_constituents of {guards.min_constituents:,}")
    if guards.max_constituents is not None and count > guards.max_constituents:
        found.append(f"there are {count:,} constituents, above max_constituents of {guards.max_constituents:,}")
    if guards.max_coverage_drop is not None and review.previous:
        for name, before in sorted(review.previous.review.coverage.items()):
            now = review.targets.coverage.get(name, before)
            if round(1 - now / max(before, 1), 12) > guards.max_coverage_drop and before:
                found.append(
                    f"{name} covers {now:,} securities, down from {before:,}, a drop beyond max_coverage_drop "
                    f"of {percent(guards.max_coverage_drop)}"
                )
    return found
