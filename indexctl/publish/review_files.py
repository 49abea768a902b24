"""The files of one review."""

import re
from collections.abc import Collection, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import polars as pl

from indexctl.publish.encoding import FORMAT_VERSION, column, digest, digests, fixed, to_csv, to_json, to_parquet
from indexctl.review.ranking import rounded
from indexctl.review.record import OUTCOME_NAMES, Outcome, steps_to_json
from indexctl.review.result import Review
from indexctl.version import __version__

MANIFEST = "manifest.json"
DATA_FILES = ("constituents.csv", "weights.csv", "weights.parquet", "changes.csv", "decisions.parquet")
REPORTS = ("report.html", "report.md")
WORKBOOK = "review.xlsx"

_STEP_COLUMN = re.compile(r"step\d+(_(?!saw_).*)?")
_OUTCOMES = pl.Series([None, *OUTCOME_NAMES[1:]], dtype=pl.String)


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
    arrays["status"] = np.where(review.is_added, "added", "kept").astype(object)[order]
    for name, values in record.items():
        if name not in (*arrays, "selected", "weight") and not _STEP_COLUMN.fullmatch(name):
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
        **{name: column(name, record.columns[name]) for name in ("id", "ticker", "name", "selected", "weight")},
        "step": pl.Series("step", [step.name for step in record.steps]).gather(deciding),
        "outcome": _OUTCOMES.gather(np.maximum(outcome, Outcome.PASSED)).alias("outcome"),
    }
    for name, values in record.columns.items():
        if name not in columns:
            columns[name] = _OUTCOMES.gather(values).alias(name) if name in own else column(name, values)
    return pl.DataFrame(list(columns.values()))


def weights_csv(weights: pl.DataFrame, *names: str) -> bytes:
    return to_csv(weights.with_columns(pl.Series(name, fixed(weights[name].to_list())) for name in names), names)


def manifest(review: Review, files: Mapping[str, bytes], notes: Mapping[str, Any]) -> dict[str, Any]:
    dates, previous = review.dates, review.previous.review if review.previous else None
    inputs = dict(sorted(review.targets.fingerprints.items()))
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
        **notes,
        "files": digests(files),
    }


def review_files(review: Review, names: Collection[str], notes: Mapping[str, Any] | None = None) -> dict[str, bytes]:
    """The named files and a manifest. `notes` tell of guard rails, acceptance and restatement."""
    weights, record, notes = weights_frame(review), review.targets.record, notes or {}
    files = {}
    if "constituents.csv" in names:
        files["constituents.csv"] = to_csv(constituents_frame(review))
    if "weights.csv" in names:
        files["weights.csv"] = weights_csv(weights, "weight")
    if "weights.parquet" in names:
        files["weights.parquet"] = to_parquet(weights)
    if "changes.csv" in names:
        files["changes.csv"] = weights_csv(changes_frame(review), "old_weight", "new_weight")
    if "decisions.parquet" in names:
        described = {"currency": record.currency, "steps": steps_to_json(record.steps)}
        files["decisions.parquet"] = to_parquet(decisions_frame(review), described)
    if any(name in names for name in REPORTS):
        from indexctl.publish.review_report import render_reports

        files |= {name: page for name, page in render_reports(review, notes).items() if name in names}
    if WORKBOOK in names:
        from indexctl.publish.workbook import workbook

        files[WORKBOOK] = workbook(review, weights, constituents_frame(review), changes_frame(review))
    return {**files, MANIFEST: to_json(manifest(review, files, notes))}
