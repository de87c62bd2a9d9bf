"""Time OMP and dictionary learning against SPAMS, dictlearn and BLAS, on `boat`.

Both sides get the same patches, start, threads, precision and, unless stated, error target.
They alternate, and the median is reported. Our times include the start and the monitoring.
"""

import argparse
import functools
import statistics
import time
from collections.abc import Callable, Iterable
from typing import Any

import dictlearn
import numpy as np
import spams
from threadpoolctl import threadpool_info, threadpool_limits

import palmrun
from palmrun.core.arrays import Array
from palmrun.data.datasets.catalog import image_path
from palmrun.data.images.image_files import read_image
from palmrun.imaging import metrics
from palmrun.imaging.dct import dct_atoms
from palmrun.imaging.patches import sample_patches
from palmrun.jit.blas import serial_blas
from palmrun.jit.threads import thread_count
from palmrun.problems.dictionary.ksvd import ksvd
from palmrun.problems.dictionary.model import DictionaryModel
from palmrun.problems.dictionary.omp import Omp
from palmrun.problems.dictionary.sparsity import Sparsity
from palmrun.problems.dictionary.start import SparseStart

from timing import race, row, timed

SAMPLES = 40_000  # training patches
ITERATIONS = 30
MAX_SPARSITY = 32  # the maximum number of atoms that OMP gives a patch
SPAMS_BATCH_SIZE = 512
SPAMS_ERROR_CONSTRAINED_OMP = 4
denoise_as_in_paper = functools.partial(palmrun.denoise, grouping=False)


class Bench:
    """The noisy image, and each library's dictionary learning on the same patches."""

    def __init__(self, sigma: float) -> None:
        self.sigma = sigma
        self.target = 1.15 * sigma * 8
        self.clean = read_image(image_path("boat")).pixels
        self.noisy = metrics.add_noise(self.clean, sigma, np.random.default_rng(0))
        self.start = dct_atoms(8, 1, 256).astype(np.float32)
        # SPAMS takes its batches in order, so give every side the patches shuffled.
        self.training = np.random.default_rng(2).permutation(self.patches(SAMPLES))

    def patches(self, count: int) -> Array:
        planes = self.noisy[np.newaxis]
        return sample_patches(planes, 8, count, np.random.default_rng(1), centred=True)

    def psnr(self, dictionary: Array) -> float:
        """Return the PSNR after Algorithm 2's final coding pass with this dictionary."""
        image = denoise_as_in_paper(self.noisy, "dct", sigma=self.sigma, init=dictionary).image
        assert image is not None
        return metrics.psnr(self.clean, image.clip(0, 255))

    @serial_blas
    def ours(self, iterations: int, dtype: type = np.float32) -> Array:
        model = DictionaryModel(
            self.training.astype(dtype, copy=False), Sparsity(15 * self.sigma**2)
        )
        coder = Omp(self.target, MAX_SPARSITY)
        method = ksvd(model, SparseStart(self.start.astype(dtype), coder), update="approximate")
        return np.asarray(palmrun.solve(method, palmrun.Stop(iterations)).blocks[1])

    def spams(self, batches: int) -> Array:
        return spams.trainDL(
            self.training.T,
            D=self.start.T,
            mode=SPAMS_ERROR_CONSTRAINED_OMP,
            lambda1=self.target**2,
            batchsize=SPAMS_BATCH_SIZE,
            iter=batches,
            numThreads=thread_count(),
            verbose=False,
        )

    def dictlearn(self, iterations: int = ITERATIONS, **options: Any) -> Array:
        """Run AK-SVD. By default, it gives every patch six atoms."""
        start = self.start.astype(np.float64)
        learner = dictlearn.DictionaryLearning(
            256,
            fit_algorithm="aksvd",
            max_iter=iterations,
            dict_init=start,
            random_state=0,
            **options,
        )
        return learner.fit(self.training.astype(np.float64)).components_.T

    def dictlearn_to_target(self) -> list[tuple[float, Array]]:
        """Run AK-SVD with our error target. Return the time and dictionary after each iteration."""
        history = []

        def coder(signals: Array, atoms: Array, **_: Any) -> Array:
            """Call dictlearn's OMP. Its `fit` has no other way to accept an error target."""
            history.append((time.perf_counter() - began, atoms.T.copy()))
            return dictlearn.sparse_encode(
                signals, atoms, algorithm="omp", n_nonzero_coefs=MAX_SPARSITY, tol=self.target**2
            )

        began = time.perf_counter()
        self.dictlearn(transform_algorithm=coder, replace_unused_atoms="worst")
        return history[1:]


