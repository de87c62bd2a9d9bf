"""Table 4's YaleB row, with α chosen for each split on a quarter of that split's training set."""

import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

import palmrun

PUBLISHED = Path(palmrun.__file__).parent / "report" / "published" / "bao_table4_yaleb.csv"
ALPHAS = "0.01,0.1,1"


def sweep(*overrides: str) -> pd.DataFrame:
    shared = ["problem=classify", "dataset=yaleb_random", "figures=false", "seed=0,1,2"]
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "palmrun", "-m", *shared, f"hydra.sweep.dir={folder}"]
        subprocess.run([*command, *overrides], check=True, stdout=subprocess.DEVNULL)
        return pd.read_csv(Path(folder, "summary.csv")).set_index(["seed", "problem.alpha"])


def main() -> None:
    for case, algo, published in pd.read_csv(PUBLISHED).itertuples(index=False):
        method = f"problem.case={case}", f"algo={algo}", f"problem.alpha={ALPHAS}"
        chosen = sweep(*method, "problem.validation=0.25")["accuracy"].groupby("seed").idxmax()
        tests = sweep(*method)
        ours, usual = tests.loc[list(chosen)].mean(numeric_only=True), tests.xs(0.1, level=1)
        print(
            f"{case} {algo:5} published {published:.2f} | ours {ours['accuracy']:.2f}, start "
            f"{ours['accuracy_start']:.2f}, alpha {[alpha for _, alpha in chosen]}, objective "
            f"{ours['objective_start']:.1f} -> {ours['objective']:.1f}, atoms moved "
            f"{ours['atoms_moved']:.3f} | defaults {usual['accuracy'].mean():.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
