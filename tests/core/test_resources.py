"""The memory and the threads that a fit may use, on machines of other kinds."""

import threading
from types import SimpleNamespace

import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from sksysid._core import resources
from sksysid._data.statistics import _on_threads

GIB = 2**30
MACHINES = {
    "Windows or macOS": ({}, 64),
    "Docker": ({"/proc/self/cgroup": "0::/", "memory.max": 4 * GIB}, 4),
    "systemd": (
        {
            "/proc/self/cgroup": "0::/user.slice/fit.scope",
            "user.slice/memory.max": "max",
            "user.slice/fit.scope/memory.max": 6 * GIB,
            "other.slice/memory.max": GIB,
        },
        6,
    ),
    "Slurm, whose limit is on the job above the step": (
        {
            "/proc/self/cgroup": "5:cpu:/other\n4:memory:/slurm/job_7/step_0",
            "memory/slurm/job_7/memory.limit_in_bytes": 2 * GIB,
            "memory/slurm/job_7/step_0/memory.limit_in_bytes": 2**63 - 4096,
            "memory/other/memory.limit_in_bytes": GIB,
        },
        2,
    ),
}


@pytest.mark.parametrize("machine", MACHINES)
def test_a_fit_gets_half_of_what_its_process_may_use(machine, tmp_path, monkeypatch):
    files, allowed = MACHINES[machine]
    for name, text in files.items():
        path = tmp_path / (name[1:] if name[0] == "/" else f"sys/fs/cgroup/{name}")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{text}\n")
    monkeypatch.setattr(resources, "_ROOT", tmp_path)
    monkeypatch.setattr(resources, "_caps", list)
    total = SimpleNamespace(total=64 * GIB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: total)
    assert resources.memory_limit() == allowed * GIB // 2


class LimitForEachThread(threading.local):
    """MKL, as threadpoolctl presents it."""

    count = 4

    def info(self):
        return [{"filepath": "mkl", "num_threads": self.count}]

    def select(self, filepath):
        return self

    def limit(self, limits):
        self.before, self.count = self.count, limits
        return self

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.count = self.before


def test_each_worker_limits_its_own_blas(monkeypatch):
    mkl = LimitForEachThread()
    monkeypatch.setattr(resources, "_blas", lambda: mkl)
    seen = [*_on_threads(lambda _: (threading.get_ident(), mkl.count), [(0, 1)] * 8)]
    assert threading.get_ident() not in dict(seen)
    assert {count for _, count in seen} == {1}
    assert mkl.count == 4


def test_a_blas_that_does_not_tell_leaves_all_cores(monkeypatch):
    monkeypatch.setattr(resources, "_blas", lambda: SimpleNamespace(info=list))
    monkeypatch.setattr("os.cpu_count", lambda: 8)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert resources.allowed_threads() == 8
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert resources.allowed_threads() == 2


def test_fits_that_overlap_leave_blas_as_they_found_it():
    entered, may_leave = threading.Event(), threading.Event()

    def later_fit():
        with resources.one_blas_thread():
            entered.set()
            may_leave.wait()

    def counts():
        return [p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas"]

    with threadpool_limits(2):
        before, later = counts(), threading.Thread(target=later_fit)
        with resources.one_blas_thread():
            inside = counts()
            later.start()
            entered.wait()
        may_leave.set()
        later.join()
        assert set(inside) == {1} and counts() == before
