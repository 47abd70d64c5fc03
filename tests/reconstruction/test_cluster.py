"""A real Dask cluster of two worker processes on this machine."""

import operator
import os
import signal
import socket
import sys
import time
from concurrent.futures import wait
from contextlib import nullcontext
from functools import partial

import numpy as np
import psutil
import pytest

from sparse4d import InputError
from sparse4d.reconstruction import _cluster
from sparse4d.reconstruction._cluster import cluster, worker_environments
from sparse4d.reconstruction._methods.inpainting import tiles
from sparse4d.reconstruction._methods.multislice import tiles as multislice_tiles
from sparse4d.reconstruction._pipeline.self_check import BPFA, small_scan
from sparse4d.service._sweep import report
from tests.clusters import one_worker_killed, two_workers, worker_pids
from tests.reconstruction.multislice import scenes
from tests.reconstruction.recovery.scenes import recover
from tests.service.sweep.sweeps import scores, sweep, write_scan
from tests.services import until


@pytest.fixture(scope="module")
def executor():
    with two_workers() as executor:
        yield executor
        started = worker_pids(executor)
    assert not any(map(psutil.pid_exists, started))


def test_the_private_cluster_listens_on_loopback_only_and_admits_no_stranger(executor):
    for pid in (os.getpid(), *worker_pids(executor)):
        sockets = psutil.Process(pid).net_connections()
        assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
    assert executor.client.scheduler.address.startswith("tls://127.0.0.1:")
    with pytest.raises(InputError), cluster(executor.client.scheduler.address):
        pass


def test_workers_leave_control_c_to_the_command(executor):
    assert executor.submit(signal.getsignal, signal.SIGINT).result(60) == signal.SIG_IGN


def test_arguments_results_and_errors_arrive_as_they_are(executor):
    assert executor.submit(os.getpid).result(60) in worker_pids(executor)
    assert executor.submit(dict, key=(len, "ab")).result(60) == {"key": (len, "ab")}
    with pytest.raises(ZeroDivisionError):
        executor.submit(operator.truediv, 1, 0).result(60)


def test_a_killed_worker_comes_back_however_long_its_restart_takes(executor):
    before = set(worker_pids(executor))
    with one_worker_killed(executor):
        assert executor.submit(abs, -1).result(60) == 1
    assert len(set(worker_pids(executor)) - before) == 1


def test_a_sweep_that_loses_a_worker_scores_as_on_one_machine(executor, tmp_path, monkeypatch):
    monkeypatch.setattr(report, "_figures", lambda *_: ())
    flags = [write_scan(tmp_path / "scan.h5"), "--probe-ratios", "10%,20%", "--detector-factors", 2]
    sweep(*flags, "--out", tmp_path / "alone")
    monkeypatch.setattr(_cluster, "cluster", {"local": nullcontext(executor)}.get)
    with one_worker_killed(executor):
        sweep(*flags, "--scheduler", "local", "--out", tmp_path / "spread")
    assert scores(tmp_path / "spread") == scores(tmp_path / "alone")


@pytest.mark.parametrize("method", ["per-pixel", "joint"])
def test_pixels_and_tiles_that_lose_a_worker_come_out_as_on_one_machine(
    executor, monkeypatch, method
):
    monkeypatch.setattr(tiles, "TILE_SIDE", 24 if method == "joint" else 512)
    scan = small_scan((40, 64))
    frames = scan.frames[:, 1::4, 1::4].reshape(len(scan.positions), -1)
    quick = BPFA.model_copy(update={"epochs": 2})
    job = partial(recover, frames, scan.positions, scan.scan_shape, method, settings=quick)
    alone = job(held_out=np.arange(0, 900, 30))
    with one_worker_killed(executor):
        spread = job(held_out=np.arange(0, 900, 30), executor=executor)
    assert len(spread.learned()["noise_sd"]) == (6 if method == "joint" else 16)
    np.testing.assert_equal(spread.state(), alone.state())


