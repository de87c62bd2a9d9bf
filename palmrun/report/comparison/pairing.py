"""Arranges a sweep's runs by instance and method, and says what had to be left out."""

import collections
from collections.abc import Sequence
from dataclasses import dataclass, field

from palmrun.core.stop import Status
from palmrun.report.instances import Entry
from palmrun.report.sweep import Job

FAILURES = (Status.DIVERGED, Status.FAILED)


def status_of(job: Job) -> str | None:
    """Return how a job ended, or None if it has not."""
    return job.record["status"] if job.record else None


def has_failed(job: Job) -> bool:
    return status_of(job) in FAILURES


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in "2 runs"."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[str]) -> str:
    """Join names as in a sentence. Those with commas of their own are kept apart by semicolons."""
    if any("," in name for name in names):
        return "; ".join(names)
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


@dataclass(frozen=True)
class Pairing:
    """The runs that can be compared. A method that does not apply to an instance has no run."""

    methods: list[str]
    runs: list[dict[str, Job]]
    """For each instance, its runs by method."""

    families: list[str]
    notes: list[str] = field(default_factory=list)

    def restricted(
        self, methods: Sequence[str], instances: Sequence[int] | None = None
    ) -> "Pairing":
        """Keep these methods, and those of these instances on which two of them still ran."""
        kept = range(len(self.runs)) if instances is None else instances
        runs = {i: {m: job for m, job in self.runs[i].items() if m in methods} for i in kept}
        runs = {i: own for i, own in runs.items() if len(own) >= min(2, len(methods))}
        present = [name for name in methods if any(name in own for own in runs.values())]
        return Pairing(present, list(runs.values()), [self.families[i] for i in runs], self.notes)

    @property
    def jobs(self) -> list[Job]:
        return [job for own in self.runs for job in own.values()]


def paired(entries: Sequence[Entry]) -> Pairing:
    """Keep the instances on which every method has ended or does not apply.

    If there is none, the methods with the fewest instances are left out until there is.
    """
    table: dict[int, dict[str, Job]] = collections.defaultdict(dict)
    repeats = 0
    for entry in entries:
        if status_of(entry.job) in (None, Status.INTERRUPTED):
            continue
        earlier = table[entry.instance].get(entry.method)
        repeats += earlier is not None
        if earlier is None or entry.job.is_done or not earlier.is_done:
            table[entry.instance][entry.method] = entry.job
    ran = {
        number: {name: job for name, job in own.items() if status_of(job) != Status.SKIPPED}
        for number, own in table.items()
    }
    coverage = collections.Counter(name for own in ran.values() for name in own)
    methods = [name for name in dict.fromkeys(e.method for e in entries) if name in coverage]
    notes = [f"{counted(repeats, 'run')} appeared twice; the later one is used."] if repeats else []

    dropped = []
    while not (complete := [k for k, own in table.items() if own.keys() >= {*methods}]) and methods:
        dropped.append(min(reversed(methods), key=coverage.__getitem__))
        methods.remove(dropped[-1])
    if dropped:
        notes.append(
            f"Left out, for lack of an instance in common with the rest: {listed(dropped)}."
        )
    if partial := len({entry.instance for entry in entries}) - len(complete):
        notes.append(f"Left out: {counted(partial, 'instance')} that not every method has run.")
    families = {entry.instance: entry.family for entry in entries}
    whole = Pairing(methods, [ran[k] for k in complete], [families[k] for k in complete], notes)
    pairing = whole.restricted(methods)
    for name in pairing.methods:
        if absent := sum(name not in own for own in pairing.runs):
            notes.append(
                f"{name} does not apply to {counted(absent, 'instance')}, "
                "and is scored on the rest."
            )
    return pairing
