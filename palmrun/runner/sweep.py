"""What follows a sweep: its summary and its exit code."""

import collections
from pathlib import Path
from typing import Any, ClassVar

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from palmrun.runner import terminal
from palmrun.runner.job import EXIT_CODES
from palmrun.runner.store import EARLIER, RECORD, ResultFolder, read_record


class SweepWatcher(Callback):
    """Notes where a sweep goes. Hydra's own end-of-sweep hook does not fire after Ctrl-C."""

    folder: ClassVar[Path | None] = None
    found: ClassVar[set[tuple[Path, int]]] = set()

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        SweepWatcher.folder = Path(config.hydra.sweep.dir)
        SweepWatcher.found = _finished_jobs(SweepWatcher.folder)

    @classmethod
    def conclude(cls) -> int:
        """Summarise the jobs of the sweep, if there was one, and return its exit code."""
        folder, cls.folder = cls.folder, None
        if folder is None:
            return 0
        return _summarise(folder, [job for job, _ in _finished_jobs(folder) - cls.found])


def _finished_jobs(folder: Path) -> set[tuple[Path, int]]:
    """Return each job's subfolder and when it finished, which tells a rerun from an earlier run."""
    records = (path for path in folder.rglob(RECORD) if not path.parent.name.startswith(EARLIER))
    return {(path.parent.relative_to(folder), path.stat().st_mtime_ns) for path in records}


def _summarise(folder: Path, jobs: list[Path]) -> int:
    from palmrun.report.summary import as_csv, summarise

    names = sorted((job.as_posix() for job in jobs), key=lambda name: (len(name), name))  # 2, 10
    records = {name: read_record(folder / name) for name in names}
    if not records:
        return 0
    given = (override for record in records.values() for override in record["overrides"])
    keys = dict.fromkeys(override.partition("=")[0] for override in given)
    ResultFolder(folder).write("summary.csv", as_csv(summarise(records, list(keys))))
    statuses = collections.Counter(record["status"] for record in records.values())
    terminal.report_sweep(statuses, folder / "summary.csv")
    return max(EXIT_CODES.get(status, 0) for status in statuses)
