"""The slides after Xu and Yin on the swimmer: local minima, and the parts by NMF and by NTF."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from palmrun.core.arrays import Array
from palmrun.report.content import Content
from palmrun.report.curves import LinePlot, tile_images
from palmrun.report.experiments.xu_yin import EXACT_FIT_ERROR, race
from palmrun.report.names import display_name
from palmrun.report.sweep import Job, MissingResultsError, Sweep, select_first_seed, tabulate
from palmrun.report.verdicts import (
    ConfidenceInterval,
    Judgement,
    decide_verdict,
    mean_by_seed,
    require_agreement,
    require_all,
)

IMAGE_SIDE = 32
MIN_VISIBLE_FRACTION = 0.05  # of an image's mass: a smaller ghost or limb does not count
MIN_COSINE = 0.99  # between a true part and its estimate, for the part to count as resolved
MAX_RECONSTRUCTION_ERROR = 0.005  # relative; of the fit from which the true parts are recovered
TILES_PER_ROW = 6


class SwimmerParts(NamedTuple):
    """A factorisation's components, matched to the true parts."""

    images: Array
    """For each true part, the sum of the components that belong to it. The torso is last."""

    ghost: float
    """The mean fraction of a limb's image that lies on the torso."""

    resolved: int
    """The number of parts that are matched to `MIN_COSINE`."""


def _load_components(job: Job) -> tuple[Array, Array]:
    """Return each component's flattened image, and its weight in each input image."""
    if job["problem"] == "nmf":
        return job.array("X").T, job.array("Y")
    weights = job.array("A3").T
    images = np.einsum("ik,jk->kij", job.array("A1"), job.array("A2"))
    return images.reshape(len(weights), -1), weights


def find_true_parts(jobs: list[Job]) -> Array:
    """Return a mask for each set of pixels that are lit in the same images, with the torso last.

    The images are binary, so a close fit reconstructs them and no data file is needed.
    """
    best = min(jobs, key=lambda job: job["relative_error"])
    if best["relative_error"] > MAX_RECONSTRUCTION_ERROR:
        raise MissingResultsError("no run fits closely enough to give the images back")
    components, weights = _load_components(best)
    patterns, labels = np.unique(components.T @ weights > 0.5, axis=0, return_inverse=True)
    order = np.argsort(patterns.sum(axis=1), kind="stable")
    return np.array([labels.ravel() == part for part in order if patterns[part].any()], float)


def match_parts(job: Job, masks: Array) -> SwimmerParts:
    """Assign each component to the limb that holds most of it, or to the torso if none does."""
    components, weights = _load_components(job)
    components = components * weights.mean(axis=1, keepdims=True)
    mass_on_limbs = components @ masks[:-1].T
    is_limb = mass_on_limbs.max(axis=1) > MIN_VISIBLE_FRACTION * components.sum(axis=1)
    labels = np.where(is_limb, mass_on_limbs.argmax(axis=1), len(masks) - 1)
    images = np.eye(len(masks))[labels].T @ components
    ghost = (images[:-1] @ masks[-1]).sum() / (images[:-1].sum() or 1)
    norm_products = np.linalg.norm(images, axis=1) * np.linalg.norm(masks, axis=1)
    is_resolved = (images * masks).sum(axis=1) > MIN_COSINE * norm_products
    return SwimmerParts(images, float(ghost), int(is_resolved.sum()))


def _tile_parts(images: Array) -> Array:
    """Tile the parts' images, dark on white."""
    blank_tiles = -len(images) % TILES_PER_ROW
    tiles = np.pad(images.reshape(-1, IMAGE_SIDE, IMAGE_SIDE), ((0, blank_tiles), (0, 0), (0, 0)))
    tiles = 1 - tiles / np.maximum(tiles.max(axis=(1, 2), keepdims=True), 1e-9)
    tiles = np.pad(tiles, ((0, 0), (1, 1), (1, 1)), constant_values=0.8)
    starts = range(0, len(tiles), TILES_PER_ROW)
    return np.block([list(tiles[start : start + TILES_PER_ROW]) for start in starts])


def _method_name(job: Job) -> str:
    return f"{job['problem'].upper()} by {display_name(job['algo'])}"


def swimmer(sweep: Sweep, content: Content) -> None:
    """Analyse the local minima and the parts that NMF and NTF find on the swimmer data."""
    ntf_jobs = [job for job in sweep.done if job["problem"] == "ntf"]
    race(sweep, content, ntf_jobs)
    with content.attempt("The last errors"):
        _plot_final_errors(ntf_jobs, content)
    with content.attempt("The parts"):
        _add_parts(sweep, content)
    _add_claims(sweep, content)


