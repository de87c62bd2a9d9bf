"""Measure the time and the peak memory of whole `palmrun` commands on large sparse matrices."""

import multiprocessing
import tempfile
from pathlib import Path

from timing import run_command

SHAPE = (200_000, 50_000)


def write_matrix(path: Path, nonzeros: int) -> None:
    from scipy import sparse

    density = nonzeros / (SHAPE[0] * SHAPE[1])
    matrix = sparse.random_array(SHAPE, density=density, rng=0, format="csr")
    sparse.save_npz(path, matrix, compressed=False)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "matrix.npz")
        for nonzeros in (200_000, 2_000_000, 20_000_000):
            # In another process, since a child's peak memory starts from its parent's.
            writer = multiprocessing.Process(target=write_matrix, args=(path, nonzeros))
            writer.start()
            writer.join()
            record, _, megabytes = run_command(
                path, "problem=nmf", "problem.rank=20", "stop.max_iter=30"
            )
            each = 1e3 * record["seconds"] / record["iterations"]
            print(f"{nonzeros:>10,} nonzeros: {each:.0f} ms an iteration | peak {megabytes:.0f} MB")


if __name__ == "__main__":
    main()
