"""Five methods against 30 iterations of public code.

The fixture holds a 24×30 matrix, and each method's start, final factors and objective values. They
were computed with the GitHub repositories LeThiKhanhHien/IBPG (ipalm and ibpg), nhatpd/TITAN,
vleplat/BMMe (mue, on the transposed matrix) and nhatpd/BMME.
"""

from pathlib import Path

import numpy as np
import pytest

REFERENCE = dict(np.load(Path(__file__).parents[2] / "fixtures" / "baseline-iterates.npz"))


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("ipalm", "problem=nmf algo=ipalm algo.gamma=1 algo.restart=false"),
        ("ipalm", "problem=nmf algo=ipalm_plain algo.gamma=1"),
        ("ibpg", "problem=nmf algo=ibpg"),
        (
            "titan",
            f"problem=sparse_nmf algo=titan problem.sparsity_x={REFERENCE['titan_sparsity']}",
        ),
        ("mue", "problem=nmf algo=mue problem.loss=kl fused=false"),
        ("bmme", f"problem=onmf algo=bmme problem.lam={REFERENCE['bmme_lam']}"),
    ],
)
def test_the_command_gives_the_reference_iterates(palmrun_cli, name, keys):
    np.save("A.npy", REFERENCE["A"])
    np.savez("start.npz", X=REFERENCE[f"{name}_X0"], Y=REFERENCE[f"{name}_Y0"])
    common = "dataset.path=A.npy problem.init=start.npz stop.max_iter=30 stop.tol=0"
    assert palmrun_cli(*common.split(), *keys.split()).code == 0
    with np.load("out/solution.npz") as solution:
        for factor in "XY":
            expected = REFERENCE[f"{name}_{factor}"]
            np.testing.assert_allclose(solution[factor], expected, rtol=0, atol=1e-10)
    objectives = np.genfromtxt("out/trace.csv", delimiter=",", names=True)["objective"]
    np.testing.assert_allclose(objectives, REFERENCE[f"{name}_objective"], rtol=1e-10)
