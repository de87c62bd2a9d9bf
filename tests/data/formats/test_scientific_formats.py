"""The formats of genomics, remote sensing and tensors, written here from their specifications."""

import gzip
import io

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import tifffile
from scipy import sparse
from spectral import envi

from palmrun import InputError

from reading import read

COUNTS = np.random.default_rng(0).poisson(0.8, (7, 5))
GENES = ["CD3E", "MS4A1", "NA", "LYZ", "LYZ", "CD4_ab", "CD8_ab"]
UNIQUE_GENES = ["CD3E", "MS4A1", "NA", "LYZ", "LYZ-1", "CD4_ab", "CD8_ab"]
FEATURE_TYPES = ["Gene Expression"] * 5 + ["Antibody Capture"] * 2
CELLS = [f"AAC{k}-1" for k in range(5)]
CUBE = np.random.default_rng(1).integers(1, 4000, (6, 5, 9)).astype(np.uint16)
WAVELENGTHS = [400.5 + 10 * k for k in range(9)]


def assert_counts(matrix, values, rows, columns=CELLS):
    assert sparse.issparse(matrix.values)
    np.testing.assert_array_equal(matrix.values.toarray(), values)
    assert (matrix.names(0), matrix.names(1)) == (rows, columns)


def store_sparse(group, matrix):
    group.update(data=matrix.data, indices=matrix.indices, indptr=matrix.indptr)


@pytest.mark.parametrize(("prefix", "suffix"), [("", ".gz"), ("GSM12_", ".gz"), ("", "")])
def test_a_cell_ranger_folder_gives_its_genes(tmp_path, prefix, suffix):
    scipy.io.mmwrite(file := io.BytesIO(), sparse.coo_array(COUNTS))
    lines = (f"ENSG{k}\t{name}\t{FEATURE_TYPES[k]}\n" for k, name in enumerate(GENES))
    files = {"matrix.mtx": file.getvalue(), "features.tsv": "".join(lines).encode()}
    for name, content in (files | {"barcodes.tsv": "\n".join(CELLS).encode()}).items():
        (tmp_path / f"{prefix}{name}{suffix}").write_bytes(
            gzip.compress(content) if suffix else content
        )
    for path in tmp_path, tmp_path / f"{prefix}matrix.mtx{suffix}":
        assert_counts(read(path), COUNTS[:5], UNIQUE_GENES[:5])
    assert_counts(read(tmp_path, key="all"), COUNTS, UNIQUE_GENES)
    assert_counts(read(tmp_path, key="Antibody Capture"), COUNTS[5:], UNIQUE_GENES[5:])


@pytest.mark.parametrize("version", [2, 3])
def test_cell_rangers_hdf5(tmp_path, version):
    with h5py.File(tmp_path / "counts.h5", "w") as file:
        group = file.create_group("matrix" if version == 3 else "GRCh38")
        store_sparse(group, sparse.csc_array(COUNTS))
        group.update(shape=COUNTS.shape, barcodes=np.array(CELLS, "S"))
        group["features/name" if version == 3 else "gene_names"] = np.array(GENES, "S")
        if version == 3:
            group["features/feature_type"] = np.array(FEATURE_TYPES, "S")
    kept = 5 if version == 3 else 7
    assert_counts(read(tmp_path / "counts.h5"), COUNTS[:kept], UNIQUE_GENES[:kept])


def write_anndata(path, X, **layers):
    with h5py.File(path, "w") as file:
        file["X"] = X.T
        for name, values in layers.items():
            store_sparse(group := file.create_group(f"layers/{name}"), sparse.csr_array(values.T))
            group.attrs.update({"encoding-type": "csr_matrix", "shape": values.T.shape})
        for frame, names in ("obs", CELLS), ("var", UNIQUE_GENES):
            file.create_dataset(f"{frame}/_index", data=names, dtype=h5py.string_dtype())
            file[frame].attrs["_index"] = "_index"