def _plot_final_errors(jobs: list[Job], content: Content) -> None:
    jobs = [job for job in jobs if job["algo"] != "active_set"]  # it ends where bpp does
    errors = tabulate(jobs, algo="algo", seed="seed", relative_error="relative_error")
    errors["rank"] = errors.groupby("algo")["relative_error"].rank(method="first").astype(int)
    labels = "starts, from each method's best to its worst", "last relative error"
    line_plot = LinePlot("rank", "relative_error", *labels, log_y=False, marker="o")
    caption = (
        "The local minima in which the runs end. An exact fit exists, so a method that avoids "
        "shallow ones lies lower. HALS leaves them only by its random redraws."
    )
    content.add_plot("last_errors", caption, errors.sort_values("rank", kind="stable"), line_plot)


def _add_parts(sweep: Sweep, content: Content) -> None:
    masks = find_true_parts(sweep.select())
    parts = {job.name: match_parts(job, masks) for job in sweep.done}
    table = pd.DataFrame(
        {
            "method": _method_name(job),
            "seed": job["seed"],
            "ghost": parts[job.name].ghost,
            "resolved": parts[job.name].resolved,
        }
        for job in sweep.done
    )
    drawn = select_first_seed(
        sweep.select(problem="nmf") + sweep.select(problem="ntf", algo=("apg", "hals"))
    )
    mosaics = {_method_name(job): _tile_parts(parts[job.name].images) for job in drawn}
    caption = (
        "The slide on the swimmer: the components of the first seed, summed by the part that "
        "they show. A ghost is a faint torso beside a limb."
    )
    content.add_plot("parts", caption, table, lambda _: tile_images(mosaics, 1, height=2.4))
    summary = table.groupby("method", sort=False, as_index=False).agg(
        ghost=("ghost", "mean"),
        parts_resolved=("resolved", "median"),
        at_best=("resolved", "max"),
    )
    caption = (
        "The mean fraction of the limbs' images that lies on the torso, and the median and maximum "
        f"number of the {len(masks)} parts that are matched to a cosine of {MIN_COSINE}."
    )
    content.add_table("ghosts", caption, summary.round(3))


def _add_claims(sweep: Sweep, content: Content) -> None:
    def final_errors(algo: str) -> pd.Series:
        jobs = sweep.select(problem="ntf", algo=algo)
        return mean_by_seed(jobs, "relative_error").clip(lower=EXACT_FIT_ERROR)

    text = "Prox-linear steps tend to avoid shallow local minima better than schemes 1 and 2."

    @content.claim("Xu and Yin's slides, 'Scheme 3: block proximal linear'", text, "last_errors")
    def judge_local_minima() -> Judgement:
        apg = final_errors("apg")
        gaps = {
            display_name(rival): ConfidenceInterval.from_sample(apg - final_errors(rival))
            for rival in ("bpp", "pam")
        }
        details = ", ".join(f"{gap:+.3f} against {rival}" for rival, gap in gaps.items())
        evidence = f"On the swimmer, APG's last error is {apg.mean():.3f} on average: {details}."
        return require_agreement(*(gap.below(0) for gap in gaps.values())), evidence

    text = "NMF tends to leave a ghost of the torso in its parts, where NTF can separate them all."

    @content.claim("Xu and Yin's slides, 'Swimmer dataset', after Shashua and Hazan", text, "parts")
    def judge_ghosts() -> Judgement:
        masks = find_true_parts(sweep.select())
        ntf_jobs = sweep.select(problem="ntf")
        ghost = ConfidenceInterval.from_sample(
            match_parts(job, masks).ghost for job in sweep.select(problem="nmf")
        )
        resolving = [job for job in ntf_jobs if match_parts(job, masks).resolved == len(masks)]
        methods = ", ".join(dict.fromkeys(display_name(job["algo"]) for job in resolving))
        evidence = (
            f"Of NMF's limbs, {ghost:.2f} lies on the torso; a ghost means over "
            f"{MIN_VISIBLE_FRACTION}. NTF resolves all {len(masks)} parts in {len(resolving)} of "
            f"{len(ntf_jobs)} runs"
        )
        evidence += f", by {methods}." if resolving else "."
        ntf_resolves_all = decide_verdict(holds=bool(resolving), fails=False)
        return require_all(ghost.above(MIN_VISIBLE_FRACTION), ntf_resolves_all), evidence
