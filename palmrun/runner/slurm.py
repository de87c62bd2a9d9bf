"""Slurm settings that a sweep needs and submitit does not handle."""

import contextlib
import re
import subprocess

from omegaconf import DictConfig, read_write

DEFAULT_MAX_ARRAY_SIZE = 1001


def max_array_size() -> int:
    """Return the cluster's maximum size of a job array. It rejects a larger array entirely."""
    output = ""
    with contextlib.suppress(OSError, subprocess.TimeoutExpired):
        command = ["scontrol", "show", "config"]
        output = subprocess.run(command, capture_output=True, errors="replace", timeout=30).stdout
    sizes = re.findall(r"\b(?:MaxArraySize|max_array_tasks)\s*=\s*(\d+)", output)
    # A size of 0 forbids arrays, and submitit sends a single job without one.
    return max(min(map(int, sizes), default=DEFAULT_MAX_ARRAY_SIZE), 1)


def pass_cores_to_srun(launcher: DictConfig) -> None:
    """In Slurm 22.05, `srun` does not inherit `cpus_per_task`, so all threads share one core."""
    if not str(launcher._target_).endswith("SlurmLauncher"):
        return
    if cores := launcher.cpus_per_task:
        with read_write(launcher):
            launcher.setup = [f"export SRUN_CPUS_PER_TASK={cores}", *(launcher.setup or [])]
