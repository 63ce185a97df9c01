import pytest

from torchsparse.core.checks import host_memory


@pytest.mark.parametrize(
    "files",
    [
        {"sys/fs/cgroup/memory.max": "1000\n"},
        {"sys/fs/cgroup/memory/memory.limit_in_bytes": "1000\n"},
        {
            "proc/self/cgroup": "0::/job/step\n",
            "sys/fs/cgroup/job/step/memory.max": "max\n",
            "sys/fs/cgroup/job/memory.max": "1000\n",
        },
    ],
)
def test_the_limit_of_a_container_or_a_job_counts(tmp_path, files):
    assert host_memory(tmp_path / "empty") > 2**28
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert host_memory(tmp_path) == 1000
