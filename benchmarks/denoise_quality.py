"""Compare `palmrun.denoise` with BM3D on white noise, and with non-local means on camera photos.

Both denoisers get the same array and the same number of threads, and alternate image by image.
palmrun's time is that of the entire call. The data sets are listed in docs/benchmarks.md.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import bm3d
import cv2
import numpy as np

import palmrun
from palmrun.core.arrays import Array
from palmrun.data.datasets.catalog import PAPER_IMAGES, bundled_path, data_folder, image_path
from palmrun.data.images.image_files import read_image
from palmrun.imaging import metrics
from palmrun.jit.threads import thread_count

from timing import row, timed

COLOUR = ("astronaut.png", "chelsea.png", "coffee.png", "rocket.jpg")
CLEAN = (
    *COLOUR,
    *("brick.png", "camera.png", "coins.png", "grass.png", "gravel.png", "moon.png", "page.png"),
    *("hubble_deep_field.jpg", "ihc.png", "motorcycle_left.png", "retina.jpg"),
)


def run_palmrun(noisy: Array, **settings: Any) -> Array:
    image = palmrun.denoise(noisy, **settings).image
    assert image is not None
    return image


def run_bm3d(noisy: Array, sigma: float) -> Array:
    profile = bm3d.BM3DProfile()
    profile.num_threads = thread_count()
    denoiser = bm3d.bm3d if noisy.ndim == 2 else bm3d.bm3d_rgb
    return denoiser(noisy, sigma, profile)


def run_non_local_means(noisy: Array) -> Array:
    return cv2.fastNlMeansDenoisingColored(np.ascontiguousarray(noisy[..., ::-1]))[..., ::-1]


def time_and_score(pairs: list[tuple[Array, Array]], *denoisers: Callable[[Array], Array]) -> Array:
    """Return the seconds and the PSNR, each indexed by [denoiser, image], for (noisy, clean)."""
    for denoiser in denoisers:
        denoiser(pairs[0][0][:128, :128])  # compile
    results = []
    for noisy, clean in pairs:
        timings = [timed(functools.partial(denoiser, noisy)) for denoiser in denoisers]
        results.append([(time, metrics.psnr(clean, image.clip(0, 255))) for time, image in timings])
    return np.transpose(results)


def compare_on_white_noise(name: str, images: list[Array], sigma: float) -> None:
    rng = np.random.default_rng(0)
    pairs = [(metrics.add_noise(clean, sigma, rng), clean) for clean in images]
    denoisers = [functools.partial(denoiser, sigma=sigma) for denoiser in (run_palmrun, run_bm3d)]
    seconds, (our_psnr, peer_psnr) = time_and_score(pairs, *denoisers)
    min_lead = min(our_psnr - peer_psnr)
    note = f"{our_psnr.mean():.2f} against {peer_psnr.mean():.2f} dB, least lead {min_lead:+.2f}"
    row(f"{name}, sigma {sigma}", seconds[0].sum(), "bm3d", seconds[1].sum(), note)


def compare_on_camera_noise(name: str) -> None:
    """Score against the mean of many shots. Our result is rounded to 8 bits, like the peer's."""
    files = sorted((data_folder() / "camera_noise" / name).glob("*_real.*"))
    if not files:
        raise SystemExit(f"camera_noise/{name} is not under {data_folder()}.")
    truths = [file.with_name(file.name.replace("_real", "_mean")) for file in files]
    pairs = [
        (read_image(file).pixels, read_image(truth).pixels)
        for file, truth in zip(files, truths, strict=True)
    ]
    before = np.array([metrics.psnr(clean, noisy) for noisy, clean in pairs])
    seconds, (our_psnr, peer_psnr) = time_and_score(
        pairs, lambda noisy: run_palmrun(noisy).round(), run_non_local_means
    )
    note = (
        f"{before.mean():.2f} to {our_psnr.mean():.2f} against {peer_psnr.mean():.2f} dB; "
        f"least gain {min(our_psnr - before):+.2f}; "
        f"behind on {sum(our_psnr < peer_psnr)} of {len(files)}"
    )
    row(name, seconds[0].sum(), "OpenCV non-local means", seconds[1].sum(), note)


def score_clean_photos(images: dict[str, Array]) -> None:
    scores = {
        name: metrics.psnr(image, run_palmrun(image).round()) for name, image in images.items()
    }
    ranked = sorted(scores, key=scores.__getitem__)
    print("dB from itself:", ", ".join(f"{name} {scores[name]:.1f}" for name in ranked))


def main() -> None:
    parts = ("white", "camera", "clean")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    chosen = [only] if only else parts
    cv2.setNumThreads(thread_count())
    print(f"{thread_count()} threads; times are for the whole set")
    set12 = {
        f"set12/{n:02}": read_image(data_folder() / f"set12/{n:02}.png").pixels
        for n in range(1, 13)
    }
    bundled = {name: read_image(bundled_path(name)).pixels for name in CLEAN}
    if "white" in chosen:
        for sigma in (15, 25, 50):
            compare_on_white_noise("set12", list(set12.values()), sigma)
            compare_on_white_noise("colour", [bundled[name] for name in COLOUR], sigma)
    if "camera" in chosen:
        compare_on_camera_noise("cc15")
        compare_on_camera_noise("polyu")
    if "clean" in chosen:
        papers = {name: read_image(image_path(name)).pixels for name in PAPER_IMAGES}
        score_clean_photos(set12 | papers | bundled)


if __name__ == "__main__":
    main()
