"""Measure the time and peak memory of complete `palmrun` commands on photos of increasing size."""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter

from palmrun.data.datasets.catalog import image_path
from palmrun.data.images.image_files import read_image

from timing import run_command

SIZES = ((1000, 750), (2000, 1500), (4000, 3000))

CASES = {
    "colour, blurred noise": ("astronaut", 8, 0.8, ()),
    "colour, white noise": ("astronaut", 25, 0, ()),
    "grey, white noise": ("camera", 25, 0, ()),
    "grey, the papers' method": (
        "camera",
        25,
        0,
        ("problem.noise=white", "problem.grouping=false"),
    ),
}
"""The image, the noise's level and blur, and the overrides."""


def write_photo(path: Path, size: tuple[int, int], name: str, sigma: float, blur: float) -> None:
    """Tile one image, so that every size has the same proportion of detail."""
    tile = read_image(image_path(name)).pixels[:250, 130:380]
    clean = np.tile(tile, (size[1] // 250, size[0] // 250, 1)[: tile.ndim])
    noise = np.random.default_rng(0).standard_normal(clean.shape, np.float32)
    noise = gaussian_filter(noise, blur, axes=(0, 1))
    noisy = clean + noise * (sigma / noise.std())
    Image.fromarray(noisy.round().clip(0, 255).astype(np.uint8)).save(path, compress_level=1)


def measure(photo: Path, *overrides: str) -> str:
    """Run the command, and return a line with its times and peak memory."""
    record, wall, megabytes = run_command(photo, *overrides)
    learning = record["metrics"]["learn_seconds"]
    pass_seconds = record["seconds"] - learning
    pixels = np.prod(Image.open(photo).size)
    return (
        f"command {wall:5.1f} s | learning {learning:.2f} s | the passes {pass_seconds:.2f} s, "
        f"{1e6 * pass_seconds / pixels:.2f} s a megapixel | peak {megabytes:.0f} MB"
    )


def main() -> None:
    # A command's peak memory starts from its parent's, so another process makes the photos.
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(1) as writer:
        photo = Path(scratch, "photo.png")
        for case, (name, sigma, blur, overrides) in CASES.items():
            writer.submit(write_photo, photo, (250, 250), name, sigma, blur).result()
            measure(photo, *overrides)  # compile
            for size in SIZES:
                writer.submit(write_photo, photo, size, name, sigma, blur).result()
                print(f"{case}, {size[0]}x{size[1]}: {measure(photo, *overrides)}", flush=True)


if __name__ == "__main__":
    main()