def test_anndata_is_transposed_and_gives_the_requested_layer(tmp_path):
    write_anndata(path := tmp_path / "cells.h5ad", np.log1p(COUNTS), counts=COUNTS)
    np.testing.assert_allclose(read(path).values, np.log1p(COUNTS))
    assert_counts(read(path, key="counts"), COUNTS, UNIQUE_GENES)
    with pytest.raises(InputError, match=r"dataset\.key: X, counts"):
        read(path, key="spliced")


def test_a_centred_x_falls_back_to_the_counts_with_a_note(tmp_path):
    write_anndata(path := tmp_path / "cells.h5ad", COUNTS - COUNTS.mean(), counts=COUNTS)
    assert_counts(matrix := read(path), COUNTS, UNIQUE_GENES)
    assert "X has negative entries" in str(matrix)


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
@pytest.mark.parametrize("description", ["na", "7", "a gene"])
@pytest.mark.parametrize("version", ["1.2", "1.3"])
def test_gct_drops_its_annotations(tmp_path, version, description, ending):
    lines = [f"#{version}", "7\t5\t1\t1" if version == "1.3" else "7\t5"]
    lines.append("\t".join(["Name", "Description", *CELLS]))
    if version == "1.3":
        lines.append("dose\tna\t1\t2\t3\t4\t5")
    lines += ["\t".join([n, description, *map(str, row)]) for n, row in zip(UNIQUE_GENES, COUNTS)]  # noqa: B905
    (path := tmp_path / "a.gct").write_bytes(ending.join(lines).encode())
    np.testing.assert_array_equal((matrix := read(path)).values, COUNTS)
    assert (matrix.names(0), matrix.names(1)) == (UNIQUE_GENES, CELLS)
    path.write_text("\n".join(lines[:-1]))
    with pytest.raises(InputError, match="declares 7 rows"):
        read(path)


