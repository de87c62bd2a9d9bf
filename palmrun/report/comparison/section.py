"""Adds the comparison to a report, for any sweep with more than one method."""

import functools

import numpy as np
import pandas as pd

from palmrun.core.arrays import Array
from palmrun.report.comparison import figures, race, statistics, summary, tables, tuning
from palmrun.report.comparison.figures import Canvas
from palmrun.report.comparison.pairing import Pairing, paired
from palmrun.report.comparison.race import Metric, Race
from palmrun.report.content import Content
from palmrun.report.instances import Entry, entries_of
from palmrun.report.options import ReportOptions
from palmrun.report.styles import method_styles
from palmrun.report.sweep import MissingError, Sweep
from palmrun.report.text import plain

SHARED_METRICS = ("psnr", "accuracy")  # shown beside the objective wherever the jobs have them
MOST_DRAWN = 12
REPLACED = (
    *(f"tables/{name}" for name in ("ranking", "pairs", "targets", "final_quality")),
    *(f"figures/{name}" for name in ("performance_profile", "data_profile", "final_quality")),
)
"""The files whose names do not say which cost or metric they are for."""


def add_comparison(sweep: Sweep, options: ReportOptions, content: Content) -> None:
    """Add the summary, the tables and the figures, or a note on why there can be none."""
    entries = entries_of(sweep.jobs)
    styles = method_styles(list(dict.fromkeys(entry.method for entry in entries)))
    section = _Section(
        sweep, options, content, Canvas(styles, options.width or figures.USUAL_WIDTH)
    )
    if _has_rivals(entries):
        section.add(paired(entries))
    if sweep.tuning:
        tuning.add_tuning(sweep.tuning, content, section.canvas)
    tuning.add_merged(sweep.tuning_by_source, content)


def _has_rivals(entries: list[Entry]) -> bool:
    """Whether the jobs differ in their method, and not only in its budget."""
    if len({entry.method for entry in entries}) < 2:
        return False
    kinds = {repr((each.job.config.get("algo"), each.job.config.get("fused"))) for each in entries}
    return len(kinds) > 1 or len({entry.job.source for entry in entries}) > 1


