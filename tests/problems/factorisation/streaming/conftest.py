import numpy as np
import pytest

from palmrun.data.chunked import chunks


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "MAX_CHUNK_ENTRIES", 400)


@pytest.fixture
def counts():
    """Genes × cells, about a fifth nonzero, with an empty gene and a run of empty cells."""
    rng = np.random.default_rng(0)
    values = rng.poisson(rng.gamma(0.3, 1, (40, 3)) @ rng.gamma(0.5, 1, (3, 150))).astype(float)
    values[7] = 0
    values[:, 60:75] = 0
    return values


@pytest.fixture
def assert_same_fit():
    """Compare two results of `factorise`."""

    def check(ours, theirs, tolerance=1e-9):
        assert ours.run.iterations == theirs.run.iterations
        traces = (each.run.trace["objective"] for each in (ours, theirs))
        np.testing.assert_allclose(*traces, rtol=tolerance)
        for name, expected in theirs.factors.items():
            assert ours.factors[name].dtype == expected.dtype
            np.testing.assert_allclose(
                ours.factors[name], expected, atol=tolerance * expected.max()
            )
        assert ours.metrics == pytest.approx(theirs.metrics, rel=100 * tolerance)

    return check
