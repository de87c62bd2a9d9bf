"""Builds a report's content, and renders its files and its self-contained HTML page."""

import base64
import collections
import dataclasses
import functools
import io
import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from PIL import Image

from palmrun.errors import InputError
from palmrun.report import analysis, citations, formats, overview, rendering
from palmrun.report.comparison.section import add_comparison
from palmrun.report.content import Content, PaperClaim, Plot
from palmrun.report.names import with_display_names
from palmrun.report.options import ReportOptions, report_options
from palmrun.report.sweep import Sweep
from palmrun.report.verdicts import Verdict

MAX_THUMBNAILS = 24
THUMBNAIL_WIDTH = 900
MAX_LISTED_JOBS = 100
PROTOCOL_GROUPS = ("problem", "algo", "dataset", "stop", "tune")
SIGNATURE = b'<meta name="generator" content="palmrun">'
QUICK_RUN_NOTE = (
    "This is a small run on built-in data. It is not the reproduction, "
    "and its verdicts say nothing of the papers."
)


def analyse_experiment(sweep: Sweep) -> Content:
    """Return the figures, tables and verdicts of the sweep's built-in analysis, if it has one."""
    content = Content()
    analysis.add_built_in_analysis(sweep, content)
    changed = [key for key in sweep.changed_keys if key.partition(".")[0] in PROTOCOL_GROUPS]
    if not changed:
        return content
    # A protocol that differs from the source's can confirm a claim but cannot refute it.
    for position, claim in enumerate(content.claims):
        if claim.verdict == Verdict.FAILS:
            evidence = f"{claim.evidence} That is a miss, but with {', '.join(changed)} changed."
            content.claims[position] = dataclasses.replace(
                claim, verdict=Verdict.INCONCLUSIVE, evidence=evidence
            )
    return content


def build_content(
    sweep: Sweep, options: ReportOptions | None = None, is_trusted: bool = False
) -> Content:
    """Return everything that the report shows. A user's analysis runs only if `is_trusted`."""
    content = analyse_experiment(sweep)
    content.section = "comparison"
    with content.attempt("The comparison"):
        add_comparison(sweep, options or report_options(), content)
    content.section = "overview"
    for add in (overview.add_medians, overview.add_curves):
        with content.attempt("The overview"):
            add(sweep, content)
    content.section = "analysis"
    analysis.add_user_analysis(sweep, content, is_trusted=is_trusted)
    return content


def collect_cautions(sweep: Sweep) -> list[str]:
    """Return notes on where an experiment departs from the paper, or the jobs' inputs differ."""
    experiment = sweep.experiment or {}
    is_benchmark = "version" in experiment
    notes = _describe_benchmark(sweep) if is_benchmark else [QUICK_RUN_NOTE] * sweep.is_quick
    notes += experiment.get("notes", [])
    if first_seed := experiment.get("first_seed"):
        notes.append(f"Its seeds are counted from {first_seed}.")
    if changes := experiment.get("changes"):
        notes.append(f"This run departs from the experiment as shipped: {' '.join(changes)}.")
    added = dict.fromkeys(job.label for job in sweep.jobs if job.label)
    if added and not is_benchmark:
        notes.append(f"Added beside the paper's methods, and in no verdict: {'; '.join(added)}.")
    notes += [f"The jobs read different versions of {path}." for path in _find_edited_files(sweep)]
    return notes


def _describe_benchmark(sweep: Sweep) -> list[str]:
    """Return the version of a benchmark suite, and what keeps this run from representing it."""
    experiment = sweep.experiment or {}
    name = f"version {experiment['version']} of {experiment['name']}"
    notes = [f"This is {name}."]
    if sweep.is_quick:
        notes = [f"This is the quick form of {name}. It is too small to rank the methods."]
    replaced = dict.fromkeys(
        f"{group}={job.setting(group)}"
        for job in sweep.jobs
        for group in ("problem", "algo")
        if not job.label and (job.setting(f"{group}.build") or job.setting(f"{group}.base"))
    )
    if replaced:
        notes.append(f"These are defined by your own files: {', '.join(replaced)}.")
    return notes


def _find_edited_files(sweep: Sweep) -> list[str]:
    """Return the user's files that were edited between two of the finished jobs."""
    hashes = collections.defaultdict(set)
    for job in sweep.done:
        for path, dependency in (job["dependencies"] or {}).items():
            hashes[path].add(dependency["sha256"])
    return [path for path, versions in hashes.items() if len(versions) > 1]


def render_files(
    sweep: Sweep, content: Content, options: ReportOptions
) -> Iterator[tuple[str, bytes]]:
    """Yield the name and bytes of each file of the report, with the HTML page last."""
    if content.comparison is not None:
        yield "comparison.csv", formats.as_csv(content.comparison)
    if sweep.experiment:
        yield "verdicts.csv", formats.as_csv(_tabulate_verdicts(content))
    sections: dict[str, list[dict[str, Any]]] = collections.defaultdict(list)
    renderer = rendering.Renderer(options)
    for item in content.items:
        if isinstance(item, Plot):
            rendered = {}
            with content.attempt(f"The figure {item.name}"):
                rendered = renderer.render(item)
                image = _data_url(rendered["png"], "png")
                sections[item.section].append({"item": item, "image": image})
            for extension, data in rendered.items():
                yield f"figures/{item.name}.{extension}", data
        else:
            table = item.displayed
            yield f"tables/{item.name}.csv", formats.as_csv(item.data)
            yield f"tables/{item.name}.md", formats.as_markdown(table)
            yield f"tables/{item.name}.tex", formats.as_latex(table)
            if sweep.experiment and item.section != "comparison":
                table = with_display_names(table)
            sections[item.section].append({"item": item, "rows": formats.format_rows(table)})
    content.caveats += renderer.describe_replacements()
    yield "report.html", _render_report(sweep, content, sections)


