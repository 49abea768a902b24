import os
from pathlib import Path

import pytest
from hypothesis import settings
from kit import Desk

from indexctl.workflow.starters import write_sample

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _no_waiting_for_the_disk():
    """A flush matters only if the power fails. This one still refuses a closed file, and tests still count them."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", os.fstat)
        yield


@pytest.fixture(autouse=True)
def _no_ambient_folders(monkeypatch):
    for name in ("INDEXCTL_DATA", "INDEXCTL_OUT"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def desk(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return Desk(capsys)


@pytest.fixture(scope="session")
def sample(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sample")
    write_sample(folder, seed=1)
    return folder


@pytest.fixture(scope="session")
def reference():
    if not os.environ.get("INDEXCTL_REFERENCE"):
        pytest.skip("INDEXCTL_REFERENCE does not name the folder of reference markets")
    return Path(os.environ["INDEXCTL_REFERENCE"])
