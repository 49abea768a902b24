"""Actions beside values that a vendor has adjusted: amounts divided by later splits, and spin-offs booked as splits."""

import polars as pl

from indexctl.market.action_types import SPLITS
from indexctl.market.folder import DataFolder
from indexctl.market.schema import ADJUSTED_TO

SPINOFF_ADVICE = (
    "If the vendor books a spin-off as a split, as Yahoo does, it counts twice and the level jumps. "
    "Keep only the vendor's split in `actions`, or import closes that are as traded."
)


def as_paid(folder: DataFolder, actions: pl.DataFrame) -> pl.DataFrame:
    """Multiply each amount by the splits after its date and up to its ADJUSTED_TO, and drop that column.

    Splits of any date count, since the vendor's figure holds them whether or not they were known at the time.
    """
    every = folder.scan("actions", ["date", "id", "type", "ratio"], None, None)
    splits = folder.collect("actions", every.filter(pl.col("type").is_in(SPLITS), pl.col("ratio") > 0))
    splits = splits.filter(pl.col("ratio").is_finite()).unique().select("id", _split="date", _ratio="ratio")
    actions = actions.with_row_index("_place")
    factors = (
        actions.join(splits, on="id")
        .filter(pl.col("_split") > pl.col("date"), pl.col("_split") <= pl.col(ADJUSTED_TO))
        .group_by("_place")
        .agg(_factor=pl.col("_ratio").sort().product())
    )
    actions = actions.join(factors, on="_place", how="left", maintain_order="left")
    paid = (pl.col("amount") * pl.col("_factor")).round_sig_figs(15)
    return actions.with_columns(amount=pl.coalesce(paid, "amount")).drop("_place", "_factor", ADJUSTED_TO)
