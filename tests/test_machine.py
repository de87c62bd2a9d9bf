"""Cores, memory and folders, with mocks for the control groups and for other systems."""

import ctypes
import os
import sys
import tempfile
import types

import pytest

from palmrun import InputError, limits, machine
from palmrun.jit.threads import thread_count

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs owners and modes")


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    """Put the process in fake control groups, on a machine with 64 cores."""

    def clear_caches():
        machine.cores.cache_clear()
        machine._memory_caps.cache_clear()

    def write_groups(membership, files):
        (tmp_path / "membership").write_text(membership)
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(machine, "PROCESS_CGROUPS", tmp_path / "membership")
    monkeypatch.setattr(machine, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    slurm = [name for name in os.environ if name.startswith("SLURM_")]
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", *slurm):
        monkeypatch.delenv(name, raising=False)
    clear_caches()
    yield write_groups
    clear_caches()


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": 10**8}),
        ("0::/job/step", {"job/memory.max": 10**8, "job/step/memory.max": "max"}),
        ("0::/job/step", {"job/memory.max": 10**9, "job/step/memory.max": 10**8}),
        ("4:memory:/job\n1:cpu:/\n0::/", {"memory/job/memory.limit_in_bytes": 10**8}),
        ("4:memory:/docker/unseen", {"memory/memory.limit_in_bytes": 10**8}),
    ],
)
def test_work_over_the_cgroup_memory_limit_is_rejected(cgroups, membership, files):
    cgroups(membership, files)
    with pytest.raises(InputError, match=r"the limit is 0\.1 GB"):
        limits.require_memory(2e8, "It")


def cgroup_v1_files(quota):
    return {"cpu/job/cpu.cfs_quota_us": quota, "cpu/job/cpu.cfs_period_us": 100000}


@pytest.mark.parametrize(
    ("membership", "files", "threads"),
    [
        ("0::/", {"cpu.max": "300000 100000"}, 3),
        ("0::/pod/box", {"pod/cpu.max": "250000 100000", "pod/box/cpu.max": "max 100000"}, 3),
        ("0::/", {"cpu.max": "10000 100000"}, 1),
        ("0::/", {"cpu.max": "9900000 100000"}, 64),
        ("3:cpuset:/\n2:cpu,cpuacct:/job", cgroup_v1_files(500000), 5),
        ("2:cpu,cpuacct:/job", cgroup_v1_files(-1), 64),
    ],
)
def test_threads_follow_a_cpu_quota(cgroups, membership, files, threads):
    cgroups(membership, files)
    assert thread_count() == threads


@pytest.mark.parametrize(
    ("variables", "threads"),
    [
        ({"SLURM_CPUS_PER_TASK": "3", "SLURM_CPUS_ON_NODE": "6"}, 3),
        ({"SLURM_CPUS_ON_NODE": "6"}, 6),
        ({"OMP_NUM_THREADS": "4,2"}, 4),
    ],
)
def test_threads_follow_the_environment(cgroups, monkeypatch, variables, threads):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert thread_count() == threads


@pytest.mark.parametrize(
    ("variables", "files"),
    [
        ({"SLURM_MEM_PER_NODE": "100"}, {}),
        ({"SLURM_MEM_PER_CPU": "25", "SLURM_CPUS_ON_NODE": "4"}, {}),
        ({"SLURM_MEM_PER_NODE": "0"}, {"memory.high": 100 << 20, "memory.max": "max"}),
    ],
)
def test_memory_follows_slurms_grant_and_the_throttle(cgroups, monkeypatch, variables, files):
    cgroups("0::/", files)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert machine.memory() == 100 << 20


def test_windows_has_an_affinity_mask(cgroups, monkeypatch):
    def fill(process, process_mask, system_mask):
        process_mask.contents.value = 0b1011
        system_mask.contents.value = 0b11111111

    kernel32 = types.SimpleNamespace(GetProcessAffinityMask=fill)
    monkeypatch.setattr(ctypes, "windll", types.SimpleNamespace(kernel32=kernel32), raising=False)
    monkeypatch.setattr(machine, "sys", types.SimpleNamespace(platform="win32"))
    monkeypatch.delattr(os, "sched_getaffinity")
    assert thread_count() == 3


def test_a_system_without_groups_or_affinity_uses_every_core(cgroups, monkeypatch):
    monkeypatch.delattr(os, "sched_getaffinity")
    monkeypatch.setattr(os, "cpu_count", lambda: 10)
    assert thread_count() == 10


def test_windows_has_a_memory_limit(cgroups, monkeypatch):
    def fill(status):
        assert int.from_bytes(bytes(status)[:4], sys.byteorder) == ctypes.sizeof(status) == 64
        status[1] = 10**8

    kernel32 = types.SimpleNamespace(GlobalMemoryStatusEx=fill)
    monkeypatch.setattr(ctypes, "windll", types.SimpleNamespace(kernel32=kernel32), raising=False)
    monkeypatch.setattr(machine, "sys", types.SimpleNamespace(platform="win32"))
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert machine.memory() == 10**8


@pytest.fixture
def private(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return machine.private_folder()


@posix
def test_the_private_folder_is_the_same_at_each_run_and_closed_to_others(private, tmp_path):
    assert machine.private_folder() == private == tmp_path / f"palmrun-{os.getuid()}"
    assert private.stat().st_mode & 0o777 == 0o700


@posix
@pytest.mark.parametrize("flaw", ["open", "link", "foreign"])
def test_a_folder_that_another_user_could_write_to_is_not_used(private, monkeypatch, flaw):
    if flaw == "open":
        private.chmod(0o777)
    elif flaw == "link":
        private.symlink_to(private.rename(private.with_name("elsewhere")))
    else:
        monkeypatch.setattr(os, "getuid", lambda other=os.getuid() + 1: other)  # noqa: B008
        private.rename(private.with_name(f"palmrun-{os.getuid()}"))
    assert machine.private_folder() is None


def test_the_working_folder_is_not_used_as_a_temporary_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert machine.private_folder() is None
    assert not list(tmp_path.iterdir())
