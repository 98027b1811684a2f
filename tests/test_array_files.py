"""Matrices, pictures, workbooks and files of named arrays."""

import sys

import h5py
import nptdms
import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import savemat

import kantoropt as ko
from kantoropt.tables import sheet

POINTS = np.random.default_rng(0).normal(size=(30, 2)).round(4)
X, Y = np.array([-1.0, 0, 1, 2]), np.array([0.5, 1.0, 1.5, 2.0, 2.5])
F = np.add.outer(X**2, 3 * Y)


def assert_is_the_surface(table):
    assert [line.tolist() for line in table._grid.nodes] == [X.tolist(), Y.tolist()]
    assert table._grid.values.tolist() == F.tolist()


def bordered(corner, mark=",", turned=False):
    down, across, values = (Y, X, F.T) if turned else (X, Y, F)
    lines = [[corner, *across], *([place, *row] for place, row in zip(down, values, strict=True))]
    return "".join(mark.join(map(str, line)) + "\n" for line in lines)


MATRICES = {
    "pandas": (pd.DataFrame(F, X, Y).to_csv(), True),
    "no corner": (bordered("", " "), True),
    "tabs": (bordered("", "\t"), True),
    "nan": (bordered("nan", " "), True),
    "zero": (bordered(0), True),
    "gnuplot": (bordered(4, " ", turned=True), True),
    "decimal commas": ("Surface of run 3\n" + bordered("", ";").replace(".", ","), True),
    "named": (bordered("x\\y"), False),
    "named and turned": (bordered("y \\ x", " ", turned=True), False),
    "named index": (pd.DataFrame(F.T, pd.Index(Y, name="y"), X).to_csv(), False),
}


@pytest.mark.parametrize("form", MATRICES)
def test_a_matrix_has_its_coordinates_in_the_first_row_and_column(tmp_path, form):
    text, is_guessed = MATRICES[form]
    (tmp_path / "m.csv").write_text(text)
    table = ko.Table(tmp_path / "m.csv")
    assert_is_the_surface(table)
    assert any("which way" in doubt for doubt in table._provenance.warnings) == is_guessed


def test_columns_turn_a_matrix(tmp_path):
    (tmp_path / "m.csv").write_text(bordered("", turned=True))
    table = ko.Table(tmp_path / "m.csv", columns=[2, 1, 3])
    assert_is_the_surface(table)
    assert not table._provenance.warnings


def test_a_wide_table_is_no_matrix(tmp_path):
    np.savetxt(tmp_path / "wide.dat", np.add.outer(np.arange(5.0), [0, 1, 2, 4]))
    with pytest.raises(ko.InputError, match="which column is the value"):
        ko.Table(tmp_path / "wide.dat")
    pd.DataFrame(F).to_csv(tmp_path / "wide.csv", index=False)
    with pytest.raises(ko.InputError, match="which column is the value"):
        ko.Table(tmp_path / "wide.csv")


XPM = """/* XPM */
/* title:   "Gibbs Energy Landscape" */
/* legend:  "G (kJ/mol)" */
/* x-label: "RMSD (nm)" */
/* y-label: "Rg (nm)" */
/* type:    "Continuous" */
static char *gromacs_xpm[] = {
"3 2   3 1",
"A  c #000000 " /* "0" */,
"B  c #808080 " /* "2.5" */,
"C  c #FFFFFF " /* "5" */,
/* x-axis:  0 1 */
/* x-axis:  2 3 */
/* y-axis:  10 20 */
"CCB",
"ABC"
"""


def test_a_gromacs_picture_has_its_top_row_last(tmp_path):
    (tmp_path / "g.xpm").write_text(XPM)
    table = ko.Table(tmp_path / "g.xpm")
    assert [line.tolist() for line in table._grid.nodes] == [[0.5, 1.5, 2.5], [10, 20]]
    assert table._grid.values.tolist() == [[0, 5], [2.5, 5], [5, 2.5]]
    assert table._provenance.units == ("nm", "nm", "kJ/mol")
    for old, new, complaint in [
        ('"ABC"', "", "cut short"),
        ("CCB", "CCZ", "no level"),
        ('"2.5"', '"Coil"', "colours"),
    ]:
        (tmp_path / "g.xpm").write_text(XPM.replace(old, new))
        with pytest.raises(ko.InputError, match=complaint):
            ko.Table(tmp_path / "g.xpm")


def write_hdf5(path, groups):
    with h5py.File(path, "w") as file:
        for group, arrays in groups.items():
            for name, array in arrays.items():
                file.create_dataset(f"{group}/{name}", data=array, compression="gzip").attrs["units"] = "um"


def write_tdms(path, groups):
    with nptdms.TdmsWriter(str(path)) as writer:
        for group, arrays in groups.items():
            for name, array in arrays.items():
                writer.write_segment([nptdms.ChannelObject(group, name, array.copy(), {"unit_string": "um"})])


def write_workbook(path, groups):
    with pd.ExcelWriter(path) as writer:
        for group, arrays in groups.items():
            pd.DataFrame(arrays).to_excel(writer, sheet_name=group, index=False, startrow=2, startcol=1)


