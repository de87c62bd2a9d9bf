import numpy as np
import pytest

from palmrun.imaging.dct import dct_atoms


def test_the_default_dct_is_the_papers():
    line = np.cos(np.pi * np.outer(np.arange(8), np.arange(16)) / 16)
    line[:, 1:] -= line[:, 1:].mean(axis=0)
    line /= np.linalg.norm(line, axis=0)
    np.testing.assert_allclose(dct_atoms(8, 1, 256).T, np.kron(line, line), atol=1e-14)


@pytest.mark.parametrize(("size", "channels"), [(8, 1), (5, 1), (4, 3)])
def test_a_dct_of_any_count_is_unit_and_of_full_rank(size, channels):
    for count in range(1, 150):
        atoms = dct_atoms(size, channels, count)
        assert atoms.shape == (count, channels * size**2)
        np.testing.assert_allclose(np.linalg.norm(atoms, axis=1), 1)
        assert np.linalg.matrix_rank(atoms) == min(atoms.shape)
