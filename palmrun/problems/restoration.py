"""`problem=rstls`: a photo, a simulated blur, a Monte Carlo study or a linear system."""

import dataclasses
import functools
from typing import Any

import numpy as np

from palmrun.core.arrays import Array
from palmrun.core.stop import Status
from palmrun.data import systems
from palmrun.data.datasets import catalog
from palmrun.data.images.image_files import encode_image, read_image
from palmrun.data.images.pictures import Picture
from palmrun.data.labels import Labels
from palmrun.data.reading import Dataset
from palmrun.data.tables.csv_writer import as_tables
from palmrun.errors import InputError
from palmrun.paths import user_path
from palmrun.problems.deblur.pipeline import Deblurring
from palmrun.problems.rstls.case import as_picture
from palmrun.problems.rstls.pipeline import Photo, Restored, run_case
from palmrun.problems.rstls.settings import ESTIMATE, INIT_RULES, PAPER_SIGMA_W, PAPER_WIDTH, Rstls
from palmrun.problems.rstls.study import Scene, Trial, run_study
from palmrun.problems.rstls.system import system_case
from palmrun.tasks.task import Account, Figures, Solution, Task


class Restoration(Task[Rstls]):
    """Refining is followed by a run with the kernel fixed, so this takes several solves."""

    settings = Rstls
    threads_blas = True  # a system's products; deblurring limits BLAS itself

    def read(self, dataset: Dataset) -> Picture | systems.System:
        self.dataset = dataset
        path = user_path(dataset.path) if dataset.path else catalog.image_path(dataset.name)
        if not systems.is_system(path):
            (picture := read_image(path, dataset.key)).require_whole(path)
            return picture
        if dataset.degrade:
            raise InputError("dataset.degrade applies to images, not to a linear system.")
        return systems.read_system(path)

    def accept(self, data: Picture | systems.System) -> None:
        keys, start, self.data = self.keys, self.start(INIT_RULES, ["z", "u"]), data
        self.first = None if isinstance(start, str) else start
        if keys.horizon is not None and (keys.trials is None or keys.horizon < self.stop.max_iter):
            raise InputError(
                "problem.horizon needs problem.trials, and must be at least stop.max_iter."
            )
        if keys.trials and self.first:
            raise InputError(
                "Each trial starts from its own blurred image. Leave problem.init out."
            )
        if keys.trials and (self.stop.target is not None or self.stop.max_gradients is not None):
            raise InputError(
                "problem.trials averages runs of equal length, so it takes no stop.target or "
                "stop.max_gradients."
            )
        if keys.trials and not keys.is_quadratic:
            raise InputError("problem.trials needs problem.prior=identity or gradient.")
        if keys.psf == ESTIMATE and self.dataset.degrade:
            raise InputError(
                "problem.psf=estimate needs a photo that is already blurred. Give dataset.path, "
                "without dataset.degrade."
            )
        if keys.trials and not self.dataset.degrade:
            raise InputError(
                "problem.trials simulates each trial's blur. Add dataset.degrade=true."
            )

    def solve(self) -> Solution:
        if isinstance(system := self.data, systems.System):
            make = functools.partial(
                system_case, system.A, system.b, system.structure, self.keys, self.first
            )
            result = run_case(make, self.method, self.stop, self.progress)
            self.about = "{}x{} system, {} structure matrices".format(
                *system.A.shape, len(result.u)
            )
            self.keys = self.keys.model_copy(update={"lam": self.keys.for_system().lam})
            self.used["refine"] = self.keys.for_system().refine
            return self._solution(result, {}, {}, "")
        self.trial = b, result, scores, snapshots = self._deblur(photo := Photo(system.pixels))
        assert result.psf is not None
        arrays = {"psf": result.psf} | ({"z_fixed_kernel": result.fixed.z} if result.fixed else {})
        if scores:
            arrays |= {"b": as_picture(b), "clean": as_picture(photo.planes())}
        if snapshots:
            arrays["snapshots"] = np.array([*snapshots.values()])
            arrays["snapshot_iterations"] = np.array([*snapshots])
        if (source := self.keys.psf) == "gaussian":
            self.used = {
                "psf_size": len(result.psf),
                "psf_width": self.keys.psf_width or PAPER_WIDTH,
            }
            source = f"Gaussian of width {self.used['psf_width']:g}"
        source = "estimated" if source == ESTIMATE else source
        headline = "{1}x{0} kernel ({2}), ".format(*result.psf.shape, source)
        headline = f"{_scored(scores)}; {headline}" if scores else headline
        solution = self._solution(result, arrays, scores, headline)
        self.is_unchanged = self.keys.psf == ESTIMATE and result.psf.size == 1
        if self.is_unchanged:
            return dataclasses.replace(solution, headline="Found no blur")
        return solution

    def _deblur(self, photo: Photo) -> Trial:
        keys, method, stop = self.keys, self.method, self.stop
        given = None if keys.psf in ("gaussian", ESTIMATE) else systems.read_kernel(keys.psf)
        is_simulated = bool(self.dataset.degrade)
        keys = keys.for_photo(is_simulated=is_simulated) if self.dataset.path else keys.for_paper()
        self.keys, b = keys, photo.planes()
        if not is_simulated:
            result = Deblurring(photo, b, keys, method, self.first, stop, self.progress).real(given)
            return Trial(b, result, {}, {})
        kernel = photo.kernel(keys, given)
        sigma = keys.sigma or PAPER_SIGMA_W * photo.scale
        self.keys = keys = keys.model_copy(update={"sigma": sigma})
        scene = Scene(b, kernel, sigma / photo.scale, keys)
        if keys.trials:
            self.keys = keys.model_copy(update={"horizon": keys.horizon or 2 * stop.max_iter})
            study = run_study(scene, method, stop, self.data_rng, self.progress)
            return study._replace(result=photo.in_own_units(study.result))
        b, kernel = scene.draw(self.data_rng.spawn(1)[0])  # as in a study's first trial
        result = Deblurring(photo, b, keys, method, self.first, stop, self.progress).restore(kernel)
        return Trial(b, result, scene.scores(b, kernel, result), {})

    def _solution(
        self, result: Restored, arrays: dict[str, Array], scores: dict[str, Any], headline: str
    ) -> Solution:
        used = {"lam": result.lam, "sigma": result.sigma, "form": result.form}
        self.used |= used
        outer = int(result.run.trace.get("outer", result.run.trace["iteration"])[-1])
        if self.keys.prior != "patches":  # there it is only the start's
            headline += f"lam {result.lam:.4g}" + " (chosen)" * (self.keys.lam == "auto") + ", "
        headline += f"sigma {result.sigma:.4g}" + " (estimated)" * (self.keys.sigma is None)
        arrays, metrics = {"z": result.z, "u": result.u} | arrays, scores | used | {"outer": outer}
        return Solution(result.run, arrays, metrics, headline, result.seconds)

    def answers(self, solution: Solution) -> dict[str, bytes]:
        if isinstance(self.data, systems.System):
            return as_tables(**{k: (v, Labels()) for k, v in solution.arrays.items() if v.size})
        result = self.trial.result
        is_own = self.keys.refine or self.keys.psf == ESTIMATE
        answers = as_tables(psf=(solution.arrays["psf"], Labels())) if is_own else {}
        for name, each in {"deblurred": result, "deblurred_fixed_kernel": result.fixed}.items():
            if each and each.image is not None:
                suffix, content = encode_image(each.image, self.data)
                answers[name + suffix] = content
        return answers

    def account(self, solution: Solution) -> Account:
        if isinstance(self.data, systems.System):
            return Account()
        keys, answers = self.keys, ["deblurred.png", "deblurred.tif", "psf.csv"]
        if self.is_unchanged:
            return Account("Left the photo as it is", answers[:2])
        check = "edges should be sharper, with no ripples beside them"
        check += ". A shake in kernel.png looks like a thin path" * (keys.psf == ESTIMATE)
        work = "Found a kernel, and deblurred" if keys.psf == ESTIMATE else "Deblurred"
        work += " with groups of patches" if keys.prior == "patches" else " under total variation"
        if keys.is_quadratic:  # the paper's runs take all their iterations
            is_papers = self.dataset.degrade and solution.run.status == Status.MAX_ITER
            work = f"Ran {solution.run.iterations} iterations" if is_papers else ""
        return Account(work, answers, check=check * (not self.trial.scores))

    def figures(self, solution: Solution) -> Figures:
        from palmrun.plots import rstls_study
        from palmrun.problems.rstls import figures

        if isinstance(self.data, systems.System):
            return {"solution": lambda: figures.vectors(solution.arrays)}
        (b, result, scores, snapshots), algo = self.trial, self.method.label
        name = algo if self.keys.is_quadratic else "deblurred"
        panels = {"psnr_input": ("blurred", as_picture(b)), "psnr": (name, result.z)}
        panels |= {"psnr_fixed_kernel": ("fixed kernel", result.fixed.z)} if result.fixed else {}
        views, mean = dict(panels.values()), "mean " * ("trials" in scores)
        if scores:
            views = {"clean": solution.arrays["clean"]}
            views |= {f"{name}, {mean}{scores[key]:.2f} dB": z for key, (name, z) in panels.items()}
        is_8_bit, fixed = self.data.pixels.dtype == np.uint8, result.fixed
        drawings: Figures = {
            "before_after": lambda: figures.comparison(views, is_8_bit),
            "kernel": lambda: figures.kernels(solution.arrays["psf"], fixed.psf if fixed else None),
        }
        if "con_gap" in result.run.trace:
            drawings["study"] = lambda: rstls_study.measures(result.run.trace, algo)
        if snapshots:
            drawings["snapshots"] = lambda: rstls_study.snapshots({algo: snapshots})
        return drawings


def _scored(scores: dict[str, float]) -> str:
    line = f"PSNR {scores['psnr_input']:.2f} -> {scores['psnr']:.2f} dB"
    if "trials" in scores:
        line += f", the mean of {scores['trials']} trials"
    if "psnr_fixed_kernel" in scores:
        line += f" ({scores['psnr_fixed_kernel']:.2f} dB with the kernel fixed)"
        line += "; kernel error {psf_error_observed:.2g} -> {psf_error:.2g}".format(**scores)
    return line
