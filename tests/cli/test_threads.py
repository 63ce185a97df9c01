import math
import os
import subprocess
import sys

import pytest
import torch
from threadpoolctl import threadpool_info

from torchsparse.cli import demo
from torchsparse.cli.flags import threads
from torchsparse.cli.main import _COMMANDS, main


@pytest.fixture
def environment(monkeypatch):
    """No setting of any thread pool, and four threads in torch."""
    for name in (*threads._COUNT_VARIABLES, *threads._SHORT_WAITS, "OMP_WAIT_POLICY"):
        monkeypatch.delenv(name, raising=False)
    before = torch.get_num_threads()
    torch.set_num_threads(4)
    yield monkeypatch
    torch.set_num_threads(before)


def pools():
    return [torch.get_num_threads(), *(pool["num_threads"] for pool in threadpool_info())]


@pytest.mark.parametrize("name", [*_COMMANDS, "fit", "predict"])
def test_every_command_has_the_flag(name, capsys):
    with pytest.raises(SystemExit):
        main([name, "--help"])
    assert "--threads" in capsys.readouterr().out


def test_the_flag_limits_every_pool_for_the_command_alone(environment):
    seen, before = [], (pools(), dict(os.environ))
    environment.setattr(demo, "run", lambda _: seen.extend([pools(), dict(os.environ)]))
    assert main(["demo", "--threads", "2"]) == 0
    assert seen[0][0] == max(seen[0]) == 2  # a library built without threads stays at one
    assert seen[1]["NUMBA_NUM_THREADS"] == "2"
    assert (pools(), dict(os.environ)) == before


@pytest.mark.parametrize("words", [["demo"], ["fit", "--config", "lista.yaml"]])
def test_a_bad_count_is_named(words, capsys):
    assert main([*words, "--threads", "0"]) == 2
    assert "threads must be from 1" in capsys.readouterr().err


def test_a_worker_process_starts_with_its_share(environment):
    code = "import numpy, threadpoolctl as t; print(t.threadpool_info()[0]['num_threads'])"
    with threads.limited_threads(3, workers=2):
        assert int(subprocess.check_output([sys.executable, "-c", code])) == 1


@pytest.mark.parametrize(
    ("idle", "quota", "expected"), [(0.1, 8, 1), (2.9, 8, 3), (8, 2, 2), (math.inf, math.inf, 4)]
)
def test_the_default_follows_the_idle_cores_and_the_quota(environment, idle, quota, expected):
    environment.setattr(threads, "idle_cores", lambda: idle)
    environment.setattr(threads, "cpu_quota", lambda: quota)
    with threads.limited_threads(None):
        assert torch.get_num_threads() == expected
    environment.setenv("OMP_NUM_THREADS", "4")
    with threads.limited_threads(None):
        assert torch.get_num_threads() == 4


@pytest.mark.parametrize(
    ("given", "expected"),
    [({}, "2000"), ({"GOMP_SPINCOUNT": "7"}, "7"), ({"OMP_WAIT_POLICY": "active"}, None)],
)
def test_waits_are_short_unless_the_user_chose(environment, given, expected):
    for name, value in given.items():
        environment.setenv(name, value)
    seen = []
    environment.setattr(demo, "run", lambda _: seen.append(os.getenv("GOMP_SPINCOUNT")))
    main(["demo", "--threads=1"])
    assert seen == [expected]


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's accounting")
def test_idle_time_is_summed_over_the_allowed_cores(tmp_path, monkeypatch):
    stat = tmp_path / "proc/stat"
    stat.parent.mkdir()
    stat.write_text("".join(f"cpu{n} 5 5 5 5 5 5 5 5 5 5\n" for n in range(3)) + "ctxt 9\n")
    later = "cpu0 15 5 5 5 5 5 5 5 9 5\ncpu1 7 5 5 13 5 5 5 5 5 5\ncpu2 5 5 5 15 5 5 5 5 5 5\n"
    monkeypatch.setattr(threads.time, "sleep", lambda _: stat.write_text(later))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1})
    assert threads.idle_cores(tmp_path) == pytest.approx(0.8)
    assert threads.idle_cores(tmp_path) == math.inf  # counters that stand still say nothing


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, math.inf),
        ({"job/cpu.max": "150000 100000\n", "job/step/cpu.max": "max 100000\n"}, 1.5),
        ({"cpu/cpu.cfs_quota_us": "200000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 2),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, math.inf),
    ],
)
def test_the_quota_of_a_container(tmp_path, files, expected):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": "0::/job/step\n", **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert threads.cpu_quota(tmp_path) == expected
