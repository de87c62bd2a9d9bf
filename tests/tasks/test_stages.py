"""The stage runner: interruption, partial results, checkpoints and the clock."""

import itertools
import re
import threading
from pathlib import Path

import numpy as np
import pytest

import palmrun
from palmrun import Iteration, State, Status, Stop
from palmrun.core import clock
from palmrun.tasks import checkpoints
from palmrun.tasks.checkpoints import Checkpoints
from palmrun.tasks.stages import Stages


def countdown(interrupt_at=None):
    def states():
        for k in itertools.count():
            if k == interrupt_at:
                raise KeyboardInterrupt
            yield State((np.array([float(k)]),), objective=-k, step_norm=1.0)

    return Iteration(states())


def test_an_interrupted_solve_is_the_last_result_and_no_stage_follows():
    stages = Stages()

    def results():
        yield stages.iterate("first", countdown(), Stop(2))
        yield stages.iterate("second", countdown(interrupt_at=4), Stop(9))
        pytest.fail("a stage began after the interrupt")

    run = stages.last(results())
    assert (run.status, run.iterations) == (Status.INTERRUPTED, 3)


def test_an_interrupted_auxiliary_solve_is_discarded():
    stages = Stages()

    def results():
        yield stages.iterate("first", countdown(), Stop(2))
        yield stages.auxiliary().iterate("second", countdown(interrupt_at=4), Stop(9))

    run = stages.last(results())
    assert (run.status, run.iterations) == (Status.MAX_ITER, 2)
    assert stages.with_status(run).status == Status.INTERRUPTED


def test_an_interrupt_before_any_result_is_raised():
    def results():
        raise KeyboardInterrupt
        yield

    with pytest.raises(KeyboardInterrupt):
        Stages().last(results())


def test_a_part_labels_its_progress():
    reports = []
    Stages(lambda *report: reports.append(report)).part("trial 2").iterate(
        "x", countdown(), Stop(1)
    )
    assert reports == [("trial 2, x", 0, 1), ("trial 2, x", 1, 1)]


@pytest.fixture
def now(monkeypatch):
    """A list whose one item is the time for the checkpoints and for the solver's clock."""
    time = [0.0]
    stand_in = type("Time", (), dict.fromkeys(["monotonic", "perf_counter"], lambda: time[0]))
    monkeypatch.setattr(checkpoints, "time", stand_in)
    monkeypatch.setattr(clock, "time", stand_in)
    monkeypatch.setattr(clock, "_lost", 0.0)
    return time


@pytest.mark.parametrize("cost", [0.01, 0.5, 1.0])
def test_checkpoints_come_every_minute_cost_little_and_are_not_timed(now, cost):
    times = [0.0]

    def write(arrays, files):
        times.append(now[0])
        now[0] += cost

    def take_a_second(k, state):
        now[0] += 1

    stages = Stages(checkpoints=Checkpoints(write))
    stopwatch = stages.stopwatch()
    stages.iterate("x", countdown(), Stop(999), observe=take_a_second, to_arrays=lambda x: {})
    assert np.diff([*times, now[0]]).max() <= 60
    assert now[0] < 1.02 * 1000
    assert stopwatch.seconds == pytest.approx(1000)


def test_a_kept_result_is_written_during_a_later_stage_and_only_once(now):
    written = []
    stages = Stages(checkpoints=Checkpoints(lambda arrays, files: written.append(arrays)))
    stages.keep(lambda: {"x": 1})
    stages.auxiliary().keep(lambda: {"x": 2})
    assert written == []
    for _ in range(2):
        now[0] += 60
        stages.auxiliary().progress("later", 0, 1)
    assert written == [{"x": 1}]


def test_a_checkpoint_that_cannot_be_written_does_not_fail_the_run(monkeypatch):
    def refuse(arrays, files):
        raise OSError("No space left on device")

    monkeypatch.setattr(checkpoints, "INTERVAL", 0)
    stages = Stages(checkpoints=Checkpoints(refuse))
    assert stages.iterate("x", countdown(), Stop(3), to_arrays=lambda x: {}).iterations == 3


def test_a_write_that_outlasts_the_interval_leaves_time_for_the_solver(now):
    def write(arrays, files):
        now[0] += 100

    def take_a_second(k, state):
        now[0] += 1

    stages = Stages(checkpoints=Checkpoints(write))
    stages.iterate("x", countdown(), Stop(999), observe=take_a_second, to_arrays=lambda x: {})
    assert now[0] <= 2 * 1000 + 100


def test_a_result_offered_during_a_write_on_another_thread_is_not_lost(now):
    written = []

    def write(arrays, files):
        written.append((arrays, dict(files)))
        if len(written) == 1:
            other.start()
            other.join(0.05)

    saver = Checkpoints(write)
    other = threading.Thread(target=saver.offer, args=[lambda: {"x": 2}, {"b.png": b""}])
    now[0] += 60
    saver.offer(lambda: {"x": 1})
    other.join()
    now[0] += 60
    saver.write_if_due()
    assert written == [({"x": 1}, {}), ({"x": 2}, {"b.png": b""})]


def test_no_problem_handles_signals_or_reads_the_clock():
    package = Path(palmrun.__file__).parent
    pattern = r"\bKeyboardInterrupt\b|import .*\b(signal|time|clock|interrupts)\b|core\.interrupts"
    users = {
        file.relative_to(package).as_posix()
        for folder in ("problems", "tasks", "imaging", "data", "plots")
        for file in (package / folder).rglob("*.py")
        if re.search(pattern, file.read_text("utf-8"))
    }
    chunk_passes = {"data/chunked/store.py", "data/chunked/sharing.py"}  # they run on threads
    assert users == {"tasks/stages.py", "tasks/checkpoints.py", *chunk_passes}
