"""Executors and Dask clusters give the numbers of a local run."""

import multiprocessing
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import femsir as fs
from femsir.runtime.executors import batches, distributed
from tests.support import LINE, ROOT, example
from tests.support.commands import RING, contents, femsir, same, small, wait_for


class Immediate(Executor):
    """Neither threads nor processes, so that work is pickled for it, and yet cheap."""

    def submit(self, function, *arguments):
        future = Future()
        future.set_result(function(*arguments))
        return future


def same_runs(ours, theirs):
    shown = map(np.array_equal, ours.individuals(), theirs.individuals())
    return same(ours.series, theirs.series) and np.array_equal(ours.events, theirs.events) and all(shown)


@given(st.integers(0, 5000), st.integers(0, 5000))
def test_batches_cover_each_number_once(first, more):
    assert [k for batch in batches(first, first + more) for k in batch] == list(range(first, first + more))


def test_results_come_in_order_whoever_finishes_first():
    def task(k):
        time.sleep(0.01 * (5 - k))
        return k * k

    with ThreadPoolExecutor(5) as pool, distributed(lambda: task, range(5), pool) as results:
        assert list(results) == [0, 1, 4, 9, 16]


def test_processes_give_the_same_numbers_for_a_model_with_lambdas():
    def build(rate):
        return small(rate=lambda x: rate + x)

    def everything(**where):
        runs = fs.simulate(build(2), [1, 2], population=200, runs=5, seed=3, **where)
        return runs, fs.sweep(build, {"rate": [1, 2, 3]}, [1, 2], **where)

    runs, swept = everything(workers=1)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes, ThreadPoolExecutor(3) as threads:
        for executor in (processes, threads):
            other_runs, other = everything(executor=executor)
            assert same_runs(other_runs, runs)
            assert same(other.series, swept.series)


@pytest.mark.parametrize("name", [pytest.param("abidjan", marks=pytest.mark.slow), "grid_infectivity", "still_box"])
def test_a_scenario_survives_the_journey(name):
    model, settings = fs.load(example(name)), {"population": 1000, "runs": 2, "seed": 1}
    assert same_runs(fs.simulate(model, [1], **settings), fs.simulate(model, [1], **settings, executor=Immediate()))


def test_what_a_worker_finds_wrong_reaches_the_caller():
    lock = threading.Lock()
    with pytest.raises(fs.InputError, match="cannot be sent"):
        fs.simulate(small(rate=lambda x: x + lock.locked()), [1], population=9, executor=Immediate())
    with pytest.raises(fs.InputError, match="executor must be"):
        fs.simulate(small(), [1], population=9, executor=4)
    with ThreadPoolExecutor(2) as pool:
        with pytest.raises(fs.InputError, match=r"case 1 \(rate = '1 - t'\).*negative"):
            fs.sweep(small, {"rate": [1, "1 - t"]}, [2], executor=pool)
        with pytest.warns(fs.FemsirWarning, match="the front"):
            fs.sweep(example("wave"), {"domain.cells": [4]}, [0.1], executor=pool)


DIES_AT_WORK = """
import os
from distributed import WorkerPlugin

class Dying(WorkerPlugin):
    def transition(self, key, start, finish, **details):
        if finish == "executing":
            os._exit(9)

async def dask_setup(worker):
    await worker.plugin_add(Dying())
"""


def test_a_cluster_that_loses_a_worker_gives_the_local_numbers(tmp_path):
    dask = pytest.importorskip("distributed")
    simulate = ["simulate", *RING, "--set", "run.population=5000", "--runs", 60, "--seed", 2, "--out"]
    sweep = ["sweep", *RING, "--vary", "infection.rate=1,2,3", "--runs", 2, "--seed", 2, "--out"]
    assert femsir(*simulate, tmp_path / "local") == femsir(*sweep, tmp_path / "local") == 0

    with ExitStack() as stack:
        here = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        cluster = stack.enter_context(
            dask.LocalCluster(n_workers=0, scheduler_kwargs={"dashboard": False}, silence_logs=50, **here)
        )
        address, scheduler, workers = cluster.scheduler_address, cluster.scheduler, {}
        for name in "ab":
            line = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--name", name, "--nthreads", "1"]
            line += ["--no-nanny", "--no-dashboard", "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
            line += ["--preload", DIES_AT_WORK] if name == "a" else []
            environment = os.environ | {"PYTHONPATH": str(ROOT), "DASK_TEMPORARY_DIRECTORY": str(tmp_path)}
            log = stack.enter_context((tmp_path / f"{name}.log").open("w"))
            workers[name] = stack.enter_context(subprocess.Popen(line, env=environment, stderr=log))
            stack.callback(workers[name].kill)
        wait_for(lambda: len(scheduler.workers) == 2, workers["a"])

        assert femsir(*simulate, tmp_path / "remote", "--scheduler", address) == 0
        assert workers["a"].wait(timeout=10) == 9
        assert len(scheduler.workers) == 1
        assert femsir(*sweep, tmp_path / "remote", "--scheduler", address) == 0
        with dask.Client(address, set_as_default=False) as client:
            model, settings = small(fs.torus(LINE, 8)), {"population": 50, "runs": 3, "seed": 1}
            assert same_runs(fs.simulate(model, [1], **settings, executor=client), fs.simulate(model, [1], **settings))
            leaps = settings | {"population": 10**7, "engine": "leap"}
            assert same_runs(fs.simulate(model, [1], **leaps, executor=client), fs.simulate(model, [1], **leaps))
            noise = fs.fluctuate(fs.solve(model, [1]), 50)
            assert (noise.sample(3, 1, executor=client).series["I"] == noise.sample(3, 1).series["I"]).all()
    assert contents(tmp_path / "remote") == contents(tmp_path / "local")
