"""Local processes, a real Dask cluster and a mock S3, all on 127.0.0.1."""

import os
import shutil
import subprocess
import sys
import threading
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import boto3
import loopback
import pytest
from kit import (
    BY_SIZE,
    EQUAL,
    MARCH,
    MAY,
    file_a_day,
    finish,
    lettered,
    market,
    methodology,
    percents,
    prices,
    process,
    review,
    spoil,
    tree,
)

from indexctl import IndexctlError
from indexctl.workflow.executors import executor

# polars would otherwise go on asking a failing store for ten seconds.
PROMPT_RETRIES = {"POLARS_CLOUD_MAX_RETRIES": "1", "POLARS_CLOUD_RETRY_INIT_BACKOFF_MS": "1"}


@contextmanager
def server(*arguments, **environment):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    here = Path(loopback.__file__).parent
    with subprocess.Popen(
        [sys.executable, loopback.__file__, *arguments], env={**os.environ, **environment}, cwd=here, **pipes
    ) as started:
        try:
            address = started.stdout.readline().strip()
            assert f"//{loopback.HOST}:" in address
            yield address
        finally:
            started.kill()


def s3_settings(endpoint):
    return {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ALLOW_HTTP": "true",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_REGION": "us-east-1",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "NO_PROXY": loopback.HOST,
        "no_proxy": loopback.HOST,
    }


@pytest.fixture(scope="module")
def s3():
    with server("s3") as endpoint:
        yield s3_settings(endpoint)


@pytest.fixture
def cluster(s3, monkeypatch):
    """Its workers start in another folder than the caller."""
    monkeypatch.setattr("distributed.utils._get_ip", loopback.own_address)
    with ExitStack() as stack:
        address = stack.enter_context(server("scheduler"))
        for _ in range(2):
            stack.enter_context(server("worker", address, **s3))
        yield address


@pytest.fixture
def workspace(desk):
    market(lettered(40, 30, 20, 10))
    Path("data/prices").mkdir()
    Path("data/prices.parquet").rename("data/prices/2024.parquet")
    Path("data/overrides.csv").write_text(
        f"date,index,id,action,reason\n{MARCH},other,A,exclude,Décidé\n", encoding="utf-8"
    )
    methodology(BY_SIZE, 'cap = { max = "cap" }', top="parameters.cap = 0.35")
    methodology("keep = \"member('p')\"", EQUAL, top='parents.p.index = "test"', name="child")
    methodology(EQUAL, name="other")


def jobs(name, flags):
    return [
        f"run --launch --asof {MARCH} --out {name}/out {flags}",
        f"run --asof {MAY} --out {name}/out {flags}",
        f"sweep --index test --set cap=0.3,0.4,0.5 --from {MARCH} --to {MAY} --out {name}/sweeps {flags}",
        f"verify --golden {name}/out --junit {name}/junit.xml {flags}",
    ]


def results(name):
    # A variant's own manifest holds a key of the data's files, which is another kind of hash in S3.
    return {path: content for path, content in tree(name).items() if not path.endswith("variant.json")}


def upload(s3, bucket, monkeypatch):
    for name, value in s3.items():
        monkeypatch.setenv(name, value)
    client = boto3.client("s3", endpoint_url=s3["AWS_ENDPOINT_URL"])
    client.create_bucket(Bucket=bucket)
    for path, content in tree("data").items():
        client.put_object(Bucket=bucket, Key=f"market/{path}", Body=content)


def test_processes_give_the_same_bytes(desk, workspace):
    for line in jobs("here", ""):
        desk(line)
    for line in jobs("processes", "--jobs 2"):
        finish(process(line))
    assert tree("processes") == tree("here")


def test_a_cluster_gives_the_same_bytes_from_a_shared_disk_or_from_s3(desk, workspace, cluster, s3, monkeypatch):
    for line in (*jobs("here", ""), *jobs("disk", f"--scheduler {cluster}")):
        desk(line)
    assert tree("disk") == tree("here")
    upload(s3, "markets", monkeypatch)
    shutil.rmtree("data")
    for line in jobs("s3", f"--scheduler {cluster} --data s3://markets/market"):
        desk(line)
    assert results("s3") == results("here")


