"""Writes what the optimiser's jobs run on."""

import shutil
from pathlib import Path
from unittest.mock import patch

import numpy as np
import polars as pl

import indexctl
from indexctl.review.optimiser import risk

SECTORS = 11
PLAIN = """name = "By float cap"
schedule = { months = ["April", "October"], reference = "last trading day" }

[[step]]
name = "members"
keep = "member('SP500')"

[[step]]
name = "weights"
weigh = { by = "float_market_cap" }
"""


def listed_market(folder: str, source: str) -> None:
    """The benchmark market with sectors, and with every security on the list that `minimum-variance` follows."""
    target = Path(shutil.copytree(source, folder, ignore=shutil.ignore_patterns(".ready")))
    rows = pl.read_parquet(target / "shares.parquet", columns=["date", "id"])
    rows.with_columns(index=pl.lit("SP500")).write_parquet(target / "memberships.parquet")
    sector = pl.format("Sector {}", pl.int_range(pl.len()) % SECTORS)
    rows.with_columns(sector=sector).write_parquet(target / "securities.parquet")
    (target / "plain.toml").write_text(PLAIN)


def review_problems(folder: str, data: str, first: str, last: str) -> None:
    """For each review of a `minimum-variance` backtest, its risk model and what its limits are made of."""
    target, risk_model = Path(folder), risk.risk_model
    target.mkdir()

    def saving(state, rule, among):
        model, snapshot = risk_model(state, rule, among), state.snapshot
        sizes, current = snapshot.float_market_cap[among], state.context.current_weight
        np.savez(
            target / f"{snapshot.day}.npz",
            ids=snapshot.ids[among].astype(str),
            loadings=model.loadings,
            specific=model.specific,
            benchmark=sizes / sizes.sum(),
            sector=snapshot.column("securities", "sector")[among].astype(str),
            **({} if current is None else {"current": current[among]}),
        )
        return model

    with patch.object(risk, "risk_model", saving):  # before the engine is imported, which the first call does
        indexctl.backtest("minimum-variance", first, last, data=data)
