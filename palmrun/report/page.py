"""A report's files, and its page, which needs no other file."""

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
from palmrun.report.content import Content, Plot
from palmrun.report.names import named
from palmrun.report.options import ReportOptions, report_options
from palmrun.report.sweep import Sweep
from palmrun.report.verdicts import Verdict

MOST_PICTURES, PICTURE_WIDTH = 24, 900
MOST_TROUBLES = 100
SIGNATURE = b'<meta name="generator" content="palmrun">'
QUICK = (
    "This is a small run on built-in data. It is not the reproduction, "
    "and its verdicts say nothing of the papers."
)


def analysed(sweep: Sweep) -> Content:
    """Return an experiment's own figures, tables and verdicts."""
    content = Content()
    analysis.add_built_in(sweep, content)
    # Another protocol than the source's can agree with it, but cannot refute it.
    keys = [
        k
        for k in sweep.changed_keys
        if k.partition(".")[0] in ("problem", "algo", "dataset", "stop", "tune")
    ]
    for place, claim in enumerate(content.claims):
        if keys and claim.verdict == Verdict.FAILS:
            evidence = f"{claim.evidence} That is a miss, but with {', '.join(keys)} changed."
            content.claims[place] = dataclasses.replace(
                claim, verdict=Verdict.INCONCLUSIVE, evidence=evidence
            )
    return content


def content_of(
    sweep: Sweep, options: ReportOptions | None = None, is_trusted: bool = False
) -> Content:
    """Return everything that the report shows. A user's analysis runs only if `is_trusted`."""
    content = analysed(sweep)
    content.section = "comparison"
    with content.attempt("The comparison"):
        add_comparison(sweep, options or report_options(), content)
    content.section = "overview"
    for add in (overview.add_medians, overview.add_curves):
        with content.attempt("The overview"):
            add(sweep, content)
    content.section = "analysis"
    analysis.add_users(sweep, content, is_trusted=is_trusted)
    return content


def cautions(sweep: Sweep) -> list[str]:
    """Say where an experiment is not the paper's, or the jobs' inputs differ."""
    experiment = sweep.experiment or {}
    notes = [QUICK] * bool(experiment.get("quick")) + experiment.get("notes", [])
    if first := experiment.get("first_seed"):
        notes.append(f"Its seeds are counted from {first}.")
    if changes := experiment.get("changes"):
        notes.append(f"This run departs from the experiment as shipped: {' '.join(changes)}.")
    if added := dict.fromkeys(job.label for job in sweep.jobs if job.label):
        notes.append(f"Added beside the paper's methods, and in no verdict: {'; '.join(added)}.")
    return notes + [f"The jobs read different versions of {k}." for k in _edited_files(sweep)]


def _edited_files(sweep: Sweep) -> list[str]:
    """Return the user's files that were edited between two of the finished jobs."""
    hashes = collections.defaultdict(set)
    for job in sweep.done:
        for path, noted in (job["dependencies"] or {}).items():
            hashes[path].add(noted["sha256"])
    return [path for path, seen in hashes.items() if len(seen) > 1]


def files(sweep: Sweep, content: Content, options: ReportOptions) -> Iterator[tuple[str, bytes]]:
    """Yield each file's name and content, the page last."""
    if content.comparison is not None:
        yield "comparison.csv", formats.as_csv(content.comparison)
    if sweep.experiment:
        yield "verdicts.csv", formats.as_csv(_verdicts(content))
    sections: dict[str, list[dict[str, Any]]] = collections.defaultdict(list)
    renderer = rendering.Renderer(options)
    for item in content.items:
        if not isinstance(item, Plot):
            yield f"tables/{item.name}.csv", formats.as_csv(item.data)
            yield f"tables/{item.name}.md", formats.as_markdown(item.shown)
            yield f"tables/{item.name}.tex", formats.as_latex(item.shown)
            is_papers = sweep.experiment and item.section != "comparison"
            rows = formats.rows_of(named(item.shown) if is_papers else item.shown)
            sections[item.section].append({"item": item, "rows": rows})
            continue
        made = {}
        with content.attempt(f"The figure {item.name}"):
            made = renderer.files(item)
            sections[item.section].append({"item": item, "image": _embedded(made["png"], "png")})
        yield from ((f"figures/{item.name}.{kind}", data) for kind, data in made.items())
    content.caveats += renderer.notes()
    pictures = list(_pictures(sweep))
    yield (
        "report.html",
        _rendered(
            "report.html",
            sweep=sweep,
            title=(sweep.experiment or {}).get("title")
            or f"palmrun: {sweep.folder.resolve().name}",
            cautions=cautions(sweep),
            content=content,
            own_claims=[("", claim) for claim in content.claims],
            items=sections["analysis"],
            compared=sections["comparison"],
            overview=sections["overview"],
            most_troubles=MOST_TROUBLES,
            pictures=[(label, _thumbnail(path)) for label, path in pictures[:MOST_PICTURES]],
            picture_count=len(pictures),
            works=citations.works_of(sweep),
            credits=citations.credits_of(sweep),
            **_standing(sweep),
        ),
    )


