"""Rankings by problem, by coverage and under two budgets, on results whose outcome is known."""

from pathlib import Path

import numpy as np
import pytest

from palmrun import defaults
from palmrun.report import page
from palmrun.report.sweep import Sweep

from made_up import decay, write_job

pytestmark = pytest.mark.usefixtures("workspace")


def report():
    content = page.build_content(Sweep.of([Path("out")]))
    assert content.errors == []
    return " ".join(content.summary), {item.name: item for item in content.items}


def test_a_method_for_one_easy_problem_is_placed_among_its_rivals_there():
    rates = {
        "easy": {"a": 1.0, "b": 0.2, "niche": 0.9},
        "hard": {"a": 0.2, "b": 0.8, "niche": None},
    }
    for problem, by_method in rates.items():
        for algo, rate in by_method.items():
            for seed in range(3):
                status = "max_iter" if rate else "skipped"
                folder = f"out/{problem}_{algo}_{seed}"
                objective = decay(rate or 1, floor=seed)
                write_job(folder, algo, seed, objective, status=status, problem={"name": problem})
    text, items = report()
    ranking = items["ranking"].data.set_index("algo")
    assert (ranking.index[0], ranking["failed"].sum()) == ("niche", 0)
    assert "niche applies to only 3 instances, on which it comes in place 2 of 3" in text
    assert "Of the methods that apply to all, a is ahead" in text
    (row,) = items["coverage"].data.itertuples()
    assert (row.algo, row.place, row.best_rival, row.rival_score) == ("niche", 2, "a", 1.0)
    by_problem = items["ranking_by_problem"].data.groupby("problem")["algo"].agg(list)
    assert dict(by_problem) == {"easy": ["a", "niche", "b"], "hard": ["b", "a"]}
    assert items["ranking_by_problem"].display["hard"].iloc[0] == "–"

    profile = items["overall_profile"].data.groupby("algo")["share"].mean()
    assert dict(profile) == pytest.approx(dict(ranking["score"]), abs=0.01)


@pytest.mark.parametrize("speed", [1, 10])
def test_each_ranking_sees_only_its_own_budget(speed):
    """`lean` is better by gradients, and `quick` by time. A faster machine runs `quick` longer."""
    stop = defaults.read("config")["stop"] | {"max_seconds": 1.0, "min_gradients": 50}
    for seed in range(3):
        for algo, rate, step_seconds in ("lean", 0.3, 1.0), ("quick", 0.1, 0.01):
            length = max(50, round(speed / step_seconds)) + 1
            steps = np.arange(length)
            objective = decay(rate, floor=seed, length=length)
            seconds = steps * step_seconds / speed
            write_job(
                f"out/{algo}{seed}",
                algo,
                seed,
                objective,
                seconds,
                columns={"gradients": steps},
                stop=stop,
            )
    _, items = report()
    by_time = items["targets"].data.groupby("algo")["solved"].sum()
    assert dict(by_time) == {"quick": 18, "lean": 0 if speed == 1 else 3}
    by_gradients = items["ranking_gradients"].data.set_index("algo")["score"]
    # quick reaches the gaps 0.1 and 0.01 at steps 24 and 47, and lean at steps 8 and 16.
    expected = sum(1 - np.log(ratio) / np.log(100) for ratio in (24 / 8, 47 / 16)) / 6
    assert dict(by_gradients) == pytest.approx({"lean": 1.0, "quick": expected})
