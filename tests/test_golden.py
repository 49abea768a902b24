"""`diff` and `verify`, and the project's own golden outputs."""

import shutil
from pathlib import Path
from xml.etree import ElementTree

import pytest
from kit import APRIL, BY_SIZE, MARCH, ROOT, lettered, market, methodology, prices, tree

from indexctl.methodology.source import available

STEPS = ('keep = "close > 15"', BY_SIZE, "cap = { max = 0.9 }")
REVIEW = f"test/{MARCH}"


@pytest.fixture
def golden(desk):
    market(lettered(30, 20, 10), ticker=["AAA", "BBB", "CCC"])
    methodology(*STEPS)
    desk(f"run --launch --asof {MARCH} --out golden")
    desk(f"run --asof {APRIL} --out golden")


def rewrite(path, old, new):
    text = Path(path).read_text()
    assert old in text
    Path(path).write_text(text.replace(old, new, 1))


def test_every_shipped_index_gives_its_golden_outputs(desk, sample):
    folder = ROOT / "tests" / "golden"
    shipped = {index for index, path in available().items() if path.parent.name != "proxies"}
    assert {each.name for each in folder.iterdir() if each.is_dir()} == shipped
    assert "golden outputs match" in desk(f"verify --golden {folder} --data {sample}")


def test_a_weight_moved_by_a_millionth_is_named(desk, golden):
    assert "All 3 golden outputs match" in desk("verify --golden golden")
    rewrite(f"golden/{REVIEW}/weights.csv", "0.600000000000", "0.600001000000")
    assert "moved AAA (A)" in desk("verify --golden golden --junit j.xml --summary s.md", code=1)
    suite = ElementTree.parse("j.xml").find("testsuite")
    assert (suite.get("tests"), suite.get("failures")) == ("3", "1")
    assert "moved AAA" in Path("s.md").read_text()


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        (f"{MARCH}/changes.csv", "added", "removed"),
        (f"{MARCH}/report.md", "60.000%", "61.000%"),
        (f"{MARCH}/weights.csv", "id,", "nonsense,"),
        (f"{MARCH}/manifest.json", f'"effective_date": "{MARCH}"', '"effective_date": "2024-04-01"'),
        ("levels.csv", "1000.0000000000", "1000.0001000000"),
        (f"{APRIL}/manifest.json", '"turnover": 0.0', '"turnover": 0.1'),
        ("daily/2024-04-02/manifest.json", '"closing_divisor": ', '"closing_divisor": 1'),
        ("events.csv", "launch", "review"),
        ("daily/2024-04-02/opening.csv", "0.6", "0.7"),
    ],
)
def test_any_edited_file_is_caught_and_update_restores_it(desk, golden, name, old, new):
    before = tree("golden")
    rewrite(f"golden/test/{name}", old, new)
    desk("verify --golden golden", code=1)
    desk("verify --golden golden --update")
    # A live folder is restated, which its manifests and reports then say.
    assert all(tree("golden")[name] == before[name] for name in before if name.endswith("weights.csv"))
    assert tree("golden")["test/levels.csv"] == before["test/levels.csv"]
    desk("verify --golden golden")


def test_a_change_of_rules_is_caught_explained_and_updated(desk, golden):
    methodology(*STEPS[:2], "cap = { max = 0.5 }")
    said = desk("verify --golden golden", code=1)
    assert "the methodology differs" in said
    assert "parted at 's3'" in said
    desk("verify --golden golden --update")
    desk("verify --golden golden")


def test_diff_says_why_two_reviews_differ(desk, golden):
    prices(lettered(30, 20, 16))
    desk(f"rebalance --index test --asof {MARCH}")
    (found,) = desk.json(f"diff golden/{REVIEW} out/{REVIEW}", code=1)["comparisons"]
    assert found["causes"] == ["the data differ (close and market_cap)"]
    assert [(each["kind"], each["subject"], each["why"][:14]) for each in found["differences"]] == [
        ("added", "CCC", "parted at 's1'"),
        ("moved", "AAA", "parted at 's2'"),
        ("moved", "BBB", "parted at 's2'"),
    ]


def test_diff_of_trees_finds_levels_and_missing_reviews(desk, golden):
    shutil.copytree("golden", "other")
    desk("diff golden other")
    shutil.rmtree(f"other/test/{APRIL}")
    rewrite("other/test/levels.csv", "1000.0000000000", "1000.1000000000")
    said = desk("diff golden other", code=1)
    assert f"test/{APRIL}: only in the first" in said
    assert "(+1 bp)" in said


def test_diff_with_a_providers_file_and_a_tolerance(desk, golden):
    Path("theirs.csv").write_text("Holdings\n\nSymbol;Weight (%)\nAAA;60,01\nBBB;39,99\n")
    assert "2 moved" in desk(f"diff golden/{REVIEW} theirs.csv", code=1)
    desk(f"diff golden/{REVIEW} theirs.csv --tolerance 0.0002")
    desk(f"diff golden/{REVIEW} nowhere", code=2)


@pytest.mark.parametrize("lost", [[APRIL], ["levels.csv", "levels.json", "events.csv"]])
def test_what_a_backtest_wrote_is_missed(desk, golden, lost):
    desk(f"backtest --index test --from {MARCH} --to {APRIL} --no-report")
    for path in (Path("backtests/test", name) for name in lost):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    assert "the backtest wrote it" in desk("verify --golden backtests", code=1)
