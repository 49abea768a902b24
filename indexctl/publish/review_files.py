"""The files of one review."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from indexctl.market.arrays import Same
from indexctl.methodology.edits import stated_rules
from indexctl.publish.encoding import FORMAT_VERSION, Csv, Parquet, column, digest, digests, encode, fixed, to_json
from indexctl.publish.memory_file import MEMORY, memory_table
from indexctl.review.ranking import rounded
from indexctl.review.record import OUTCOME_NAMES, Outcome, steps_to_json
from indexctl.review.result import Review
from indexctl.version import __version__

MANIFEST = "manifest.json"
DATA_FILES = ("constituents.csv", "weights.csv", "weights.parquet", "changes.csv", "decisions.parquet")
REPORTS = ("report.html", "report.md")
WORKBOOK, RULES = "review.xlsx", "rules.json"

_OUTCOMES = pl.Series([None, *OUTCOME_NAMES[1:]], dtype=pl.String)


class LaidOut(NamedTuple):
    """A review's files, with the encoding of its tables left to do. Polars does that off the interpreter."""

    tables: dict[str, Csv | Parquet]
    ready: dict[str, bytes]
    manifest: dict[str, Any]


def weights_frame(review: Review) -> pl.DataFrame:
    held = review.composition
    arrays = {"id": held.ids, "ticker": held.tickers, "weight": held.weight, "index_shares": review.index_shares}
    arrays |= {"close": review.close, "currency": review.currency}
    return pl.DataFrame([column(name, values[review.by_weight]) for name, values in arrays.items()])


def constituents_frame(review: Review) -> pl.DataFrame:
    record, order = review.targets.record.columns, review.by_weight
    rows = review.rows[order]
    arrays = {name: record[name][rows] for name in ("id", "ticker", "name")}
    arrays |= {"sector": review.sector[order], "country": review.country[order]}
    arrays["status"] = np.array(["kept", "added"], object)[np.array(review.is_added, int)[order]]
    for name, values in record.items():
        if name not in (*arrays, "selected", "weight") and name not in review.targets.record.step_columns:
            arrays[name] = rounded(values[rows]) if values.dtype == float else values[rows]
    return pl.DataFrame([column(name, values) for name, values in arrays.items()])


def changes_frame(review: Review) -> pl.DataFrame:
    held, old = review.composition, review.old_weight[review.rows]
    moved = ~np.array(review.is_added) & (np.abs(held.weight - old) >= 1e-12)
    kept = review.by_weight[moved[review.by_weight]]
    listed = [*review.added, *review.removed]
    return pl.DataFrame(
        [
            column("id", [change.id for change in listed] + held.ids[kept].tolist()),
            column("ticker", [change.ticker for change in listed] + held.tickers[kept].tolist()),
            column("change", [change.change for change in listed] + ["reweighted"] * len(kept)),
            column("old_weight", np.append([change.old_weight for change in listed], old[kept])),
            column("new_weight", np.append([change.new_weight for change in listed], held.weight[kept])),
            column("reason", [change.reason for change in listed] + ["kept, and set to its target weight"] * len(kept)),
        ]
    )


def decisions_frame(review: Review) -> pl.DataFrame:
    record, deciding = review.targets.record, review.deciding_steps
    own = {step.column(): record.outcomes(step) for step in record.steps}
    outcome = np.array(list(own.values()))[deciding, np.arange(len(deciding))]
    columns = {
        name: (_OUTCOMES[values] if name in own else _shared_column(Same(values))).alias(name)
        for name, values in record.columns.items()
    }
    leading = [columns.pop(name) for name in ("id", "ticker", "name", "selected", "weight")]
    leading.append(pl.Series("step", [step.name for step in record.steps])[deciding])
    leading.append(_OUTCOMES[np.maximum(outcome, Outcome.PASSED)].alias("outcome"))
    return pl.DataFrame([*leading, *columns.values()])


@lru_cache(maxsize=256)
def _shared_column(array: Same) -> pl.Series:
    """Text is slow to convert."""
    return column("", array.values)


