"""What follows a sweep: its summary and its exit code."""

import collections
from pathlib import Path
from typing import Any, ClassVar

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from palmrun.runner import terminal
from palmrun.runner.job import EXIT_CODES
from palmrun.runner.store import RECORD, ResultFolder, read_record


class SweepWatcher(Callback):
    """Notes where a sweep goes. Hydra's own end-of-sweep hook does not fire after Ctrl-C."""

    folder: ClassVar[Path | None] = None

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        SweepWatcher.folder = Path(config.hydra.sweep.dir)

    @classmethod
    def conclude(cls) -> int:
        """Summarise the sweep, if there was one, and return its exit code."""
        folder, cls.folder = cls.folder, None
        return summarise_folder(folder) if folder else 0


def summarise_folder(folder: Path) -> int:
    """Write summary.csv for the finished jobs under `folder`; return 1 if any failed."""
    from palmrun.report.summary import as_csv, summarise

    jobs = [path.parent.relative_to(folder) for path in folder.rglob(RECORD)]
    names = [job.as_posix() for job in jobs if job.name and not job.name.startswith("earlier-")]
    names.sort(key=lambda name: (len(name), name))  # 2 before 10
    records = {name: read_record(folder / name) for name in names}
    if not records:
        return 0
    given = (override for record in records.values() for override in record["overrides"])
    keys = dict.fromkeys(override.partition("=")[0] for override in given)
    ResultFolder(folder).write("summary.csv", as_csv(summarise(records, list(keys))))
    statuses = collections.Counter(record["status"] for record in records.values())
    terminal.report_sweep(statuses, folder / "summary.csv")
    return max(EXIT_CODES.get(status, 0) for status in statuses)