def index(root: Path, experiments: Mapping[str, str], refused: Mapping[str, str]) -> bytes:
    """Return the page over all the experiments under `root`, which are given with their titles."""
    entries: list[dict[str, Any]] = []
    for name, title in experiments.items():
        entry: dict[str, Any] = {"name": name, "title": title, "content": Content()}
        try:
            if name in refused:
                raise InputError(refused[name])
            sweep = Sweep.read(root / name)
        except InputError:
            entries.append(entry | {"absent": refused.get(name, "It has not been run.")})
            continue
        entry |= {"content": analysed(sweep), "cautions": cautions(sweep), **_standing(sweep)}
        entries.append(entry)
    is_quick = any(QUICK in entry.get("cautions", ()) for entry in entries)
    claims = [(entry["name"], claim) for entry in entries for claim in entry["content"].claims]
    by_verdict = {kind: [pair for pair in claims if pair[1].verdict == kind] for kind in Verdict}
    title = "The five papers" + (", in small" if is_quick else ", rerun")
    return _rendered(
        "index.html", title=title, entries=entries, by_verdict=by_verdict, quick=is_quick and QUICK
    )


def _verdicts(content: Content) -> pd.DataFrame:
    columns = ["claim", "verdict", "evidence", "source", "shown_in"]
    return pd.DataFrame(map(dataclasses.astuple, content.claims), columns=columns)


def _standing(sweep: Sweep) -> dict[str, Any]:
    """Return how the jobs ended, which need a look, and what they ran on."""
    records = [job.record or {"status": "not run"} for job in sweep.jobs]
    pairs = list(zip(sweep.jobs, records, strict=True))
    origins = (record["provenance"] for record in records if record.get("provenance"))
    return {
        "statuses": collections.Counter(record["status"] for record in records),
        "troubles": [
            (job, r["status"], r.get("error"))
            for job, r in pairs
            if not job.is_done or r["status"] == "diverged"
        ],
        "notes": collections.Counter(note for r in records for note in r.get("warnings", ())),
        "seconds": sum(record.get("seconds") or 0 for record in records),
        "machines": sorted(
            {
                f"palmrun {o['versions']['palmrun']} on {o['platform']}, {o['threads']} thread(s)"
                for o in origins
            }
        ),
    }


def _pictures(sweep: Sweep) -> Iterator[tuple[str, Path]]:
    """Yield the jobs' own figures. Their convergence is overlaid already."""
    for job in sweep.done:
        for name in itertools.dropwhile("trace.csv".__ne__, job["files"]):  # answers come before it
            is_figure = name.endswith(".png") and name != "convergence.png"
            if is_figure and Path(name).name == name and (job.folder / name).is_file():
                yield (
                    f"{job.name}/{name}: {overview.described(job, sweep.swept or ['algo'])}",
                    job.folder / name,
                )


def _thumbnail(path: Path) -> str:
    try:
        with Image.open(path) as image:
            image.thumbnail((PICTURE_WIDTH, PICTURE_WIDTH))
            image.convert("RGB").save(file := io.BytesIO(), "JPEG", quality=88)
    except OSError:
        return ""
    return _embedded(file.getvalue(), "jpeg")


def _embedded(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


@functools.cache
def _templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("palmrun.report")
    pages = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    pages.tests["bold"] = lambda cell: isinstance(cell, formats.Bold)
    return pages


def _rendered(template: str, **values: Any) -> bytes:
    return _templates().get_template(template).render(values).encode(errors="backslashreplace")
