"""Arranges a sweep's runs by instance and method, and says what had to be left out."""

import collections
from collections.abc import Sequence
from dataclasses import dataclass, field

from palmrun.core.stop import Status
from palmrun.report.instances import MatchedJob
from palmrun.report.sweep import Job

FAILURES = (Status.DIVERGED, Status.FAILED)


def job_status(job: Job) -> str | None:
    """Return how a job ended, or None if it has not."""
    return job.record["status"] if job.record else None


def has_failed(job: Job) -> bool:
    return job_status(job) in FAILURES


def format_count(count: int, noun: str) -> str:
    """Return a count with its noun, as in "2 runs"."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def join_names(names: Sequence[str]) -> str:
    """Join names as in a sentence. If any name contains a comma, use semicolons instead."""
    if any("," in name for name in names):
        return "; ".join(names)
    if len(names) < 2:
        return "".join(names)
    return f"{', '.join(names[:-1])} and {names[-1]}"


@dataclass(frozen=True)
class Pairing:
    """The runs that can be compared. A method that does not apply to an instance has no run."""

    methods: list[str]
    runs: list[dict[str, Job]]
    """For each instance, its runs by method."""

    families: list[str]
    """For each instance, its problem's name."""

    notes: list[str] = field(default_factory=list)

    def subset(self, methods: Sequence[str], instances: Sequence[int] | None = None) -> "Pairing":
        """Keep these methods and instances, except instances that are left with a single run."""
        if instances is None:
            instances = range(len(self.runs))
        kept = {}
        for i in instances:
            runs = {name: job for name, job in self.runs[i].items() if name in methods}
            if len(runs) >= min(2, len(methods)):
                kept[i] = runs
        present = [name for name in methods if any(name in runs for runs in kept.values())]
        return Pairing(present, list(kept.values()), [self.families[i] for i in kept], self.notes)

    @property
    def jobs(self) -> list[Job]:
        return [job for runs in self.runs for job in runs.values()]


def pair_runs(entries: Sequence[MatchedJob]) -> Pairing:
    """Keep the instances on which every method has ended or does not apply.

    If there is none, the methods with the fewest instances are left out until there is.
    """
    notes = []
    ended, duplicates = _group_ended_jobs(entries)
    if duplicates:
        notes.append(f"{format_count(duplicates, 'run')} appeared twice; the later one is used.")
    ran = {
        instance: {name: job for name, job in runs.items() if job_status(job) != Status.SKIPPED}
        for instance, runs in ended.items()
    }
    coverage = collections.Counter(name for runs in ran.values() for name in runs)
    all_methods = dict.fromkeys(entry.method for entry in entries)
    methods = [name for name in all_methods if name in coverage]

    dropped = []
    while True:
        complete = [instance for instance, runs in ended.items() if runs.keys() >= set(methods)]
        if complete or not methods:
            break
        rarest = min(reversed(methods), key=lambda name: coverage[name])
        methods.remove(rarest)
        dropped.append(rarest)
    if dropped:
        notes.append(
            f"Left out, for lack of an instance in common with the rest: {join_names(dropped)}."
        )
    families = {entry.instance: entry.family for entry in entries}
    if incomplete := len(families) - len(complete):
        instances = format_count(incomplete, "instance")
        notes.append(f"Left out: {instances} that not every method has run.")

    pairing = Pairing(methods, [ran[i] for i in complete], [families[i] for i in complete], notes)
    pairing = pairing.subset(methods)
    absences = {name: sum(name not in runs for runs in pairing.runs) for name in pairing.methods}
    for absent in dict.fromkeys(filter(None, absences.values())):
        names = [name for name, count in absences.items() if count == absent]
        does, is_ = ("does", "is") if len(names) == 1 else ("do", "are")
        instances = format_count(absent, "instance")
        notes.append(
            f"{join_names(names)} {does} not apply to {instances}, and {is_} scored on the rest."
        )
    return pairing


def _group_ended_jobs(entries: Sequence[MatchedJob]) -> tuple[dict[int, dict[str, Job]], int]:
    """Return the jobs that have ended, by instance and method, and the number of duplicates.

    A later duplicate replaces an earlier one, unless only the earlier one finished.
    """
    ended: dict[int, dict[str, Job]] = collections.defaultdict(dict)
    duplicates = 0
    for entry in entries:
        if job_status(entry.job) in (None, Status.INTERRUPTED):
            continue
        earlier = ended[entry.instance].get(entry.method)
        if earlier is not None:
            duplicates += 1
        if earlier is None or entry.job.is_done or not earlier.is_done:
            ended[entry.instance][entry.method] = entry.job
    return ended, duplicates
