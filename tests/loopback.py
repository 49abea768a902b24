"""Starts a Dask scheduler or worker, or a mock S3, that can address nothing but this machine."""

import asyncio
import os
import sys
from pathlib import Path

HOST = "127.0.0.1"


def refuse_other_hosts(event, arguments):
    if event == "socket.connect" and isinstance(arguments[1], tuple) and arguments[1][0] != HOST:
        raise RuntimeError(f"a test tried to reach {arguments[1][0]}")


def own_address(*args, **options):
    """Stands in for Dask's look-up of the route to a public address."""
    return HOST


def pretend(fault):
    """Make this process look as if it had other software."""
    if fault == "no indexctl":
        sys.modules["indexctl"] = None
    elif fault == "other indexctl":
        import indexctl.version

        indexctl.version.__version__ = "0.0.1"
    elif fault == "other Python":
        from distributed import versions

        real = versions.get_package_info
        versions.get_package_info = lambda packages: {**real(packages), "python": "3.9.1.final.0"}


async def serve_dask(role, address):
    import distributed

    pretend(os.environ.get("PRETEND"))
    distributed.utils._get_ip = own_address
    options = {"host": HOST, "dashboard": False, "dashboard_address": f"{HOST}:0"}
    node = (
        distributed.Scheduler(port=0, **options)
        if role == "scheduler"
        else distributed.Worker(address, nthreads=1, **options)
    )
    async with node:
        print(node.address, flush=True)
        await node.finished()


def serve_s3():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer(HOST, 0, verbose=False)
    server.start()
    print(f"http://{HOST}:{server.get_host_and_port()[1]}", flush=True)
    sys.stdin.read()


def die_once(marker):
    """A task that takes its worker down the first time that any worker runs it."""
    try:
        Path(marker).touch(exist_ok=False)
    except FileExistsError:
        return marker
    os._exit(9)


if __name__ == "__main__":
    sys.addaudithook(refuse_other_hosts)
    serve_s3() if sys.argv[1] == "s3" else asyncio.run(serve_dask(sys.argv[1], sys.argv[-1]))