def test_a_fit_in_tiles_survives_the_loss_of_a_worker(executor, monkeypatch):
    monkeypatch.setattr(multislice_tiles, "TILE_WINDOWS", 1)
    frames, positions, shape = scenes.exposed(scenes.scan(), 0.08)
    given = frames[positions[:, 0] < 32], positions[positions[:, 0] < 32], (32, shape[1])
    with one_worker_killed(executor):
        there = scenes.fitted(given, executor=executor).images["projected_phase"]
    assert scenes.score_db(there, scenes.TRUE_PHASE[:32]) > 30


def test_cancelled_work_does_not_hold_up_a_wait(executor):
    futures = [executor.submit(time.sleep, 0.3) for _ in range(40)]
    for future in futures:
        future.cancel()
    assert not wait(futures, timeout=0).not_done


def in_this_process(workers, port=0):
    from distributed import LocalCluster

    address = {"host": "127.0.0.1", "protocol": "tcp", "scheduler_port": port}
    return LocalCluster(
        n_workers=workers, processes=False, dashboard_address="127.0.0.1:0", **address
    )


def test_work_on_a_cluster_without_workers_ends_with_advice(monkeypatch):
    monkeypatch.setattr(_cluster, "PATIENCE_S", 0.4)
    with (
        in_this_process(workers=0) as empty,
        cluster(empty.scheduler_address) as executor,
        pytest.raises(ConnectionError, match="no worker"),
    ):
        executor.submit(abs, -1).result(30)


@pytest.mark.parametrize("gap", ["brief", "beyond the client's retries"])
def test_a_scheduler_that_comes_back_is_used_again(gap):
    with in_this_process(workers=0) as first, cluster(first.scheduler_address) as executor:
        port, waiting = first.scheduler.port, executor.submit(abs, -1)
        if gap != "brief":
            executor.client._timeout = 0.2  # for its retries, and not for connecting afresh
        first.close()
        with pytest.raises(ConnectionError, match="dropped the work"):
            waiting.result(120)
        if gap != "brief":
            until(lambda: executor.client.status == "closed")
        with in_this_process(1, port):
            assert executor.submit(abs, -2).result(60) == 2


def test_work_is_refused_with_advice_while_the_scheduler_is_away(monkeypatch):
    with in_this_process(workers=0) as first, cluster(first.scheduler_address) as executor:
        monkeypatch.setitem(executor._connect.keywords, "timeout", 0.2)
        first.close()
        until(lambda: executor.client.status != "running")
        with pytest.raises(ConnectionError, match="has gone; start it"):
            executor.submit(abs, -1)


def test_an_address_where_no_scheduler_answers_is_named(monkeypatch):
    monkeypatch.setattr(_cluster, "CONNECT_S", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        port = silent.getsockname()[1]
        for address in (f"tcp://127.0.0.1:{port}", f"nonsense://127.0.0.1:{port}", " "):
            with pytest.raises(InputError, match="'local'"), cluster(address):
                pass


def test_without_an_address_dask_is_not_needed_and_with_one_it_is_asked_for(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with cluster(None) as executor:
        assert executor is None
    with pytest.raises(InputError, match=r"pip install .*\[cluster\]"), cluster("local"):
        pass


def test_each_local_worker_gets_one_gpu_or_one_core():
    def gpus(*arguments):
        return [each.get("CUDA_VISIBLE_DEVICES") for each in worker_environments(*arguments)]

    assert gpus(0, 3, 64 << 30, None) == [None] * 3
    assert gpus(2, 16, 64 << 30, None) == ["0", "1"]
    assert gpus(2, 16, 64 << 30, "3, GPU-ab") == ["3", "GPU-ab"]
    assert worker_environments(0, 16, 6 << 30, None) == [{"NUMBA_NUM_THREADS": "4"}] * 4
