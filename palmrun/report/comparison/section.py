"""Adds the comparison to a report, for any sweep with more than one method."""

import dataclasses
import functools

import numpy as np
import pandas as pd

from palmrun.core.arrays import Array
from palmrun.report.comparison import families, figures, race, statistics, summary, tables, tuning
from palmrun.report.comparison.figures import Canvas
from palmrun.report.comparison.pairing import Pairing, pair_runs
from palmrun.report.comparison.race import Metric, Race
from palmrun.report.content import Content
from palmrun.report.fonts import escape_mathtext
from palmrun.report.instances import MatchedJob, match_instances
from palmrun.report.options import ReportOptions
from palmrun.report.styles import assign_styles
from palmrun.report.sweep import MissingResultsError, Sweep

SHARED_METRICS = ("psnr", "accuracy")  # shown beside the objective wherever the jobs have them
MAX_DRAWN_METHODS = 12
MAX_POOLED_METHODS = 20  # the figure of pooled profiles has larger panels
CRITERION_DEPENDENT_FILES = (
    *(f"tables/{name}" for name in ("ranking", "pairs", "targets", "final_quality")),
    *(f"tables/{name}" for name in ("ranking_by_problem", "coverage")),
    *(
        f"tables/{name}_gradients"
        for name in ("ranking", "ranking_by_problem", "coverage", "pairs")
    ),
    "figures/overall_profile",
    *(f"figures/{name}" for name in ("performance_profile", "data_profile", "final_quality")),
)
"""The files whose names do not include the cost or metric, so a rebuild removes them first."""


def add_comparison(sweep: Sweep, options: ReportOptions, content: Content) -> None:
    """Add the summary, the tables and the figures, or a note on why there can be none."""
    entries = match_instances(sweep.jobs)
    styles = assign_styles(list(dict.fromkeys(entry.method for entry in entries)))
    canvas = Canvas(styles, options.width or figures.DEFAULT_WIDTH)
    if _has_rivals(entries):
        _ComparisonBuilder(sweep, options, content, canvas).add(pair_runs(entries))
    if sweep.tuning:
        tuning.add_tuning(sweep.tuning, content, canvas)
    tuning.add_merged_tuning(sweep.tuning_by_source, content)


def _has_rivals(entries: list[MatchedJob]) -> bool:
    """Whether the jobs differ in their method, and not only in its budget."""
    if len({entry.method for entry in entries}) < 2:
        return False
    jobs = [entry.job for entry in entries]
    configs = {repr((job.config.get("algo"), job.config.get("fused"))) for job in jobs}
    return len(configs) > 1 or len({job.source for job in jobs}) > 1


