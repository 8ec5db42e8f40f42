"""Real Dask clusters for tests and benchmarks. Every server binds to 127.0.0.1, with no dashboard."""

import logging
import os
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import dask
from distributed import Client, LocalCluster

HOST = "127.0.0.1"
HTTP_ADDRESS = f"{HOST}:0"
TESTS = Path(__file__).parent
ENVIRONMENT = {**os.environ, "PYTHONPATH": os.pathsep.join([str(TESTS), str(TESTS.parent)])}
START_SECONDS = 120


@contextmanager
def local_cluster(workers=2, processes=True):
    """A client of a `LocalCluster`. With `processes`, a nanny replaces each worker that dies."""
    with (
        # Or the cluster retires a nanny whose worker happens to be down again 15 s after a death.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=processes,
            host=HOST,
            protocol="tcp://",
            dashboard_address=HTTP_ADDRESS,
            scheduler_kwargs={"dashboard": False},
            worker_dashboard_address=None,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


class CommandLineCluster:
    """`dask scheduler` and `dask worker` processes. A worker that dies stays dead."""

    def __init__(self, directory):
        self.directory = directory
        self.file = str(Path(directory) / "scheduler.json")
        self.processes = []
        self.scheduler = self._start("scheduler", "--port", "0")
        self.client = None

    def add_worker(self, *options):
        return self._start("worker", "--no-nanny", "--nthreads", "1", *options)

    def connect(self):
        deadline = time.monotonic() + START_SECONDS
        while not os.path.exists(self.file):
            if self.scheduler.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError("The Dask scheduler did not start.")
            time.sleep(0.05)
        self.client = Client(scheduler_file=self.file, set_as_default=False)

    def close(self):
        try:
            if self.client is not None:
                self.client.close(timeout=5)
        finally:
            for process in self.processes:
                process.kill()
                process.wait()

    def _start(self, role, *options):
        command = [sys.executable, "-m", "dask", role, "--scheduler-file", self.file, "--host", HOST]
        command += ["--no-dashboard", "--dashboard-address", HTTP_ADDRESS, *options]
        environment = {**ENVIRONMENT, "DASK_TEMPORARY_DIRECTORY": self.directory}
        self.processes.append(subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL))
        return self.processes[-1]


@contextmanager
def command_line_cluster(workers=2):
    """A `CommandLineCluster` whose `client` is connected and whose workers have joined."""
    with tempfile.TemporaryDirectory() as directory:
        cluster = CommandLineCluster(directory)
        try:
            for _ in range(workers):
                cluster.add_worker()
            cluster.connect()
            if workers:
                cluster.client.wait_for_workers(workers, timeout=START_SECONDS)
            yield cluster
        finally:
            cluster.close()