def _render_report(
    sweep: Sweep, content: Content, sections: Mapping[str, list[dict[str, Any]]]
) -> bytes:
    title = (sweep.experiment or {}).get("title") or f"palmrun: {sweep.folder.resolve().name}"
    figures = list(_find_job_figures(sweep))
    return _render_template(
        "report.html",
        sweep=sweep,
        title=title,
        caution_notes=collect_cautions(sweep),
        content=content,
        claims=[("", claim) for claim in content.claims],
        analysis_items=sections["analysis"],
        comparison_items=sections["comparison"],
        overview_items=sections["overview"],
        max_listed_jobs=MAX_LISTED_JOBS,
        thumbnails=[(label, _make_thumbnail(path)) for label, path in figures[:MAX_THUMBNAILS]],
        figure_count=len(figures),
        cited_works=citations.find_cited_works(sweep),
        data_credits=citations.find_data_credits(sweep),
        **_summarise_jobs(sweep),
    )


def render_index(root: Path, experiments: Mapping[str, str], refused: Mapping[str, str]) -> bytes:
    """Render the page that summarises all the experiments under `root`.

    `experiments` maps each name to its title, and `refused` to the reason why it could not start.
    """
    entries = []
    for name, title in experiments.items():
        entry: dict[str, Any] = {"name": name, "title": title, "content": Content()}
        entries.append(entry)
        if name in refused:
            entry["absent"] = refused[name]
            continue
        try:
            sweep = Sweep.read(root / name)
        except InputError:
            entry["absent"] = "It has not been run."
            continue
        entry["content"] = analyse_experiment(sweep)
        entry["caution_notes"] = collect_cautions(sweep)
        entry.update(_summarise_jobs(sweep))
    is_quick = any(QUICK_RUN_NOTE in entry.get("caution_notes", ()) for entry in entries)
    by_verdict: dict[Verdict, list[tuple[str, PaperClaim]]] = {verdict: [] for verdict in Verdict}
    for entry in entries:
        for claim in entry["content"].claims:
            by_verdict[claim.verdict].append((entry["name"], claim))
    return _render_template(
        "index.html",
        title="The five papers, in small" if is_quick else "The five papers, rerun",
        entries=entries,
        by_verdict=by_verdict,
        quick_note=QUICK_RUN_NOTE if is_quick else None,
    )


def _tabulate_verdicts(content: Content) -> pd.DataFrame:
    columns = ["claim", "verdict", "evidence", "source", "shown_in"]
    return pd.DataFrame(map(dataclasses.astuple, content.claims), columns=columns)


def _summarise_jobs(sweep: Sweep) -> dict[str, Any]:
    """Return the template variables for the jobs' statuses, failures, warnings and machines."""
    records = [job.record or {"status": "not run"} for job in sweep.jobs]
    unsuccessful = [
        (job, record["status"], record.get("error"))
        for job, record in zip(sweep.jobs, records, strict=True)
        if not job.is_done or record["status"] == "diverged"
    ]
    unsuccessful.sort(key=lambda entry: entry[1] == "skipped")  # only the first are listed
    warnings = [warning for record in records for warning in record.get("warnings", ())]
    machines = {
        _describe_machine(record["provenance"]) for record in records if record.get("provenance")
    }
    return {
        "statuses": collections.Counter(record["status"] for record in records),
        "unsuccessful_jobs": unsuccessful,
        "warnings": collections.Counter(warnings),
        "seconds": sum(record.get("seconds") or 0 for record in records),
        "machines": sorted(machines),
    }


def _describe_machine(provenance: Mapping[str, Any]) -> str:
    version = provenance["versions"]["palmrun"]
    return f"palmrun {version} on {provenance['platform']}, {provenance['threads']} thread(s)"


def _find_job_figures(sweep: Sweep) -> Iterator[tuple[str, Path]]:
    """Yield the label and path of each job's figures, except those that the overview repeats."""
    for job in sweep.done:
        # Output images are listed before trace.csv, and figures after it.
        for name in itertools.dropwhile(lambda name: name != "trace.csv", job["files"]):
            is_figure = name.endswith(".png") and name != "convergence.png"
            if is_figure and Path(name).name == name and (job.folder / name).is_file():
                description = overview.describe_job(job, sweep.swept or ["algo"])
                yield f"{job.name}/{name}: {description}", job.folder / name


def _make_thumbnail(path: Path) -> str:
    """Return a data URL of the downscaled image, or an empty string if it cannot be read."""
    buffer = io.BytesIO()
    try:
        with Image.open(path) as image:
            image.thumbnail((THUMBNAIL_WIDTH, THUMBNAIL_WIDTH))
            image.convert("RGB").save(buffer, "JPEG", quality=88)
    except OSError:
        return ""
    return _data_url(buffer.getvalue(), "jpeg")


def _data_url(image: bytes, image_format: str) -> str:
    return f"data:image/{image_format};base64,{base64.b64encode(image).decode()}"


@functools.cache
def _template_environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("palmrun.report"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.tests["bold"] = lambda cell: isinstance(cell, formats.Bold)
    return environment


def _render_template(template: str, **variables: Any) -> bytes:
    html = _template_environment().get_template(template).render(variables)
    return html.encode(errors="backslashreplace")