class _Section:
    def __init__(
        self, sweep: Sweep, options: ReportOptions, content: Content, canvas: Canvas
    ) -> None:
        self.sweep = sweep
        self.options = options
        self.content = content
        self.canvas = canvas

    def add(self, everything: Pairing) -> None:
        content, cost = self.content, self.options.cost
        metric = Metric.named(self.options.metric, self.options.maximise)
        if len(everything.methods) < 2:
            if not self.sweep.experiment:
                content.summary.append("No two methods have run on the same instance.")
            return
        shared = [Metric.named(name) for name in SHARED_METRICS if _has(everything, name)]
        measured = None
        if race.is_traced(everything, metric, cost):
            measured = race.measured(everything, metric, cost)
        if measured and len(measured.pairing.methods) > 1:
            self._add_race(measured, everything)
            for each in shared if metric.name == "objective" else []:
                values = race.final_values(everything, each)
                quality = self._add_quality(everything, each, values, f"_{each.name}")
                content.summary.append(summary.best_in_metric(quality))
        elif metric.name != "objective" and not _has(everything, metric.name):
            known = dict.fromkeys(
                k for job in everything.jobs if job.is_done for k in job["metrics"]
            )
            raise MissingError(
                f"report.metric={metric.name} is none of {', '.join(['objective', *known])}"
            )
        elif metric.name != "objective" or shared:
            self._add_final(everything, shared[0] if metric.name == "objective" else metric)
        elif all(map(race.has_several_starts, everything.jobs)):
            self._add_final(everything, metric)
        else:
            content.summary.append(f"The methods cannot be ranked by {cost} to reach an objective.")
        content.summary.append(summary.failures(everything))
        is_timed = cost == "seconds" and any(item.name == "targets" for item in content.items)
        content.caveats += [*summary.cautions(self.sweep, everything, is_timed), *everything.notes]

    def _add_race(self, measured: Race, everything: Pairing) -> None:
        content, canvas, cost, metric = self.content, self.canvas, measured.cost, measured.metric
        spent = "solver time" if cost == "seconds" else cost
        direction = "highest" if metric.is_maximised else "lowest"
        meaning = (
            "The score is the area under the performance profile, on a logarithmic axis up to a "
            f"factor of {statistics.LARGEST_FACTOR:g}, averaged over the six tolerances. It is 1 "
            "for a method that is always the cheapest, and 0 for one that solves nothing."
        )
        basis = spent if metric.name == "objective" else f"{spent} to improve {metric.name}"
        order, pairs = self._add_ranking(
            measured.pairing, metric, measured.scores, everything, basis, meaning, cost == "seconds"
        )
        content.summary.insert(1, summary.margin_in_cost(measured, *order[:2]))
        content.caveats += summary.cut_short(measured)
        drawn = order[:MOST_DRAWN]
        if len(order) > MOST_DRAWN:
            content.caveats.append(
                f"The figures show the best {MOST_DRAWN} methods, and the tables all."
            )
        spread = "a band" if len(order) <= figures.MOST_BANDS else "bars"
        content.plot(
            f"gap_by_{cost}",
            f"The relative gap (F − F_best)/(F₀ − F_best), where F is the best {metric.name} so "
            f"far, F₀ the start's, and F_best the {direction} that any run reached on the "
            f"instance. Lines are medians over the instances, with {spread} between the quartiles. "
            "Lower and further left is better. A failed run stays at 1, and gaps under "
            f"{figures.SMALLEST_GAP:g} are drawn there.",
            figures.gap_points(measured, drawn),
            canvas.gaps,
        )
        targets = tables.targets(measured, order)
        content.table(
            "targets",
            f"The median {'seconds' if cost == 'seconds' else cost} to reach a relative gap of τ, "
            f"and in brackets the instances solved of {len(measured.curves)}. A dash means that "
            "half or more were not. The best, which solves the most at the least median cost, is "
            "in bold.",
            targets,
            display=tables.targets_shown(targets),
        )
        content.plot(
            "performance_profile",
            "Performance profiles: the share of the instances that a method solves within a factor "
            f"of the least {spent} of any method. The height at 1 is how often it is the cheapest, "
            "the height at the right is how often it gets there, and higher is better.",
            figures.performance_points(measured, drawn),
            functools.partial(canvas.profiles, xlabel="factor of the best"),
        )
        content.plot(
            "data_profile",
            f"Data profiles: the share of the instances that a method solves within a budget of "
            f"{spent}. Find your budget on the axis, and take the highest line there.",
            figures.data_points(measured, drawn),
            functools.partial(canvas.profiles, xlabel=figures.cost_label(cost)),
        )
        if metric.name == "objective":
            self._add_quality(measured.pairing, metric, measured.final_gaps, is_gap=True)
        else:
            self._add_quality(everything, metric, race.final_values(everything, metric))
        self._add_pairs(pairs, cost == "seconds")

    def _add_final(self, everything: Pairing, metric: Metric) -> None:
        """Rank by a metric that the traces do not follow."""
        values = race.final_values(everything, metric)
        present = [
            m
            for m, own in zip(everything.methods, values.T, strict=True)
            if not np.isnan(own).all()
        ]
        pairing = everything.restricted(present)
        if len(pairing.methods) < 2:
            raise MissingError(f"only one method reports {metric.name}")
        values = race.final_values(pairing, metric)
        better = "higher" if metric.is_maximised else "lower"
        meaning = (
            f"The score is the share of the other methods whose final {metric.name} it beats on an "
            f"instance, with ties as halves. {better.capitalize()} {metric.name} counts as better; "
            "report.maximise changes that."
        )
        basis = f"final {metric.name} ({better} is better)"
        order, pairs = self._add_ranking(
            pairing, metric, statistics.win_shares(values), everything, basis, meaning, False
        )
        self.content.summary.insert(1, summary.margin_in_metric(pairing, metric, values, order))
        self._add_quality(pairing, metric, values)
        self._add_pairs(pairs, False)

    def _add_ranking(
        self,
        pairing: Pairing,
        metric: Metric,
        scores: Array,
        everything: Pairing,
        basis: str,
        meaning: str,
        is_timed: bool,
    ) -> tuple[list[str], pd.DataFrame]:
        """Add the ranking and its sentences. Return the methods, best first, and their pairs."""
        ranking = tables.ranking(pairing, scores, everything)
        order = list(ranking["algo"])
        repeats = race.repeats(pairing, metric)
        pairs = tables.pairs(pairing, scores, order, is_timed, repeats)
        self.content.summary += [
            summary.leader(ranking, basis, len(pairing.runs)),
            summary.certainty(pairs, order, repeats),
        ]
        caption = (
            f"The ranking by {basis}. {meaning} The interval is a bootstrap over the instances."
        )
        self.content.table("ranking", caption, ranking, display=tables.ranking_shown(ranking))
        return order, pairs

    def _add_pairs(self, pairs: pd.DataFrame, is_timed: bool) -> None:
        ties = " Times within about 10 % are ties." if is_timed else ""
        caption = (
            f"Each pair's wins, ties and losses by the score on each instance.{ties} p is from a "
            f"paired permutation test with Holm's correction, and is bold at {statistics.LEVEL} or "
            "less."
        )
        self.content.table("pairs", caption, pairs, display=tables.pairs_shown(pairs))

    def _add_quality(
        self,
        pairing: Pairing,
        metric: Metric,
        values: Array,
        suffix: str = "",
        is_gap: bool = False,
    ) -> pd.DataFrame:
        """Add the table and the figure of final quality, and return the table."""
        table = tables.quality(pairing, metric, values, is_gap)
        what = "relative gap" if is_gap else f"{metric.name} behind each instance's best"
        self.content.table(
            f"final_quality{suffix}",
            f"Final quality, whatever it cost: the {what} where each run stopped, and the "
            "instances on which a method is the best or level with it. A method can be fast and "
            "still end at another local minimum.",
            table,
            display=tables.quality_shown(table, is_gap),
        )
        gaps = pd.DataFrame(
            values if is_gap else tables.behind_best(values), columns=pairing.methods
        )
        parts = (
            pd.DataFrame({"algo": name, "instance": gaps.index, "gap": gaps[name]})
            for name in table["algo"][:MOST_DRAWN]
        )
        label = "final relative gap" if is_gap else plain(f"{metric.name} behind the best")
        self.content.plot(
            f"final_quality{suffix}",
            f"The final {what}, with a mark for each instance and a bar at the median. Further "
            "left is better.",
            pd.concat(parts, ignore_index=True).dropna(),
            functools.partial(self.canvas.quality, xlabel=label, is_logarithmic=is_gap),
        )
        return table


def _has(pairing: Pairing, metric: str) -> bool:
    return bool(np.isfinite(race.final_values(pairing, Metric(metric, False))).any())
