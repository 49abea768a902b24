"""The folder adopted/: what an index was given when it was taken over from another calculator."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from indexctl.calculation.state import IndexState
from indexctl.market.tables import as_array
from indexctl.publish.encoding import FORMAT_VERSION, Parquet, column, digests, encode, to_json
from indexctl.publish.level_files import LEVELS
from indexctl.publish.review_files import MANIFEST
from indexctl.publish.state_files import checked_state, decode_state, encode_state
from indexctl.publish.store import altered_files, read_manifest, reading
from indexctl.review.composition import Composition

_STATE, _WEIGHTS = "state.json", "weights.parquet"


class Adoption(NamedTuple):
    """The state at the close of the day of adoption, and the lines of levels.csv from before that day."""

    state: IndexState
    earlier_levels: bytes


def adoption_files(adoption: Adoption, notes: Mapping[str, Any]) -> dict[str, bytes]:
    given = adoption.state.review
    assert given is not None
    arrays = {"id": given.ids, "ticker": given.tickers, "weight": given.weight, "tranche": given.tranche}
    files = encode({_WEIGHTS: Parquet(pl.DataFrame([column(name, values) for name, values in arrays.items()]))})
    files |= {_STATE: encode_state(adoption.state, ""), LEVELS: adoption.earlier_levels}
    described = {"format_version": FORMAT_VERSION, "date": adoption.state.day, **notes, "files": digests(files)}
    return {**files, MANIFEST: to_json(described)}


def read_adoption(folder: Path) -> Adoption:
    described = read_manifest(folder / MANIFEST, "files")
    with reading(folder):
        if altered := altered_files(folder, described):
            raise ValueError(f"{altered[0]} is not the file that its manifest lists")
        rows = pl.read_parquet(io.BytesIO((folder / _WEIGHTS).read_bytes()))
        ids, tickers, weight = (as_array(rows[name]) for name in ("id", "ticker", "weight"))
        given = Composition(None, ids, tickers, weight, rows["tranche"].to_numpy().astype(np.int64))
        state = decode_state(checked_state((folder / _STATE).read_bytes())["state"], lambda name: given)
        return Adoption(state, (folder / LEVELS).read_bytes().replace(b"\r\n", b"\n"))