def compare_omp(bench: Bench) -> None:
    patches = bench.patches(bench.noisy.size)
    target = 1.1 * bench.sigma * 8
    (ours, codes), (theirs, peer_codes) = race(
        7,
        lambda: Omp(target, MAX_SPARSITY)(patches, bench.start),
        lambda: (
            spams.omp(
                patches.T, bench.start.T, L=MAX_SPARSITY, eps=target**2, numThreads=thread_count()
            ).T
        ),
    )
    fits = [
        f"{matrix.nnz / len(patches):.2f} atoms, RMSE {np.std(patches - matrix @ bench.start):.2f}"
        for matrix in (codes, peer_codes)
    ]
    row(f"OMP, {len(patches):,} patches", ours, "spams.omp", theirs, " against ".join(fits))


def compare_with_blas(bench: Bench) -> None:
    right = np.ascontiguousarray(bench.start.T)
    out = np.empty((SAMPLES, 256), np.float32)

    def products() -> None:
        for _ in range(ITERATIONS):
            np.matmul(bench.training, right, out=out)

    for algo in ("alg2", "alg3"):
        ours = []
        theirs = []
        for _ in range(7):
            theirs.append(timed(products)[0])
            result = timed(
                functools.partial(denoise_as_in_paper, bench.noisy, algo, sigma=bench.sigma)
            )
            ours.append(result[1].run.seconds)
        median = statistics.median(ours)
        blas = statistics.median(theirs)
        row(
            f"{algo}, 30 iterations",
            median,
            "30 BLAS products",
            blas,
            f"ours/peer {median / blas:.2f}",
        )


def compare_ksvd(bench: Bench, with_dictlearn: bool) -> None:
    def scores(*dictionaries: Array) -> str:
        return " against ".join(f"{bench.psnr(dictionary):.2f} dB" for dictionary in dictionaries)

    def first_to_reach(counts: Iterable[int], learn: Callable[[int], Array]) -> int | None:
        return next((count for count in counts if bench.psnr(learn(count)) >= goal), None)

    passes = round(ITERATIONS * SAMPLES / SPAMS_BATCH_SIZE)
    (ours, our_dictionary), (theirs, peer_dictionary) = race(
        3, lambda: bench.ours(ITERATIONS), lambda: bench.spams(passes)
    )
    row("K-SVD, 30 passes", ours, "spams.trainDL", theirs, scores(our_dictionary, peer_dictionary))

    goal = np.floor(100 * bench.psnr(bench.spams(300))) / 100
    task = f"time to {goal:.2f} dB"
    batches = first_to_reach(range(10, 301, 10), bench.spams) or 300
    iterations = first_to_reach(range(1, 101), bench.ours)
    if iterations is None:
        print(f"{task:26} not reached in 100 iterations; SPAMS takes {batches} batches")
    else:
        (ours, _), (theirs, _) = race(
            5, lambda: bench.ours(iterations), lambda: bench.spams(batches)
        )
        row(task, ours, "spams.trainDL", theirs, f"{iterations} iterations, {batches} batches")
    if not with_dictlearn:
        return

    bench.dictlearn(iterations=1)  # it also compiles on first use
    # dictlearn has only float64, and is slow enough to be run once.
    [(ours, our_dictionary)] = race(7, lambda: bench.ours(ITERATIONS, np.float64))
    theirs, peer_dictionary = timed(bench.dictlearn)
    row(
        "K-SVD, 30 passes, float64",
        ours,
        "dictlearn, as shipped",
        theirs,
        scores(our_dictionary, peer_dictionary),
    )
    history = timed(bench.dictlearn_to_target)[1]
    theirs, peer_dictionary = history[-1]
    row(
        "K-SVD, 30 passes, float64",
        ours,
        "dictlearn, our target",
        theirs,
        scores(our_dictionary, peer_dictionary),
    )
    count = first_to_reach(range(1, ITERATIONS + 1), lambda k: history[k - 1][1])
    if count is None or iterations is None:
        print(f"{task:26} dictlearn's iterations: {count or 'not reached in 30'}")
    else:
        [(ours, _)] = race(3, lambda: bench.ours(iterations, np.float64))
        note = f"{iterations} against {count} iterations"
        row(f"{task}, float64", ours, "dictlearn, our target", history[count - 1][0], note)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="leave out dictlearn, the slow peer")
    quick = parser.parse_args().quick
    with threadpool_limits(thread_count()):
        kernels = {pool["architecture"] for pool in threadpool_info() if "architecture" in pool}
        print(f"{thread_count()} threads, BLAS kernels {kernels}; float32 unless stated")
        for sigma in (25, 5):
            print(f"\nboat, sigma = {sigma}")
            bench = Bench(sigma)
            for dtype in (np.float32, np.float64):
                bench.ours(2, dtype)  # compile
            compare_omp(bench)
            compare_with_blas(bench)
            compare_ksvd(bench, with_dictlearn=not quick)


if __name__ == "__main__":
    main()
