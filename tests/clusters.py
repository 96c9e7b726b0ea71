"""The command in a process of its own, and a Dask cluster on loopback."""

import contextlib
import sqlite3
import subprocess
import sys
import time

import distributed


def start_gridrig(*arguments, cwd=None):
    command = [sys.executable, "-m", "harness", *map(str, arguments)]
    return subprocess.Popen(command, cwd=cwd, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def wait_for_runs(process, folder, count):
    """Until a running campaign has stored that many."""
    while process.poll() is None:
        with (
            contextlib.suppress(sqlite3.Error),
            contextlib.closing(sqlite3.connect(f"file:{folder / 'campaign.sqlite'}?mode=ro", uri=True)) as database,
        ):
            if database.execute("select count(*) from runs").fetchone()[0] >= count:
                return
        time.sleep(0.02)
    raise AssertionError(f"the campaign ended first: {process.stdout.read()}")


@contextlib.contextmanager
def dask_cluster(empty_folder):
    """Yields the scheduler's address and two worker processes, which start far from any scenario."""
    empty_folder.mkdir()
    with distributed.LocalCluster(
        n_workers=0, host="127.0.0.1", processes=True, dashboard_address="127.0.0.1:0"
    ) as cluster:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard"]
        command += ["--dashboard-address", "127.0.0.1:0"]
        workers = [subprocess.Popen(command, cwd=empty_folder, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            cluster.wait_for_workers(2, timeout=120)
            assert len(cluster.scheduler.workers) == 2
            yield cluster.scheduler_address, workers
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
