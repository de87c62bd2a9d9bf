"""Score `palmrun.denoise` beside BM3D on white noise, and beside non-local means on camera photos.

Both sides get the same array and the same number of threads, and take turns image by image.
Our time is the whole call. The data sets are listed in docs/benchmarks.md.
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


def ours(noisy: Array, **settings: Any) -> Array:
    image = palmrun.denoise(noisy, **settings).image
    assert image is not None
    return image


def block_matching(noisy: Array, sigma: float) -> Array:
    profile = bm3d.BM3DProfile()
    profile.num_threads = thread_count()
    return (bm3d.bm3d if noisy.ndim == 2 else bm3d.bm3d_rgb)(noisy, sigma, profile)


def non_local_means(noisy: Array) -> Array:
    return cv2.fastNlMeansDenoisingColored(np.ascontiguousarray(noisy[..., ::-1]))[..., ::-1]


def scored(pairs: list[tuple[Array, Array]], *sides: Callable[[Array], Array]) -> Array:
    """Return seconds and PSNR, as [which of those, side, image], for pairs of noisy and clean."""
    for side in sides:
        side(pairs[0][0][:128, :128])  # compile
    results = []
    for noisy, clean in pairs:
        laps = [timed(functools.partial(side, noisy)) for side in sides]
        results.append([(time, metrics.psnr(clean, image.clip(0, 255))) for time, image in laps])
    return np.transpose(results)


def white_noise(name: str, images: list[Array], sigma: float) -> None:
    rng = np.random.default_rng(0)
    pairs = [(metrics.add_noise(clean, sigma, rng), clean) for clean in images]
    sides = [functools.partial(side, sigma=sigma) for side in (ours, block_matching)]
    seconds, (mine, peer) = scored(pairs, *sides)
    note = f"{mine.mean():.2f} against {peer.mean():.2f} dB, least lead {min(mine - peer):+.2f}"
    row(f"{name}, sigma {sigma}", seconds[0].sum(), "bm3d", seconds[1].sum(), note)


def camera_noise(name: str) -> None:
    """The truth is the mean of many shots. Our result is rounded to 8 bits, as the peer's is."""
    files = sorted((data_folder() / "camera_noise" / name).glob("*_real.*"))
    if not files:
        raise SystemExit(f"camera_noise/{name} is not under {data_folder()}.")
    truths = [file.with_name(file.name.replace("_real", "_mean")) for file in files]
    pairs = [
        (read_image(a).pixels, read_image(b).pixels) for a, b in zip(files, truths, strict=True)
    ]
    before = np.array([metrics.psnr(clean, noisy) for noisy, clean in pairs])
    seconds, (mine, peer) = scored(pairs, lambda noisy: ours(noisy).round(), non_local_means)
    note = (
        f"{before.mean():.2f} to {mine.mean():.2f} against {peer.mean():.2f} dB; least gain "
        f"{min(mine - before):+.2f}; behind on {sum(mine < peer)} of {len(files)}"
    )
    row(name, seconds[0].sum(), "OpenCV non-local means", seconds[1].sum(), note)


def clean_photos(images: dict[str, Array]) -> None:
    scores = {name: metrics.psnr(image, ours(image).round()) for name, image in images.items()}
    ranked = sorted(scores, key=scores.__getitem__)
    print("dB from itself:", ", ".join(f"{name} {scores[name]:.1f}" for name in ranked))


def main() -> None:
    parts = ("white", "camera", "clean")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    chosen = [only] if (only := parser.parse_args().only) else parts
    cv2.setNumThreads(thread_count())
    print(f"{thread_count()} threads; times are for the whole set")
    set12 = {
        f"set12/{n:02}": read_image(data_folder() / f"set12/{n:02}.png").pixels
        for n in range(1, 13)
    }
    bundled = {name: read_image(bundled_path(name)).pixels for name in CLEAN}
    if "white" in chosen:
        for sigma in (15, 25, 50):
            white_noise("set12", list(set12.values()), sigma)
            white_noise("colour", [bundled[name] for name in COLOUR], sigma)
    if "camera" in chosen:
        camera_noise("cc15")
        camera_noise("polyu")
    if "clean" in chosen:
        papers = {name: read_image(image_path(name)).pixels for name in PAPER_IMAGES}
        clean_photos(set12 | papers | bundled)


if __name__ == "__main__":
    main()