@pytest.mark.parametrize("rows", [7, 5000])
@pytest.mark.parametrize("is_indexed", [True, False])
def test_parquet_keeps_its_names_and_its_gaps(tmp_path, rows, is_indexed):
    values = np.random.default_rng(0).random((rows, 5))
    values[rows // 2, 1] = np.nan
    frame = pd.DataFrame(values, pd.Index([f"g{k}" for k in range(rows)], name="gene"), CELLS)
    (frame if is_indexed else frame.reset_index()).to_parquet(tmp_path / "a.parquet")
    np.testing.assert_array_equal((matrix := read(tmp_path / "a.parquet")).values, values)
    assert (matrix.names(0), matrix.names(1)) == ([*frame.index], CELLS)


@pytest.mark.parametrize("count", [60, 30_000])
@pytest.mark.parametrize("names", [("gene", "cell", "count"), ("userId", "movieId", "rating")])
def test_a_long_table_becomes_the_sparse_matrix_that_pandas_pivots(tmp_path, names, count):
    rng = np.random.default_rng(0)
    side = int(2 * count**0.5)
    coordinates = np.unravel_index(rng.choice(side**2, count, replace=False), (side, side))
    frame = pd.DataFrame(dict(zip(names, [*coordinates, rng.integers(1, 9, count)], strict=True)))
    frame.to_csv(tmp_path / "long.csv", index=False)
    wide = frame.pivot(index=names[0], columns=names[1], values=names[2]).fillna(0)
    rows, columns = ([*map(str, each)] for each in wide.axes)
    assert_counts(read(tmp_path / "long.csv"), wide, rows, columns)
    assert read(tmp_path / "long.csv", long=False, drop=[]).values.shape == (count, 3)


def test_unnamed_coordinates_need_the_key(tmp_path):
    entries = sparse.coo_array(np.random.default_rng(0).poisson(1, (30, 20)) * 1.5)
    np.savetxt(path := tmp_path / "a.txt", np.c_[*entries.coords, entries.data], "%g")
    with pytest.raises(InputError, match=r"dataset\.long=true"):
        read(path)
    np.testing.assert_array_equal(read(path, long=True).values.toarray(), entries.toarray())


@pytest.mark.parametrize("shape", [(4, 3), (4, 3, 5), (2, 3, 2, 4)])
@pytest.mark.parametrize("first", [0, 1])
def test_tns_is_a_sparse_tensor(tmp_path, shape, first):
    values = np.random.default_rng(0).poisson(1, shape) / 4
    values.flat[[0, -1]] = 1
    lines = np.c_[np.argwhere(values) + first, values[values > 0]]
    np.savetxt(tmp_path / "a.tns", lines, "%g", header="a comment")
    np.testing.assert_array_equal(read(tmp_path / "a.tns").values.toarray(), values)


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
@pytest.mark.parametrize(("dtype", "order"), [("u2", 0), ("i2", 1), ("f4", 1), ("f8", 0)])
def test_envi_as_spectral_python_writes_it(tmp_path, interleave, dtype, order):
    metadata = {"wavelength": WAVELENGTHS, "wavelength units": "nm"}
    header = tmp_path / "scene.hdr"
    envi.save_image(
        str(header), CUBE, dtype=dtype, interleave=interleave, byteorder=order, metadata=metadata
    )
    for path in header, tmp_path / "scene.img", tmp_path:
        np.testing.assert_array_equal(read(path).values, CUBE)
    spectra = read(header, unfold=True)
    assert [*map(float, spectra.names(0))] == WAVELENGTHS
    assert (spectra.map_shape, spectra.unit) == ((6, 5), "wavelength (nm)")


def test_envi_obeys_its_no_data_value_and_its_bad_bands(tmp_path):
    cube = CUBE.astype(np.int16)
    cube[2, 3] = -9999
    metadata = {"data ignore value": -9999, "bbl": [1] * 8 + [0], "wavelength": WAVELENGTHS}
    envi.save_image(str(tmp_path / "scene.hdr"), cube, metadata=metadata)
    expected = np.where(cube < 0, np.nan, cube)[..., :8]
    np.testing.assert_array_equal(read(tmp_path / "scene.hdr").values, expected)
    (tmp_path / "scene.img").write_bytes(bytes(10))
    with pytest.raises(InputError, match="describes 540 bytes"):
        read(tmp_path / "scene.hdr")


@pytest.mark.parametrize("bands", [2, 3, 4, 9])
@pytest.mark.parametrize("planar", ["contig", "separate", None])
def test_every_band_of_a_tiff_is_kept(tmp_path, planar, bands):
    cube = CUBE[..., :bands]
    stored = cube if planar == "contig" else np.moveaxis(cube, 2, 0)
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric="minisblack", planarconfig=planar)
    np.testing.assert_array_equal(read(tmp_path / "a.tif").values, cube)


@pytest.mark.parametrize(
    ("dtype", "no_data"), [("i2", "-9999"), ("u2", "0"), ("f4", "-3.4028235e38")]
)
def test_a_geotiffs_no_data_is_missing(tmp_path, dtype, no_data):
    cube = CUBE.astype(dtype)
    expected = CUBE.astype(float)
    cube[0, :2] = float(no_data)
    expected[0, :2] = np.nan
    tags = [(42113, "s", 0, no_data)]
    tifffile.imwrite(
        tmp_path / "a.tif", cube, photometric="minisblack", planarconfig="contig", extratags=tags
    )
    np.testing.assert_array_equal(read(tmp_path / "a.tif").values, expected)


def test_an_array_notes_which_axis_holds_the_bands(tmp_path):
    np.save(path := tmp_path / "a.npy", np.moveaxis(CUBE, 2, 0))
    assert "last axis as the bands (dataset.axes=cyx" in str(read(path, unfold=True))
    np.testing.assert_array_equal(read(path, axes="cyx").values, CUBE)


def test_names_in_other_variables_of_a_mat_file(tmp_path):
    names = {"genes": np.array(UNIQUE_GENES, object), "cells": np.array(CELLS, object)}
    scipy.io.savemat(tmp_path / "a.mat", {"counts": COUNTS, **names})
    matrix = read(tmp_path / "a.mat")
    assert (matrix.names(0), matrix.names(1)) == (UNIQUE_GENES, CELLS)
