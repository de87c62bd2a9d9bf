"""Measure the time and the peak memory of whole `palmrun` commands on ever larger grey photos."""

import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

from palmrun.data.catalog import image_path
from palmrun.data.images import read_image

from timing import run_command

SIZES = ((1000, 750), (2000, 1500), (4000, 3000))


def write_photo(path: Path, width: int, height: int, sigma: float) -> None:
    """Tile one picture, so that every size has the same share of detail."""
    tile = read_image(image_path("camera")).pixels[:250, 130:380]
    clean = np.tile(tile, (height // 250, width // 250))
    noise = np.float32(sigma) * np.random.default_rng(0).standard_normal(clean.shape, np.float32)
    Image.fromarray((clean + noise).round().clip(0, 255).astype(np.uint8)).save(path)


def measure(photo: Path, *overrides: str) -> str:
    record, wall, megabytes = run_command(photo, *overrides)
    learning = record["metrics"]["learn_seconds"]
    rest = record["seconds"] - learning
    pixels = np.prod(Image.open(photo).size)
    return (
        f"command {wall:5.1f} s | learning {learning:.2f} s | reconstruction {rest:.2f} s, "
        f"{1e9 * rest / pixels:.0f} ns a pixel | peak {megabytes:.0f} MB"
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        photo = Path(scratch, "photo.png")
        write_photo(photo, 250, 250, sigma=25)
        measure(photo)  # compile
        for width, height in SIZES:
            write_photo(photo, width, height, sigma=25)
            print(f"{width}x{height}, noisy file: {measure(photo)}", flush=True)
        write_photo(photo, width, height, sigma=0)
        print(f"{width}x{height}, simulated:  {measure(photo, 'dataset.degrade=true')}")


if __name__ == "__main__":
    main()
