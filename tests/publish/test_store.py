"""Reading a published review back."""

import json

import polars as pl
import pytest

from indexctl.errors import DataError
from indexctl.publish.encoding import digest
from indexctl.publish.store import StoredReview


def stored(folder, **recorded):
    """A review of B and A, which left C out, with some more columns in its record."""
    weights = {"id": ["B", "A"], "ticker": ["b", None], "weight": [0.6, 0.4], "index_shares": [6.0, 4.0]}
    pl.DataFrame(weights).write_parquet(folder / "weights.parquet")
    decisions = {"id": ["C", "B", "A"], "selected": [False, True, True], **recorded}
    pl.DataFrame(decisions).write_parquet(folder / "decisions.parquet")
    manifest = dict.fromkeys(("index", "name", "launch", "fictional_data", "constituents", "turnover", "special"))
    manifest |= {key: {} for key in ("fingerprints", "coverage", "proxies", "overrides")}
    manifest |= {f"{key}_date": "2024-03-28" for key in ("reference", "weighting", "effective", "announcement")}
    files = {path.name: digest(path.read_bytes()) for path in folder.glob("*.parquet")}
    manifest |= {"format_version": 1, "status": "final", "files": files}
    (folder / "manifest.json").write_text(json.dumps(manifest))
    return StoredReview(folder)


@pytest.mark.parametrize(
    ("recorded", "tranches"),
    [({}, [1, 1]), ({"tranche": [None, 2.0, 3.0]}, [3, 2]), ({"in_older_tranche": [True, True, True]}, [1, 1])],
)
def test_a_composition_is_in_order_of_id_with_its_tranches(tmp_path, recorded, tranches):
    held = stored(tmp_path, **recorded).composition
    assert (held.ids.tolist(), held.tickers.tolist(), held.weight.tolist()) == (["A", "B"], ["", "b"], [0.4, 0.6])
    assert held.tranche.tolist() == tranches


@pytest.mark.parametrize("name", ["weights.parquet", "decisions.parquet"])
def test_a_composition_is_refused_if_either_file_is_altered(tmp_path, name):
    review = stored(tmp_path)
    (tmp_path / name).write_bytes(b"X" + (tmp_path / name).read_bytes()[1:])
    with pytest.raises(DataError, match=f"{name} is missing or damaged"):
        _ = review.composition
