"""Run the 150 cells of Bao et al.'s Table 2 with the defaults, and set them beside the paper's.

Arguments are passed on to palmrun, as in `seed=1`. The exit code is 1 if a method falls short.
"""

import subprocess
import sys
import time
from pathlib import Path

import pandas as pd

from palmrun.data.catalog import image_path

PUBLISHED = Path(__file__).parent / "published" / "bao_table2.csv"
MISPRINT = ("peppers", "ksvd", 15)  # published below the fixed DCT
MEAN_MARGIN, CELL_MARGIN = 0.05, 0.35


def main() -> int:
    published = pd.read_csv(PUBLISHED).rename(columns={"psnr": "published_psnr"})
    for name in published["image"].unique():
        image_path(name)  # name a missing file once, not in every job
    folder = Path("outputs", time.strftime("bao_table2_%Y-%m-%d_%H-%M-%S"))
    keys = {"dataset": "image", "algo": "algo", "problem.sigma": "sigma"}
    swept = [f"{k}={','.join(map(str, published[c].unique()))}" for k, c in keys.items()]
    fixed = ["problem=denoise", "figures=false", f"hydra.sweep.dir={folder}", *sys.argv[1:]]
    subprocess.run([sys.executable, "-m", "palmrun", "-m", *swept, *fixed], check=True)

    cells = ["image", "algo", "sigma"]
    ours = pd.read_csv(folder / "summary.csv").rename(columns={"dataset": "image"})
    table = published.merge(ours[[*cells, "psnr"]], on=cells, validate="one_to_one")
    table["difference"] = table["psnr"] - table["published_psnr"]
    table["misprint"] = [cell == MISPRINT for cell in table[cells].itertuples(index=False)]
    table.to_csv(folder / "comparison.csv", index=False)

    methods = table[~table["misprint"]].groupby("algo", sort=False)
    verdict = methods[["psnr", "published_psnr", "difference"]].mean()
    verdict["worst_cell"] = methods["difference"].min()
    verdict["holds"] = (verdict["difference"] >= -MEAN_MARGIN) & (
        verdict["worst_cell"] >= -CELL_MARGIN
    )
    print(f"\n{len(table)} cells, in {folder / 'comparison.csv'}. Means, in dB:")
    print(verdict.round(3).to_string())
    return 0 if len(table) == len(published) and verdict["holds"].all() else 1


if __name__ == "__main__":
    sys.exit(main())
