import os
from pathlib import Path

import pytest
from hypothesis import settings
from kit import Desk

from indexctl.workflow.starters import write_sample

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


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