def weights_csv(weights: pl.DataFrame) -> Csv:
    columns = [pl.Series(each.name, fixed(each.to_list())) if each.name == "weight" else each for each in weights]
    return Csv(pl.DataFrame(columns), ["weight"])


def manifest(review: Review) -> dict[str, Any]:
    """All of a manifest but the notes and the files' hashes."""
    dates, previous = review.dates, review.previous.review if review.previous else None
    inputs = dict(sorted(review.targets.fingerprints.items()))
    optima = [{"step": step.name, **asdict(step.optimum)} for step in review.targets.record.steps if step.optimum]
    return {
        "format_version": FORMAT_VERSION,
        "index": review.index,
        "name": review.rules.spec.name,
        "status": review.status,
        "reference_date": str(dates.reference),
        "weighting_date": str(dates.weighting),
        "effective_date": str(dates.effective),
        "announcement_date": dates.announcement and str(dates.announcement),
        "special": dates.special,
        **({"kind": dates.kind} if dates.kind else {}),
        "launch": previous is None,
        "previous_review": previous.dates.folder if previous and previous.dates else None,
        "currency": review.rules.spec.currency,
        "fictional_data": review.fictional,
        "tool_version": __version__,
        "constituents": len(review.rows),
        "added": sum(review.is_added),
        "removed": len(review.removed),
        "turnover": review.turnover,
        "fingerprints": {
            "methodology": review.rules.fingerprint,
            "data": digest(repr(inputs).encode()),
            "previous": previous.fingerprint if previous else None,
            "parents": dict(review.parents),
            "inputs": inputs,
        },
        "coverage": dict(sorted(review.targets.coverage.items())),
        "proxies": review.rules.proxies,
        "overrides": [{**asdict(override), "date": str(override.date)} for override in review.overrides],
        "warnings": review.warnings,
        **({"optimisations": optima} if optima else {}),
        **({"reserves": list(review.composition.reserves)} if review.rules.spec.maintenance.reserves else {}),
    }


def review_files(review: Review, names: Collection[str], notes: Mapping[str, Any] | None = None) -> dict[str, bytes]:
    """The named files and a manifest. `notes` tell of guard rails, acceptance and restatement."""
    return encode_reviews([lay_out(review, names, notes)])[0]


def encode_reviews(reviews: Sequence[LaidOut]) -> list[dict[str, bytes]]:
    encoded = encode({f"{at}/{name}": table for at, each in enumerate(reviews) for name, table in each.tables.items()})
    found = ({name: encoded[f"{at}/{name}"] for name in each.tables} | each.ready for at, each in enumerate(reviews))
    return [
        {**files, MANIFEST: to_json(each.manifest | {"files": digests(files)})}
        for each, files in zip(reviews, found, strict=True)
    ]


def lay_out(review: Review, names: Collection[str], notes: Mapping[str, Any] | None = None) -> LaidOut:
    weights, record, notes = weights_frame(review), review.targets.record, notes or {}
    constituents, changes = constituents_frame(review), changes_frame(review)
    described = {"currency": record.currency, "steps": steps_to_json(record.steps)}
    tables: dict[str, Csv | Parquet] = {
        "constituents.csv": Csv(constituents),
        "weights.csv": weights_csv(weights),
        "weights.parquet": Parquet(weights),
        "changes.csv": Csv(changes, decimals=12),
        "decisions.parquet": Parquet(decisions_frame(review), described),
    }
    tables = {name: tables[name] for name in tables if name in names}
    if review.composition.memory and "decisions.parquet" in names:
        tables[MEMORY] = memory_table(review.composition.memory)
    ready: dict[str, bytes] = {}
    if any(name in names for name in REPORTS):
        from indexctl.reports.review_report import render_reports

        ready |= {name: page for name, page in render_reports(review, notes).items() if name in names}
    if RULES in names:
        ready[RULES] = to_json({"format_version": FORMAT_VERSION, "rules": stated_rules(review.rules)})
    if WORKBOOK in names:
        from indexctl.reports.workbook import workbook

        ready[WORKBOOK] = workbook(review, weights, constituents, changes)
    return LaidOut(tables, ready, {**manifest(review), **notes})
