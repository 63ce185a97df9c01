import os
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest

from torchsparse.core.errors import ConvergenceWarning
from torchsparse.core.runtime.notices import warn
from torchsparse.io.jobs import Runner
from torchsparse.io.parts import PartStore, fingerprint

CALLS = []


def square(values, power=2):
    CALLS.append(int(values[0]))
    if values[0] == 2:
        warn("two is slow", ConvergenceWarning)
    return {"values": values**power, "name": f"job {values[0]}", "process": os.getpid()}


def jobs(count, **options):
    return (partial(square, np.full(3, n), **options) for n in range(count))


@dataclass
class Options:
    weight: float


def test_the_key_follows_every_input(tmp_path):
    file = tmp_path / "input"
    file.write_text("one")
    before = fingerprint(file)
    file.write_text("other")
    zeros = np.zeros(4)
    values = [file, zeros, zeros.reshape(2, 2), zeros.astype(int), Options(1), Options(2)]
    values += [(1, (2,)), ((1,), 2), "1", 1, 1.0, True, {"a": 1}, {"b": 1}, square, jobs]
    assert len({before, *map(fingerprint, values)}) == len(values) + 1
    assert fingerprint(np.arange(6)[::2]) == fingerprint(np.array([0, 2, 4]))
    with pytest.raises(TypeError, match="cannot hold a function"):
        fingerprint(lambda: 0)


def test_an_interrupted_run_resumes_and_then_leaves_nothing(tmp_path):
    def run(stop=None, **options):
        CALLS.clear()
        with PartStore.beside(tmp_path / "out.csv") as store:
            for part in Runner(store=store).run(jobs(5, **options)):
                if part["name"] == stop:
                    raise KeyboardInterrupt
                yield int(part["values"][0])

    with pytest.warns(ConvergenceWarning), pytest.raises(KeyboardInterrupt):
        list(run("job 3"))
    with pytest.raises(KeyboardInterrupt):
        list(run("job 1", power=3))
    assert CALLS == [0, 1]
    first, second = (tmp_path / ".out.csv.parts" / f"{fingerprint(job)}.npz" for job in jobs(2))
    first.write_bytes(first.read_bytes()[:100])
    np.savez(second, values=np.array([{}]))
    with pytest.warns(ConvergenceWarning, match="two is slow"):
        assert list(run()) == [0, 1, 4, 9, 16]
    assert CALLS == [0, 1, 4]
    assert list(tmp_path.iterdir()) == []


MEETING = threading.Barrier(2, timeout=60)


def paused():
    MEETING.wait()
    MEETING.wait()
    return square(np.full(3, 2))


def test_a_job_keeps_its_own_warnings_and_leaves_those_of_other_threads(tmp_path):
    job, store = partial(paused), PartStore(tmp_path / "out.csv")
    with pytest.warns(UserWarning, match="two is slow|elsewhere") as caught, store:  # noqa: PT031
        before = list(warnings.filters)
        with ThreadPoolExecutor(1) as pool:
            done = pool.submit(list, Runner(store=store).run([job]))
            MEETING.wait()
            during = list(warnings.filters)
            warn("elsewhere")
            MEETING.wait()
            done.result()
        assert store.load(fingerprint(job))["_warnings"][:, 1].tolist() == ["two is slow"]
    assert during == before
    assert [str(w.message) for w in caught] == ["elsewhere", "two is slow"]


def test_processes_keep_the_order_and_draw_jobs_as_needed():
    drawn = []
    parts = Runner(workers=2).run(drawn.append(job) or job for job in jobs(12))
    with pytest.warns(ConvergenceWarning, match="two is slow"):
        seen = [(int(part["values"][0]), len(drawn), int(part["process"])) for part in parts]
    assert [value for value, _, _ in seen] == [n * n for n in range(12)]
    assert all(count <= n + 4 for n, (_, count, _) in enumerate(seen))
    assert os.getpid() not in {process for _, _, process in seen}


def square_or_die(values, marker):
    if values[0] == 5 and not os.path.exists(marker):
        os.mkdir(marker)
        os._exit(1)
    return {"values": values**2}


def test_a_dask_cluster_repeats_the_job_of_a_lost_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    work = (partial(square_or_die, np.full(3, n), str(tmp_path / "died")) for n in range(9))
    loopback = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, dashboard_address=None, silence_logs=50, **loopback
    ) as cluster:
        parts = list(Runner(scheduler=cluster.scheduler_address).run(work))
    assert (tmp_path / "died").exists()
    assert [part["values"].tolist() for part in parts] == [[n * n] * 3 for n in range(9)]


@pytest.mark.parametrize("options", [{"workers": 0}, {"workers": 2, "scheduler": "address"}])
def test_bad_settings_are_refused(options):
    with pytest.raises(ValueError, match="workers"):
        Runner(**options)


def test_a_lost_scheduler_is_one_error_and_keeps_the_parts(tmp_path):
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "processes": False, "silence_logs": 50}
    dashboards = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, **loopback, **dashboards
    ) as cluster:
        runner = Runner(scheduler=cluster.scheduler_address, store=PartStore(tmp_path))
        parts = runner.run(partial(dict, n=n) for n in range(9))
        assert next(parts)["n"] == 0
    with pytest.raises(ConnectionError, match="scheduler went away"):
        list(parts)
    assert list(tmp_path.glob("*.npz"))