@pytest.mark.parametrize("kind", ["processes", "cluster"])
def test_a_killed_worker_loses_nothing(tmp_path, request, kind):
    tasks = [str(tmp_path / str(number)) for number in range(6)]
    for task in tasks[1:]:
        Path(task).touch()
    with executor(2) if kind == "processes" else executor(scheduler=request.getfixturevalue("cluster")) as workers:
        assert sorted(workers.map(loopback.die_once, tasks)) == tasks


@pytest.fixture
def local_dask(monkeypatch):
    monkeypatch.setattr("distributed.utils._get_ip", loopback.own_address)


@pytest.mark.filterwarnings("ignore:Mismatched versions")
@pytest.mark.parametrize(
    ("scheduler", "worker", "words"),
    [
        ("", "other indexctl", "has indexctl 0.0.1, but"),
        ("no indexctl", "", "scheduler cannot import indexctl"),
        ("other Python", "", "scheduler has Python 3.9, but"),
    ],
)
def test_a_cluster_with_other_software_is_refused(desk, workspace, local_dask, scheduler, worker, words):
    with server("scheduler", PRETEND=scheduler) as address, server("worker", address, PRETEND=worker):
        assert words in " ".join(desk(f"run --launch --asof {MARCH} --scheduler {address}", code=5).split())
    assert not tree("out")


def test_a_late_worker_of_another_version_and_the_last_workers_death(tmp_path, local_dask, monkeypatch):
    monkeypatch.setattr("indexctl.workflow.executors._RESTART_SECONDS", 0)
    with server("scheduler") as address, server("worker", address), executor(scheduler=address) as workers:
        with pytest.raises(IndexctlError, match="last worker died") as death:
            list(workers.map(loopback.die_once, [str(tmp_path / "marker")]))
        late = server("worker", address, PRETEND="other indexctl")
        with late, pytest.raises(IndexctlError, match=r"has indexctl 0\.0\.1") as refusal:
            list(workers.map(abs, [-1]))
    assert death.value.exit_code == refusal.value.exit_code == 5


def test_a_missing_bucket(desk, s3):
    said = finish(process(f"rebalance --index top-500 --asof {MARCH} --data s3://nowhere/market", **s3), code=3)
    assert said == "Error: The bucket of s3://nowhere/market does not exist. Check the address given to --data.\n"


@contextmanager
def listing_only(keys, status):
    """An S3 that lists some objects, if any are given, and answers all else with one status."""

    class Answer(BaseHTTPRequestHandler):
        def do_GET(self):
            if not keys or "list-type" not in self.path:
                return self.send_error(status)
            contents = "".join(f"<Contents><Key>{key}</Key><Size>900</Size></Contents>" for key in keys)
            body = f"<ListBucketResult><IsTruncated>false</IsTruncated>{contents}</ListBucketResult>".encode()
            self.send_response(200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        do_HEAD = do_GET

    with HTTPServer((loopback.HOST, 0), Answer) as answering:
        threading.Thread(target=answering.serve_forever, kwargs={"poll_interval": 0.02}, daemon=True).start()
        yield s3_settings(f"http://{loopback.HOST}:{answering.server_port}") | PROMPT_RETRIES
        answering.shutdown()


@pytest.mark.parametrize(
    ("keys", "status", "words"),
    [
        ([], 403, "Access to s3://b404/market was denied"),
        ([], 503, "could not serve s3://b404/market (status 503)"),
        (["market/prices/20240404.parquet"], 503, "20240404.parquet (status 503)"),
        (["market/prices/20240404.parquet"], 403, "20240404.parquet was denied"),
        (["market/prices/20240403.parquet"], 404, "S3 has no s3://b404/market/prices/20240403.parquet"),
    ],
)
def test_an_s3_error_is_judged_by_its_status(desk, keys, status, words):
    with listing_only(keys, status) as settings:
        said = finish(process(f"rebalance --index top-500 --asof {MARCH} --data s3://b404/market", **settings), code=3)
    assert words in " ".join(said.split())


def test_only_the_windows_daily_files_are_read_from_s3(desk, s3, monkeypatch):
    prices({"A": 1, "B": 2}, first="2023-11-15")
    file_a_day("{day:%Y%m%d}.parquet")
    for stray in ("20231121", "20240610"):
        spoil(f"data/prices/{stray}.parquet")
    upload(s3, "daily", monkeypatch)
    assert percents(review('weigh = { by = "close" }', data="s3://daily/market")) == {"A": 33.33, "B": 66.67}