WRITERS = {
    "h5": write_hdf5,
    "tdms": write_tdms,
    "xlsx": write_workbook,
    "mat": lambda path, groups: savemat(path, groups, do_compression=True),
    "npz": lambda path, groups: np.savez_compressed(
        path,
        **{f"{group}/{name}": array for group, arrays in groups.items() for name, array in arrays.items()},
    ),
}


@pytest.fixture(params=WRITERS)
def write(request, tmp_path):
    def write(**groups):
        WRITERS[request.param](tmp_path / f"data.{request.param}", groups)
        return tmp_path / f"data.{request.param}"

    return write


def test_columns_name_the_arrays(write):
    path = write(trap1={"x": POINTS[:, 0], "y": POINTS[:, 1]}, trap2={"x": POINTS[:20, 1]})
    samples = ko.Samples(path, columns=["trap1/y", "trap1/x"])
    assert samples._data.tolist() == POINTS[:, ::-1].tolist()
    assert samples._provenance.units == (("um", "um") if path.suffix in (".h5", ".tdms") else ("", ""))
    assert ko.Samples(path, columns=["Y"])._data[:, 0].tolist() == POINTS[:, 1].tolist()
    for columns in (None, ["x"], ["trap3/x"], [1]):
        with pytest.raises(ko.InputError, match="trap1.*trap2"):
            ko.Samples(path, columns=columns)


def test_plain_names_need_no_columns(write):
    gap = np.where(np.arange(30) == 4, np.nan, POINTS[:, 0])
    samples = ko.Samples(write(run={"time": np.arange(30.0), "x": gap}))
    assert samples._data[:, 0].tolist() == np.delete(gap, 4).tolist()
    table = ko.Table(write(pmf={"x": X, "energy": X**2}))
    assert table._grid.values.tolist() == (X**2).tolist()


def test_a_file_that_is_cut_short_is_refused(write):
    path = write(trap={"x": POINTS[:, 0]})
    path.write_bytes(path.read_bytes()[:-60])
    with pytest.raises(ko.InputError, match=path.name):
        ko.Samples(path)


def test_the_limit_holds_for_the_unpacked_data(write, monkeypatch):
    path = write(trap={"x": np.tile([1.0, 2.0], 1500)})
    monkeypatch.setattr(sheet, "MOST_MEGABYTES", 0.02)
    with pytest.raises(ko.InputError, match="unpacks to more"):
        ko.Samples(path)


@pytest.mark.parametrize(("ending", "module"), [("h5", "h5py"), ("tdms", "nptdms"), ("xlsx", "openpyxl")])
def test_a_missing_library_names_the_extra(tmp_path, monkeypatch, ending, module):
    WRITERS[ending](tmp_path / f"data.{ending}", {"trap": {"x": POINTS[:, 0]}})
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ko.InputError, match=r"kantoropt\[files\]"):
        ko.Samples(tmp_path / f"data.{ending}")


def test_a_surface_comes_from_lines_edges_or_meshes(tmp_path):
    across, up = np.meshgrid(X, Y)
    edges = {"xe": np.arange(-1.5, 3), "ye": np.arange(0.25, 3, 0.5)}
    savemat(tmp_path / "s.mat", {"x": X, "y": Y, "F": F, "G": F.T, "XX": across, "YY": up, **edges})
    for columns in ("x y F", "x y G", "XX YY G", "xe ye F"):
        assert_is_the_surface(ko.Table(tmp_path / "s.mat", columns=columns.split()))
    np.savez(tmp_path / "s.npz", F=F, x=X, y=Y, kT=2.5)
    assert_is_the_surface(ko.Table(tmp_path / "s.npz"))
    np.savez(tmp_path / "square.npz", F=F[:, :4], x=X, y=Y[:4])
    assert "square" in ko.Table(tmp_path / "square.npz")._provenance.warnings[0]


def test_a_column_of_an_array_has_a_name(tmp_path):
    np.savez(tmp_path / "d.npz", wide=POINTS.T, tall=POINTS, code=np.array([print, 1]), words=["a", "b"])
    for name in ("wide", "tall"):
        assert ko.Samples(tmp_path / "d.npz", columns=[name])._data.tolist() == POINTS.tolist()
        assert ko.Samples(tmp_path / "d.npz", columns=[f"{name}.2"])._data.tolist() == POINTS[:, 1:].tolist()
    with pytest.raises(ko.InputError, match="no array 'code'"):
        ko.Samples(tmp_path / "d.npz", columns=["code"])


def test_matlab_7_3_stores_the_transpose(tmp_path):
    with h5py.File(tmp_path / "s.mat", "w", userblock_size=512) as file:
        for name, array in {"x": X[None], "y": Y[None, :4], "F": F[:, :4]}.items():
            file.create_dataset(name, data=array.T).attrs["MATLAB_class"] = np.bytes_("double")
    assert ko.Table(tmp_path / "s.mat", columns=["x", "y", "F"])._grid.values.tolist() == F[:, :4].tolist()


def test_a_matrix_on_a_worksheet(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["Free energy"],
        [],
        [None, "x\\y", *Y],
        *([None, x, *row] for x, row in zip(X, F, strict=True)),
    ]:
        book.active.append(row)
    book.create_sheet("notes").append(["Measured on a Tuesday"])
    book.save(tmp_path / "s.xlsx")
    assert_is_the_surface(ko.Table(tmp_path / "s.xlsx"))
