"""Workers that commit their own indexes, those that cannot, and the locks between them."""

import os
import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import chdir
from dataclasses import replace
from datetime import date
from pathlib import Path

import pytest
from filelock import FileLock, Timeout
from kit import APRIL, BY_SIZE, EQUAL, MARCH, lettered, market, methodology, tree

from indexctl.errors import OutputError
from indexctl.publish.locks import locked
from indexctl.workflow import run_batch, run_workers
from indexctl.workflow.executors import InProcess
from indexctl.workflow.run import _sibling_groups, run_due
from indexctl.workflow.run_batch import Entry

NAMES = ["child", "other", "broken", "test"]


class Cluster:
    """Runs each task `times` times over, each time as a new worker that starts in another folder."""

    workers, is_local = 2, False

    def __init__(self, times=1, before=lambda: None):
        self.times, self.before, self.committed = times, before, []

    def map(self, function, tasks):
        self.before()
        for task in reversed(tasks):
            for _ in range(self.times):
                with chdir(".."), ThreadPoolExecutor(1) as thread:
                    number, answer = thread.submit(*pickle.loads(pickle.dumps((function, task)))).result()
            if isinstance(answer, list):
                self.committed += (each.result.index for each in answer if isinstance(each, run_batch.Outcome))
            yield number, answer


def night(executor, asof=APRIL, launch=False):
    day = date.fromisoformat(str(asof))
    return list(run_due(NAMES, day, "data", Path("out"), executor, launch=launch, proxies=False))


@pytest.fixture
def alone(desk):
    """The results and files of a night in one process. The output folder is left as it was on the eve."""
    market(lettered(40, 30, 20, 10))
    methodology(BY_SIZE)
    methodology("keep = \"member('p')\"", EQUAL, top='parents.p.index = "test"', name="child")
    methodology(EQUAL, name="other")
    methodology('keep = "nonsense >"', EQUAL, name="broken")
    night(InProcess(), MARCH, launch=True)
    shutil.copytree("out", "eve")
    results, files = night(InProcess()), tree("out")
    assert sorted(each.index for each in results if each.level_days) == ["child", "other", "test"]
    shutil.rmtree("out")
    Path("eve").rename("out")
    return results, files


@pytest.mark.parametrize("times", [1, 2])
def test_workers_commit_and_a_batch_that_runs_again_reports_what_it_did(alone, times):
    cluster = Cluster(times)
    assert (night(cluster), tree("out")) == alone
    assert sorted(cluster.committed) == sorted(NAMES)
    assert not list(Path("out").glob(".run-*"))


def test_a_worker_that_is_lost_before_its_commit_leaves_the_work_to_the_next(alone, monkeypatch):
    class Dying(Cluster):
        def map(self, function, tasks):
            with monkeypatch.context() as patch:
                patch.setattr(run_batch, "publish", lambda *args: None)
                list(Cluster().map(function, tasks))
            return super().map(function, tasks)

    assert (night(Dying()), tree("out")) == alone


@pytest.mark.parametrize("field", ["home", "receipts"])
def test_the_caller_commits_for_a_worker_that_lacks_its_folders(alone, monkeypatch, field):
    def elsewhere(invitation, act):
        return in_workspace(replace(invitation, **{field: Path("absent")}), act)

    in_workspace, cluster = run_workers._in_workspace, Cluster()
    monkeypatch.setattr(run_workers, "_in_workspace", elsewhere)
    assert (night(cluster), tree("out")) == alone
    assert not cluster.committed


def test_a_worker_with_other_methodologies_commits_nothing(alone):
    cluster = Cluster(before=lambda: Path("configs/extra.toml").touch())
    assert (night(cluster), tree("out")) == alone
    assert not cluster.committed


def test_siblings_share_a_batch():
    relatives = {"a": ["c"], "b": ["done"], "c": [], "d": ["e", "c"], "e": ["d"]}
    groups = _sibling_groups([Entry(name, name, relatives=others) for name, others in relatives.items()])
    assert [sorted(entry.name for entry in group) for group in groups] == [["a", "c", "d", "e"], ["b"]]


@pytest.mark.skipif(os.name == "nt", reason="needs flock")
def test_an_indexs_lock_keeps_out_its_own_writers_and_release_1(tmp_path, monkeypatch):
    monkeypatch.setattr("indexctl.publish.locks.LOCK_WAIT", 0.02)
    (tmp_path / "alias").symlink_to("a")
    with locked(tmp_path, "a"), locked(tmp_path, "b"):
        for index in ("a", "alias", None):
            with pytest.raises(OutputError, match="locked by another run"), locked(tmp_path, index):
                pass
        with pytest.raises(Timeout):
            FileLock(tmp_path / ".lock").acquire(timeout=0)
    with FileLock(tmp_path / ".lock", timeout=0), pytest.raises(OutputError, match="locked"), locked(tmp_path, "a"):
        pass
