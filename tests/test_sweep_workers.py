"""Sweeps on real processes, and on a real Dask cluster on the loopback address."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
from sweep_support import ERASURE, erasure_cost, holds, read_rows

import kantoropt as ko
from kantoropt.api.sweeps import cluster
from kantoropt.api.sweeps.dispatch import run_all
from kantoropt.api.sweeps.processes import THREAD_LIMITS, local_processes

distributed = pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")
pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@contextlib.contextmanager
def running(folder, count, *arguments):
    """A sweep that has saved its first rows."""
    command = [sys.executable, "-m", "kantoropt", "sweep", "p.toml", "--out", "t.csv", *arguments]
    with subprocess.Popen(
        [*command, "--vary", f"duration=1:2:{count}"],
        cwd=folder,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            table = folder / "t.csv"
            wait_for(lambda: process.poll() is not None or (table.exists() and len(read_rows(table)) >= 2))
            assert process.poll() is None, process.stderr.read()
            yield process
        finally:
            process.kill()


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def all_hold(rows):
    return all(holds(row, erasure_cost(0.1, float(row["duration"]))) for row in rows)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "p.toml").write_text(ERASURE)
    return tmp_path


def test_workers_get_one_thread(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "7")
    with local_processes(1) as workers:
        assert {workers.submit(os.getenv, name).result() for name in THREAD_LIMITS} == {"1"}
    assert os.environ["OMP_NUM_THREADS"] == "7"


@pytest.mark.slow
@pytest.mark.parametrize("is_ctrl_c", [True, False])
def test_a_stopped_sweep_keeps_its_rows_and_leaves_no_process(folder, is_ctrl_c):
    with running(folder, 300, "--jobs", "2") as process:
        children = psutil.Process(process.pid).children(recursive=True)
        if is_ctrl_c:
            os.killpg(process.pid, signal.SIGINT)
        else:
            process.kill()
        complaint = process.communicate(timeout=120)[1]
    wait_for(lambda: all(map(has_ended, children)))
    rows = read_rows(folder / "t.csv")
    assert len(children) >= 2 and 2 <= len(rows) < 300 and all_hold(rows)
    if is_ctrl_c:
        assert process.returncode == 130 and "resumes" in complaint and "Traceback" not in complaint


@pytest.mark.slow
def test_a_killed_local_worker_loses_no_row(folder):
    with running(folder, 10, "--jobs", "1") as process:
        children = psutil.Process(process.pid).children()
        next(child for child in children if "spawn_main" in " ".join(child.cmdline())).kill()
        assert process.wait(120) == 0
    rows = read_rows(folder / "t.csv")
    assert len(rows) == 10 and all_hold(rows)


@pytest.fixture(scope="module")
def client():
    no_dashboard = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs=no_dashboard,
        ) as local,
        distributed.Client(local, set_as_default=False) as connected,
    ):
        yield connected


@pytest.mark.slow
def test_a_killed_dask_worker_loses_no_row(folder, client):
    x = np.linspace(-7, 7, 57)
    np.savetxt(folder / "v.dat", np.column_stack([x, x**2 / 2]))
    initial = "gaussian = { mean = 0.0, std = 1.0 }"
    (folder / "p.toml").write_text(ERASURE.replace(initial, 'potential.file = "v.dat"'))
    victim = next(iter(client.run(os.getpid).values()))
    with running(folder, 14, "--scheduler", client.scheduler.address) as process:
        (folder / "v.dat").unlink()
        os.kill(victim, signal.SIGKILL)
        assert len(read_rows(folder / "t.csv")) < 14
        assert process.wait(120) == 0
    rows = read_rows(folder / "t.csv")
    durations = np.linspace(1, 2, 14)
    assert [float(row["duration"]) for row in rows] == pytest.approx(durations)
    assert [float(row["value"]) for row in rows] == pytest.approx(erasure_cost(0.1) / durations, rel=3e-3)


def test_solutions_come_back_from_a_dask_executor(client):
    problem = ko.Problem(
        ko.Gaussian(0, std=1), [ko.Probability(lambda x: x > 0) <= 0.2], duration=1, diffusion=1
    )
    (solution,) = ko.sweep([problem], client.get_executor())
    assert solution.value == pytest.approx(erasure_cost(0.2), rel=1e-5)


def test_a_scheduler_that_does_not_answer(monkeypatch):
    monkeypatch.setattr(cluster, "_PATIENCE", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(ko.InputError, match="no Dask scheduler"), cluster.dask_cluster(address):
            pass


@pytest.mark.slow
def test_a_sweep_ends_and_says_why_when_the_last_dask_worker_dies(monkeypatch):
    monkeypatch.setattr(cluster, "_GRACE", 1)
    local = distributed.LocalCluster(
        n_workers=0,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with local, distributed.Client(local, set_as_default=False) as connected:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", local.scheduler_address]
        flags = ["--no-nanny", "--no-dashboard", "--nthreads", "1", "--host", "127.0.0.1"]
        with subprocess.Popen([*command, *flags], stderr=subprocess.DEVNULL) as worker:
            try:
                connected.wait_for_workers(1, timeout=60)
                results = {}
                with pytest.warns(RuntimeWarning, match="no workers"):
                    run_all(os._exit, [(1,), (2,)], connected.get_executor(), results.__setitem__)
            finally:
                worker.kill()
    assert [result.status for result in results.values()] == ["failed"] * 2
    assert "last worker" in results[0].message