class _ComparisonBuilder:
    """Adds the parts of the comparison to a report's content."""

    def __init__(
        self, sweep: Sweep, options: ReportOptions, content: Content, canvas: Canvas
    ) -> None:
        self.sweep = sweep
        self.options = options
        self.content = content
        self.canvas = canvas
        self.gradient_pairs: pd.DataFrame | None = None

    def add(self, all_runs: Pairing) -> None:
        """Add the ranking, and the notes on failures and on unequal treatment."""
        content = self.content
        if len(all_runs.methods) < 2:
            if not self.sweep.experiment:
                content.summary.append("No two methods have run on the same instance.")
            return
        self._add_applicable_ranking(all_runs)
        content.summary.append(summary.describe_failures(all_runs))
        has_targets = any(item.name == "targets" for item in content.items)
        is_timed = self.options.cost == "seconds" and has_targets
        content.caveats += summary.warn_of_unequal_treatment(self.sweep, all_runs, is_timed)
        content.caveats += all_runs.notes

    def _add_applicable_ranking(self, all_runs: Pairing) -> None:
        """Rank by cost if the traces allow it, and otherwise by a final value."""
        cost = self.options.cost
        metric = Metric.named(self.options.metric, self.options.maximise)
        shared = [Metric.named(name) for name in SHARED_METRICS if _reports_metric(all_runs, name)]
        measured = None
        if race.is_traced(all_runs, metric, cost):
            measured = race.measure_race(all_runs, metric, cost)
        if measured and len(measured.pairing.methods) > 1:
            self._add_race(measured, all_runs)
            if metric.name == "objective":
                for shared_metric in shared:
                    self._add_shared_metric(all_runs, shared_metric)
        elif metric.name != "objective":
            _require_metric(all_runs, metric.name)
            self._add_final_ranking(all_runs, metric)
        elif shared:
            self._add_final_ranking(all_runs, shared[0])
        elif all(map(race.has_several_starts, all_runs.jobs)):
            self._add_final_ranking(all_runs, metric)
        else:
            self.content.summary.append(
                f"The methods cannot be ranked by {cost} to reach an objective."
            )

    def _add_shared_metric(self, all_runs: Pairing, metric: Metric) -> None:
        values = race.final_values(all_runs, metric)
        quality = self._add_quality(all_runs, metric, values, suffix=f"_{metric.name}")
        self.content.summary.append(summary.describe_best_final(quality))

    def _add_race(self, measured: Race, all_runs: Pairing) -> None:
        """Rank by the cost to reach each target."""
        content = self.content
        metric = measured.metric
        is_timed = measured.cost == "seconds"
        cost_name = "solver time" if is_timed else measured.cost
        score_definition = (
            "The score is the area under the performance profile, on a logarithmic axis up to a "
            f"factor of {statistics.MAX_FACTOR:g}, averaged over the six tolerances. It is 1 "
            "for a method that is always the cheapest, and 0 for one that solves nothing."
        )
        basis = cost_name if metric.name == "objective" else f"{cost_name} to improve {metric.name}"
        order, pairs = self._add_ranking(
            measured.pairing, metric, measured.scores, all_runs, basis, score_definition, is_timed
        )
        content.summary.insert(1, summary.describe_cost_margin(measured, *order[:2]))
        content.summary[1:1] = self._add_breakdown(measured, order)
        content.caveats += summary.warn_of_early_stops(measured)
        drawn = order[:MAX_DRAWN_METHODS]
        rankings = [(measured, order)]
        if is_timed and all(map(race.has_two_budgets, all_runs.jobs)):
            rankings += self._add_gradient_ranking(all_runs, metric)
        if len(rankings) > 1 or len(set(measured.pairing.families)) > 1:
            self._add_pooled_profiles(rankings)
        if len(order) > MAX_DRAWN_METHODS:
            content.caveats.append(
                f"The figures show the best {MAX_DRAWN_METHODS} methods, and the tables all."
            )
        self._add_gaps(measured, drawn)
        self._add_targets(measured, order)
        self._add_profiles(measured, drawn, cost_name)
        if metric.name == "objective":
            self._add_quality(measured.pairing, metric, measured.final_gaps, is_gap=True)
        else:
            self._add_quality(all_runs, metric, race.final_values(all_runs, metric))
        self._add_pairs(pairs, is_timed)
        if self.gradient_pairs is not None:
            self.content.add_table(
                "pairs_gradients",
                "The same pairs, by gradients.",
                self.gradient_pairs,
                display=tables.format_pairs(self.gradient_pairs),
            )

    def _add_breakdown(self, measured: Race, order: list[str], suffix: str = "") -> list[str]:
        """Add the rankings by problem and by coverage. Return what qualifies the overall leader."""
        if len(set(measured.pairing.families)) > 1:
            table = families.tabulate_families(measured)
            self.content.add_table(
                f"ranking_by_problem{suffix}",
                f"The score by {measured.cost} within each problem, with the best in bold. A dash "
                "means that the method does not apply, and an asterisk that it applies to only "
                "some of the problem's instances.",
                table,
                display=families.format_families(table, order),
            )
        coverage = families.tabulate_coverage(measured, order)
        if len(coverage):
            self.content.add_table(
                f"coverage{suffix}",
                f"The methods that apply to only some instances, by {measured.cost}. Their scores "
                "are means over those instances alone, so each is placed here among the methods "
                "that ran on all of them.",
                coverage,
                display=families.format_coverage(coverage),
            )
        return list(families.qualify_leader(measured, coverage, order))

    def _add_gradient_ranking(
        self, all_runs: Pairing, metric: Metric
    ) -> list[tuple[Race, list[str]]]:
        """Add a second ranking, by gradients. Return its race and its order, if there is one."""
        content = self.content
        measured = race.measure_race(dataclasses.replace(all_runs, notes=[]), metric, "gradients")
        pairing = measured.pairing
        if len(pairing.methods) < 2:
            return []
        ranking = tables.tabulate_ranking(pairing, measured.scores, all_runs)
        order = list(ranking["algo"])
        labels = race.label_duplicates(pairing, metric)
        pairs = tables.tabulate_pairs(pairing, measured.scores, order, False, labels)
        content.add_table(
            "ranking_gradients",
            "The ranking by block gradients, which do not depend on the machine. A gradient that "
            "reuses the products of the one before counts in full, so inner steps cost more here "
            "than they do in time.",
            ranking,
            display=tables.format_ranking(ranking),
        )
        content.summary += [
            summary.describe_leader(ranking, "gradients", len(pairing.runs)),
            *self._add_breakdown(measured, order, "_gradients"),
            summary.describe_significance(pairs, order, labels),
        ]
        self.gradient_pairs = pairs
        content.caveats += [
            f"By gradients: {note}" for note in pairing.notes if note not in all_runs.notes
        ]
        return [(measured, order)]

    def _add_pooled_profiles(self, rankings: list[tuple[Race, list[str]]]) -> None:
        parts = [
            families.pooled_profile_points(measured, order[:MAX_POOLED_METHODS])
            for measured, order in rankings
        ]
        self.content.add_plot(
            "overall_profile",
            "Performance profiles over all the instances and tolerances: the share of the targets "
            "that a method reaches within a factor of the least cost of any method. The area under "
            "a line is its score. Each method is drawn on the instances to which it applies.",
            pd.concat(parts, ignore_index=True),
            self.canvas.draw_pooled_profiles,
        )

    def _add_gaps(self, measured: Race, methods: list[str]) -> None:
        metric = measured.metric
        direction = "highest" if metric.is_maximised else "lowest"
        spread = "a band" if len(methods) <= figures.MAX_BANDS else "bars"
        self.content.add_plot(
            f"gap_by_{measured.cost}",
            f"The relative gap (F − F_best)/(F₀ − F_best), where F is the best {metric.name} so "
            f"far, F₀ the start's, and F_best the {direction} that any run reached on the "
            f"instance. Lines are medians over the instances, with {spread} between the quartiles. "
            "Lower and further left is better. A failed run stays at 1, and gaps under "
            f"{figures.MIN_GAP:g} are drawn there.",
            figures.gap_points(measured, methods),
            self.canvas.draw_gaps,
        )

    def _add_targets(self, measured: Race, methods: list[str]) -> None:
        targets = tables.tabulate_targets(measured, methods)
        self.content.add_table(
            "targets",
            f"The median {measured.cost} to reach a relative gap of τ, "
            f"and in brackets the instances solved of {len(measured.curves)}. A dash means that "
            "half or more were not. The best, which solves the most at the least median cost, is "
            "in bold.",
            targets,
            display=tables.format_targets(targets),
        )

    def _add_profiles(self, measured: Race, methods: list[str], cost_name: str) -> None:
        self.content.add_plot(
            "performance_profile",
            "Performance profiles: the share of the instances that a method solves within a factor "
            f"of the least {cost_name} of any method. The height at 1 is how often it is the "
            "cheapest, the height at the right is how often it gets there, and higher is better.",
            figures.performance_points(measured, methods),
            functools.partial(self.canvas.draw_profiles, xlabel="factor of the best"),
        )
        self.content.add_plot(
            "data_profile",
            "Data profiles: the share of the instances that a method solves within a budget of "
            f"{cost_name}. Find your budget on the axis, and take the highest line there.",
            figures.data_points(measured, methods),
            functools.partial(self.canvas.draw_profiles, xlabel=figures.cost_label(measured.cost)),
        )

    def _add_final_ranking(self, all_runs: Pairing, metric: Metric) -> None:
        """Rank by the final values of a metric that the traces do not record."""
        values = race.final_values(all_runs, metric)
        present = [
            name
            for name, column in zip(all_runs.methods, values.T, strict=True)
            if not np.isnan(column).all()
        ]
        pairing = all_runs.subset(present)
        if len(pairing.methods) < 2:
            raise MissingResultsError(f"only one method reports {metric.name}")
        values = race.final_values(pairing, metric)
        better = "higher" if metric.is_maximised else "lower"
        score_definition = (
            f"The score is the share of the other methods whose final {metric.name} it beats on an "
            f"instance, with ties as halves. {better.capitalize()} {metric.name} counts as better; "
            "report.maximise changes that."
        )
        basis = f"final {metric.name} ({better} is better)"
        scores = statistics.win_shares(values)
        order, pairs = self._add_ranking(
            pairing, metric, scores, all_runs, basis, score_definition, is_timed=False
        )
        margin = summary.describe_metric_margin(pairing, metric, values, order)
        self.content.summary.insert(1, margin)
        self._add_quality(pairing, metric, values)
        self._add_pairs(pairs, is_timed=False)

    def _add_ranking(
        self,
        pairing: Pairing,
        metric: Metric,
        scores: Array,
        all_runs: Pairing,
        basis: str,
        score_definition: str,
        is_timed: bool,
    ) -> tuple[list[str], pd.DataFrame]:
        """Add the ranking and its sentences. Return the methods, best first, and their pairs."""
        ranking = tables.tabulate_ranking(pairing, scores, all_runs)
        order = list(ranking["algo"])
        duplicate_labels = race.label_duplicates(pairing, metric)
        pairs = tables.tabulate_pairs(pairing, scores, order, is_timed, duplicate_labels)
        self.content.summary += [
            summary.describe_leader(ranking, basis, len(pairing.runs)),
            summary.describe_significance(pairs, order, duplicate_labels),
        ]
        caption = (
            f"The ranking by {basis}. {score_definition} The interval is a bootstrap over the "
            "instances."
        )
        self.content.add_table("ranking", caption, ranking, display=tables.format_ranking(ranking))
        return order, pairs

    def _add_pairs(self, pairs: pd.DataFrame, is_timed: bool) -> None:
        ties = " Times within about 10 % are ties." if is_timed else ""
        caption = (
            f"Each pair's wins, ties and losses by the score on each instance.{ties} p is from a "
            "paired permutation test with Holm's correction, and is bold at "
            f"{statistics.SIGNIFICANCE} or less."
        )
        self.content.add_table("pairs", caption, pairs, display=tables.format_pairs(pairs))

    def _add_quality(
        self,
        pairing: Pairing,
        metric: Metric,
        values: Array,
        suffix: str = "",
        is_gap: bool = False,
    ) -> pd.DataFrame:
        """Add the table and the figure of final quality, and return the table."""
        table = tables.tabulate_quality(pairing, metric, values, is_gap)
        quantity = "relative gap" if is_gap else f"{metric.name} behind each instance's best"
        self.content.add_table(
            f"final_quality{suffix}",
            f"Final quality, whatever it cost: the {quantity} where each run stopped, and the "
            "instances on which a method is the best or level with it. A method can be fast and "
            "still end at another local minimum.",
            table,
            display=tables.format_quality(table, is_gap),
        )
        gaps = pd.DataFrame(
            values if is_gap else tables.subtract_best(values), columns=pairing.methods
        )
        parts = (
            pd.DataFrame({"algo": name, "instance": gaps.index, "gap": gaps[name]})
            for name in table["algo"][:MAX_DRAWN_METHODS]
        )
        label = (
            "final relative gap" if is_gap else escape_mathtext(f"{metric.name} behind the best")
        )
        self.content.add_plot(
            f"final_quality{suffix}",
            f"The final {quantity}, with a mark for each instance and a bar at the median. Further "
            "left is better.",
            pd.concat(parts, ignore_index=True).dropna(),
            functools.partial(self.canvas.draw_quality, xlabel=label, is_logarithmic=is_gap),
        )
        return table


def _reports_metric(pairing: Pairing, metric: str) -> bool:
    return bool(np.isfinite(race.final_values(pairing, Metric(metric, False))).any())


def _require_metric(pairing: Pairing, metric: str) -> None:
    if not _reports_metric(pairing, metric):
        known = dict.fromkeys(
            name for job in pairing.jobs if job.is_done for name in job["metrics"]
        )
        raise MissingResultsError(
            f"report.metric={metric} is none of {', '.join(['objective', *known])}"
        )
