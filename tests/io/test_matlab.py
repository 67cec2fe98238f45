import io

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from skdoa.io import read, read_variables

X = np.random.default_rng(0).normal(size=(3, 80)).view(complex)


def cell(*items):
    cells = np.empty(len(items), object)
    for index, item in enumerate(items):
        cells[index] = item
    return cells


@pytest.mark.parametrize(
    ("content", "variable"),
    [
        ({"rx": {"data": X, "fs": 1e6, "name": "roof"}}, None),
        ({"rx": {"inner": {"data": X}}}, "rx"),
        ({"rx": {"data": X}, "weights": X[0]}, "rx.data"),
        ({"x": X, "settings": {"weights": X[:, 0]}}, None),
        ({"runs": cell(2 * X, X)}, "runs{2}"),
        ({"runs": cell("note", {"iq": X})}, "runs{2}.iq"),
        ({"channels": cell(*X)}, "channels"),
    ],
)
def test_arrays_inside_structs_and_cells(tmp_path, content, variable):
    scipy.io.savemat(tmp_path / "a.mat", content, do_compression=True)
    assert_array_equal(read(tmp_path / "a.mat", variable=variable).to_array(), [X])


def test_a_small_array_does_not_hide_the_struct_beside_it(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"rx": {"data": X}, "weights": X[:, :1]})
    assert set(read_variables(tmp_path / "a.mat")) == {"rx.data", "weights"}
    with pytest.raises(ValueError, match=r"rx\.data \(3, 40\).*--variable"):
        read(tmp_path / "a.mat")


def test_version_73_structs_and_cells(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        for name, x in ("rx/data", X), ("#refs#/a", 2 * X):
            file[name] = np.ascontiguousarray(x.T).view([("real", float), ("imag", float)])
        file["runs"] = np.array([[file["#refs#/a"].ref]], h5py.ref_dtype)
        file["runs"].attrs["MATLAB_class"] = np.bytes_("cell")
    with open(tmp_path / "a.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    assert_array_equal(read(tmp_path / "a.mat", variable="rx.data").to_array(), [X])
    assert_array_equal(read(tmp_path / "a.mat", variable="runs{1}").to_array(), [2 * X])


@pytest.mark.parametrize("name", ["test_string_v7.mat", "test_tables_v7.mat"])
def test_objects_are_not_damage(shared, tmp_path, name):
    path = shared / "formats/mat-objects" / name
    with pytest.raises(ValueError, match="objects that only MATLAB can open"):
        read(path)
    ours = io.BytesIO()
    scipy.io.savemat(ours, {"x": X}, do_compression=True)
    (tmp_path / name).write_bytes(path.read_bytes() + ours.getvalue()[128:])
    assert_array_equal(read(tmp_path / name).to_array(), [X])


@pytest.mark.parametrize(
    ("text", "advice"),
    [("# Created by Octave 8.4.0\n# name: x\n", "save -v7"), (" 1.0e+00 2.0e+00\n", r"\.txt")],
)
def test_text_under_the_name_mat(tmp_path, text, advice):
    (tmp_path / "a.mat").write_text(text)
    with pytest.raises(ValueError, match=advice):
        read(tmp_path / "a.mat")
