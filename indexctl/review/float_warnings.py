"""Warnings about float shares and share classes."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from indexctl.market.schema import FLOAT_COLUMNS
from indexctl.methodology.nodes import FLOAT_MARKET_CAP, FLOAT_SHARES, Column
from indexctl.review.state import ReviewState


def float_warnings(state: ReviewState) -> list[str]:
    warnings = list(_outdated_class_shares(state))
    if state.rules.reads & {FLOAT_SHARES, FLOAT_MARKET_CAP}:
        warnings += [*_columns_elsewhere(state), *_classes_without_counts(state)]
    return warnings


def _outdated_class_shares(state: ReviewState) -> Iterator[str]:
    """The column reads as stated, as any of the user's does, though `shares_outstanding` beside it follows splits."""
    snapshot, column = state.snapshot, Column("shares", "class_shares")
    is_number = snapshot.market.folder.catalog.get("shares", {}).get(column.name) == "number"
    if not is_number or "shares.class_shares" not in state.inputs.coverage:
        return
    has_split = snapshot.splits_after(snapshot.row_days("shares")) != 1
    outdated = state.in_play & has_split & ~np.isnan(snapshot.column(*column))
    if outdated.any():
        yield (
            f"The class_shares of {state.named(outdated)} date from before a split, and are read as stated. "
            "Add newer rows to `shares`, or use float_shares, which follow splits."
        )


def _columns_elsewhere(state: ReviewState) -> Iterator[str]:
    catalog = state.snapshot.market.folder.catalog
    for table in sorted(catalog):
        for column in FLOAT_COLUMNS:
            if column in catalog[table] and column not in catalog.get("shares", {}):
                yield f"Float shares leave out the column '{column}' of `{table}`. To use it, move it to `shares`."


def _classes_without_counts(state: ReviewState) -> Iterator[str]:
    snapshot, rules = state.snapshot, state.rules
    weighs_by_float = any(
        step.verb == "weigh"
        and step.rule.by in rules.formulas
        and FLOAT_MARKET_CAP in rules.formula(step.rule.by).reads
        for step in rules.spec.step
    )
    if not weighs_by_float:
        return
    issuers = snapshot.column("securities", "issuer")
    classes = Counter(issuers[state.in_play].tolist())
    has_sibling = np.array([classes[issuer] > 1 for issuer in issuers.tolist()], bool)
    whole = state.in_play & has_sibling & np.isnan(snapshot.share_rows.class_shares)
    if whole.any():
        yield (
            f"{state.named(whole)} are classes of companies that are held more than once, and have no class_shares, "
            "so each is weighted by the whole company's shares. Add class_shares to `shares`."
        )
