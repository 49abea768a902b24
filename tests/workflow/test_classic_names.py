"""The packaged classics take nothing from a workspace that was set up without them."""

import shutil
from pathlib import Path

import pytest
from kit import APRIL, BY_SIZE, EQUAL, MARCH, ROOT, lettered, market, methodology, tree

from indexctl.methodology import source


@pytest.fixture
def packaged(desk, monkeypatch, tmp_path):
    """A package whose one classic, `twin`, weighs equally."""
    market(lettered(30, 20, 10))
    methodology(EQUAL, name="twin")
    folder = tmp_path / "package"
    (folder / "classics").mkdir(parents=True)
    text = Path("configs/twin.toml").read_text().replace('name = "', 'name = "Packaged ', 1)
    (folder / "classics/twin.toml").write_text(text)
    Path("configs/twin.toml").unlink()
    monkeypatch.setattr(source, "packaged_folder", lambda: folder)
    return folder


def test_a_checkout_that_is_a_workspace_runs_the_same_indexes_as_in_the_release():
    released = ROOT / "tests/released/1/configs"
    assert {path.name for path in (ROOT / "configs").glob("*.toml")} == {path.name for path in released.glob("*.toml")}


def test_a_users_file_wins_even_beside_the_classics_in_a_checkout(packaged, monkeypatch):
    methodology(BY_SIZE, name="twin")
    assert source.Finder().find("twin") == Path("configs/twin.toml")
    Path("configs/mine").mkdir()
    Path("configs/twin.toml").rename("configs/mine/twin.toml")
    shutil.copytree(packaged / "classics", "configs/classics")
    monkeypatch.setattr(source, "packaged_folder", lambda: Path("configs").resolve())
    assert source.Finder().find("twin") == Path("configs/mine/twin.toml")


def test_a_classic_does_not_carry_on_an_index_published_from_a_file_elsewhere(desk, packaged):
    methodology(BY_SIZE, name="twin")
    Path("configs/twin.toml").rename("twin.toml")
    methodology(BY_SIZE)
    desk(f"run --launch --asof {MARCH} --index twin.toml --index test")
    before = tree("out/twin")
    assert "twin is not kept up" in desk(f"run --asof {APRIL}")
    assert tree("out/twin") == before


def test_a_classic_that_was_launched_by_name_is_kept_up(desk, packaged):
    desk(f"run --launch --asof {MARCH} --index twin")
    desk(f"run --asof {APRIL}")
    assert Path("out/twin", str(APRIL)).is_dir()
