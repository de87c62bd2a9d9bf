"""The slides after Xu and Yin on the swimmer: local minima, and the parts by NMF and by NTF."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from palmrun.core.arrays import Array
from palmrun.report.content import Content
from palmrun.report.curves import Lines, pictures
from palmrun.report.experiments.xu_yin import FLOOR, race
from palmrun.report.names import title_of
from palmrun.report.sweep import Job, MissingError, Sweep, first_seed, tabulate
from palmrun.report.verdicts import Interval, Judged, agreed, by_seed, decided, every

SIDE = 32
VISIBLE = 0.05  # the share of a limb's picture at which a ghost counts
RESOLVED = 0.99  # the cosine between a part and its picture


class Parts(NamedTuple):
    pictures: Array
    """For each true part, the sum of the components that belong to it. The torso is last."""

    ghost: float
    """The mean share of a limb's picture that lies on the torso."""

    resolved: int


def _components(job: Job) -> tuple[Array, Array]:
    """Return each component's flattened picture, and its weight in each image."""
    if job["problem"] == "nmf":
        return job.array("X").T, job.array("Y")
    uses = job.array("A3").T
    return np.einsum("ik,jk->kij", job.array("A1"), job.array("A2")).reshape(len(uses), -1), uses


def true_parts(jobs: list[Job]) -> Array:
    """Return a mask for each set of pixels that are lit in the same images, with the torso last.

    The images are black and white, so a close fit gives them back, and no data file is needed.
    """
    best = min(jobs, key=lambda job: job["relative_error"])
    if best["relative_error"] > 0.005:
        raise MissingError("no run fits closely enough to give the images back")
    pixels, uses = _components(best)
    patterns, owners = np.unique(pixels.T @ uses > 0.5, axis=0, return_inverse=True)
    order = np.argsort(patterns.sum(axis=1), kind="stable")
    return np.array([owners.ravel() == part for part in order if patterns[part].any()], float)


def parts_of(job: Job, masks: Array) -> Parts:
    """Give each component to the limb that holds most of it, or to the torso if none holds much."""
    pixels, uses = _components(job)
    pixels = pixels * uses.mean(axis=1, keepdims=True)
    on_limbs = pixels @ masks[:-1].T
    is_limb = on_limbs.max(axis=1) > VISIBLE * pixels.sum(axis=1)
    owners = np.where(is_limb, on_limbs.argmax(axis=1), len(masks) - 1)
    found = np.eye(len(masks))[owners].T @ pixels
    lengths = np.linalg.norm(found, axis=1) * np.linalg.norm(masks, axis=1)
    ghost = (found[:-1] @ masks[-1]).sum() / (found[:-1].sum() or 1)
    return Parts(found, float(ghost), int(np.sum((found * masks).sum(axis=1) > RESOLVED * lengths)))


def _sheet(found: Array) -> Array:
    """Tile the parts' pictures, dark on white."""
    tiles = np.pad(found.reshape(-1, SIDE, SIDE), ((0, -len(found) % 6), (0, 0), (0, 0)))
    tiles = 1 - tiles / np.maximum(tiles.max(axis=(1, 2), keepdims=True), 1e-9)
    tiles = np.pad(tiles, ((0, 0), (1, 1), (1, 1)), constant_values=0.8)
    return np.block([[*tiles[first : first + 6]] for first in range(0, len(tiles), 6)])


def swimmer(sweep: Sweep, content: Content) -> None:
    race(sweep, content, fits := [job for job in sweep.done if job["problem"] == "ntf"])
    with content.attempt("The last errors"):
        kept = [job for job in fits if job["algo"] != "active_set"]  # it ends where bpp does
        ends = tabulate(kept, algo="algo", seed="seed", relative_error="relative_error")
        ends["rank"] = ends.groupby("algo")["relative_error"].rank(method="first").astype(int)
        axes = "starts, from each method's best to its worst", "last relative error"
        lines = Lines("rank", "relative_error", *axes, log_y=False, marker="o")
        caption = (
            "The local minima in which the runs end. An exact fit exists, so a method that avoids "
            "shallow ones lies lower. HALS leaves them only by its random redraws."
        )
        content.plot("last_errors", caption, ends.sort_values("rank", kind="stable"), lines)

    def name(job: Job) -> str:
        return f"{job['problem'].upper()} by {title_of(job['algo'])}"

    with content.attempt("The parts"):
        masks = true_parts(sweep.select())
        parts = {job.name: parts_of(job, masks) for job in sweep.done}
        table = pd.DataFrame(
            {"method": name(job), "seed": job["seed"], "ghost": own.ghost, "resolved": own.resolved}
            for job, own in zip(sweep.done, parts.values(), strict=True)
        )
        shown = first_seed(
            sweep.select(problem="nmf") + sweep.select(problem="ntf", algo=("apg", "hals"))
        )
        sheets = {name(job): _sheet(parts[job.name].pictures) for job in shown}
        caption = (
            "The slide on the swimmer: the components of the first seed, summed by the part that "
            "they show. A ghost is a faint torso beside a limb."
        )
        content.plot("parts", caption, table, lambda _: pictures(sheets, 1, height=2.4))
        summary = table.groupby("method", sort=False, as_index=False).agg(
            ghost=("ghost", "mean"),
            parts_resolved=("resolved", "median"),
            at_best=("resolved", "max"),
        )
        caption = (
            "The mean share of the limbs' pictures that lies on the torso, and how many of the "
            f"{len(masks)} parts are matched to a cosine of {RESOLVED}: the median, and the most."
        )
        content.table("ghosts", caption, summary.round(3))

    text = "Prox-linear steps tend to avoid shallow local minima better than schemes 1 and 2."

    @content.claim("Xu and Yin's slides, 'Scheme 3: block proximal linear'", text, "last_errors")
    def _() -> Judged:
        def errors(algo: str) -> pd.Series:
            jobs = sweep.select(problem="ntf", algo=algo)
            return by_seed(jobs, "relative_error").clip(lower=FLOOR)

        gaps = {title_of(a): Interval.of(errors("apg") - errors(a)) for a in ("bpp", "pam")}
        listed = ", ".join(f"{gap:+.3f} against {rival}" for rival, gap in gaps.items())
        return agreed(*(gap.below(0) for gap in gaps.values())), (
            f"On the swimmer, APG's last error is {errors('apg').mean():.3f} on average: {listed}."
        )

    text = "NMF tends to leave a ghost of the torso in its parts, where NTF can separate them all."

    @content.claim("Xu and Yin's slides, 'Swimmer dataset', after Shashua and Hazan", text, "parts")
    def _() -> Judged:
        masks, tensors = true_parts(sweep.select()), sweep.select(problem="ntf")
        ghost = Interval.of(parts_of(job, masks).ghost for job in sweep.select(problem="nmf"))
        whole = [job for job in tensors if parts_of(job, masks).resolved == len(masks)]
        methods = ", ".join(dict.fromkeys(title_of(job["algo"]) for job in whole))
        return every(ghost.above(VISIBLE), decided(bool(whole), False)), (
            f"Of NMF's limbs, {ghost:.2f} lies on the torso; a ghost means over {VISIBLE}. NTF "
            f"resolves all {len(masks)} parts in {len(whole)} of {len(tensors)} runs"
            + (f", by {methods}." if whole else ".")
        )
