"""The tables of steps and functions, and what reviews share through a snapshot."""

import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
import pytest
from kit import (
    BY_SIZE,
    EQUAL,
    MARCH,
    ROOT,
    chosen,
    day,
    incumbents,
    lettered,
    market,
    methodology,
    percents,
    review,
    table,
)

from indexctl.errors import DataError
from indexctl.lifecycle.extents import review_extent
from indexctl.lifecycle.snapshots import take_snapshot
from indexctl.market.folder import DataFolder
from indexctl.market.market import Market
from indexctl.market.reading import Reading
from indexctl.methodology.functions import PerSecurity
from indexctl.methodology.load import Loader
from indexctl.review import computations, engine, ranking
from indexctl.review.context import Context, ParentMembers
from indexctl.review.record import steps_from_json

pytestmark = pytest.mark.usefixtures("desk")


def rules_and_snapshot(*steps):
    folder = DataFolder("data")
    loaded = Loader(folder).load(methodology(*steps))
    extent = review_extent(loaded, folder, loaded.review_asof(day(MARCH)), day(MARCH), True)
    return loaded.latest, take_snapshot(loaded.latest, Market(Reading(folder, extent)), day(MARCH))


def test_a_methodology_loads_without_numpy_or_the_engine():
    script = "import sys; from indexctl.methodology.load import Loader; Loader().load('top-500'); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).split()
    assert "indexctl.methodology.steps.cap" in loaded
    assert not {"numpy", "indexctl.review"} & set(loaded)


def test_a_step_without_an_effect_stops_the_engine_from_loading():
    script = (
        "from indexctl.methodology.steps import STEP_KINDS as k; k['new'] = k['keep']; import indexctl.review.engine"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, text=True, capture_output=True)
    assert "No module named 'indexctl.review.steps.new'" in done.stderr


def test_a_function_without_arithmetic_is_named():
    lacking = {name: compute for name, compute in computations.PER_SECURITY.items() if name != "sqrt"}
    with pytest.raises(ImportError, match="form of sqrt must be in both"):
        computations.require_all(PerSecurity, lacking)


def test_a_stored_step_of_an_unknown_kind_asks_for_an_upgrade():
    with pytest.raises(DataError, match="Upgrade indexctl"):
        steps_from_json([{"verb": "new"}])


def test_shared_arrays_are_read_only():
    market(lettered(30, 20), sector=["X", "Y"])
    _, snapshot = rules_and_snapshot("keep = \"sector == 'X'\"", BY_SIZE)
    sector = snapshot.column("securities", "sector")
    shared = [snapshot.ids, snapshot.close, snapshot.fx, snapshot.market_cap, snapshot.places, sector]
    shared += [ranking.sort_key(snapshot.close, True), ranking.present(sector)]
    assert not any(values.flags.writeable for values in shared)


def test_equal_keys_of_different_types_do_not_meet():
    class One(NamedTuple):
        name: str

    class Other(NamedTuple):
        name: str

    market(lettered(30))
    _, snapshot = rules_and_snapshot(EQUAL)
    remembered = [
        snapshot.remember(key, lambda value=value: value) for value, key in enumerate([One("x"), Other("x"), One("x")])
    ]
    assert remembered == [0, 1, 0]


@pytest.mark.parametrize(
    ("option", "weights", "is_drifted"),
    [("", [0.5, 0.5], False), (", drifted=false", [0.5, 0.5], False), (", drifted=true", [0.8, 0.2], True)],
)
def test_drifted_parent_weights_are_an_input_only_when_read(option, weights, is_drifted):
    market(lettered(30, 20))
    table("memberships", "date,index,id;2024-03-01,P,A;2024-03-01,P,B")
    rules, snapshot = rules_and_snapshot(f"weigh.by = \"member_weight('P'{option})\"")
    parent = ParentMembers(np.ones(2, bool), np.array([0.5, 0.5]), np.array([0.8, 0.2]))
    targets = engine.review(rules, snapshot, Context(np.zeros(2, bool), np.zeros(2, int), {"P": parent}))
    assert targets.weight.tolist() == weights
    assert ("drifted weights of parent P" in targets.fingerprints) == is_drifted
    assert rules.reads_weights_of("P", drifted=True) == is_drifted
    assert rules.reads_weights_of("P", drifted=False) != is_drifted


def test_drifted_must_be_true_or_false(desk):
    methodology("weigh.by = \"member_weight('P', drifted='yes')\"")
    assert "must be true or false" in desk("show test", code=2)


@pytest.mark.parametrize("name", ["tiebreak", "members", "groups", "input", "universe", "unpriced"])
def test_no_name_of_a_table_is_special(name):
    market(lettered(10, 30, 20))
    table("memberships", "date,index,id;2024-03-01,score,A;2024-03-01,score,B;2024-03-01,score,C")
    table(name, "id,score;A,5;B,3;C,2")
    assert percents(review("keep = \"member('score')\"", 'weigh.by = "score"')) == {"A": 50, "B": 30, "C": 20}


@pytest.mark.parametrize(
    "name", ["step1", "step2", "step2_place", "step1_weight", "step1_met1", "step1_rank", "tranche"]
)
@pytest.mark.parametrize("is_defined", [False, True])
def test_no_name_of_a_field_is_special(desk, name, is_defined):
    market(lettered(10, 30, 20), **{"score" if is_defined else name: [7.0, 8.0, 9.0]})
    first = f'define.{name} = "score"' if is_defined else f'keep = "{name} > 0"'
    methodology(first, f'select = {{ by = "{name}", count = 2 }}', EQUAL)
    desk(f"rebalance --index test --asof {MARCH}")
    told, label = " ".join(desk(f"explain --index test --asof {MARCH} A").split()), name.replace("_", " ")
    assert told.count(f"{label} 7") == 3  # the verdict, and each of the two steps
    assert "place 3 of 3" in told
    assert "weight now" not in told
    constituents = pl.read_csv(next(Path("out").rglob("constituents.csv"))).sort("id")
    assert [8, 9] in [constituents[column].to_list() for column in constituents.columns if column.endswith(name)]
    assert desk.json("rebalance --index test --asof 2024-04-30")["added"] == 0


def test_a_field_keeps_its_name_unless_a_step_needs_it():
    market(lettered(10, 30))
    assert review('define.step1_rank = "close"', EQUAL).decisions["step1_rank"].to_list() == [10, 30]


def test_a_column_named_equal_is_not_an_equal_weighting():
    market(lettered(10, 30), equal=[2.0, 1.0])
    assert chosen('select = { by = "equal", count = 1 }') == "A"


def test_a_buffer_does_not_keep_an_incumbent_that_rose_above_a_band():
    market(lettered(60, 50, 40, 30, 20, 10))
    band = 'select = { by = "market_cap", places = [3, 4], buffer.stay = 5 }'
    assert chosen(band, previous=incumbents("BEF")) == "CDE"
