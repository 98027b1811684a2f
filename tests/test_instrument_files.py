"""What instruments and their programs state about their numbers is heeded."""

import h5py
import numpy as np
import pytest

import kantoropt as ko

pytestmark = pytest.mark.filterwarnings("error::kantoropt.DataWarning")
POINTS = np.random.default_rng(0).normal([5, -20], [1, 2], (30, 2)).round(3)
NM = {"length": "nm"}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


def started(law, **settings):
    return ko.Problem(law, duration=1, diffusion=1, **settings)


def in_nm(path, columns=None):
    return started(ko.Samples(path, columns=columns), units=NM)._initial._data


def rows(form, points=POINTS):
    return "".join(form.format(k=k, x=x, y=y) + "\n" for k, (x, y) in enumerate(points))


def labview(*segments, separator="Tab", decimal="."):
    text = f"LabVIEW Measurement\t\nSeparator\t{separator}\nDecimal_Separator\t{decimal}\nTime\t09:51:39\n"
    text += "***End_of_Header***\t\n"
    for count, (unit, body) in enumerate(segments):
        text += f"\t\nChannels\t2\t\t\nSamples\t15\t15\t\nTime\t09:5{count}:40\t09:5{count}:40\t\n"
        text += f"Y_Unit_Label\t{unit}\t{unit}\t\nX_Dimension\tTime\tTime\t\nDelta_X\t1\t1\t\n"
        text += "***End_of_Header***\t\t\t\nX_Value\tx\ty\tComment\n" + body.replace(".", decimal)
    return text.replace("\t", ",") if separator == "Comma" else text


@pytest.mark.parametrize("time", ["{k}", ""])
@pytest.mark.parametrize("style", [{}, {"decimal": ","}, {"separator": "Comma"}])
def test_labview_segments_are_joined_in_their_units(path, time, style):
    first, second = (rows(time + "\t{x:.3f}\t{y:.3f}", part) for part in np.split(POINTS, 2))
    path.write_text(labview(("um", first.replace("\n", "\ttable bumped\n", 1)), ("um", second), **style))
    assert in_nm(path) == pytest.approx(1000 * POINTS)


def test_labview_faults_give_their_line(path):
    body = rows("{k}\t{x}\t{y}")
    path.write_text(labview(("um", body), ("nm", body)))
    with pytest.raises(ko.InputError, match="line 49: the units change"):
        ko.Samples(path)
    path.write_text(labview(("um", body + "30\t1.2.3\t4\n")))
    with pytest.raises(ko.InputError, match="line 45, column 2"):
        ko.Samples(path)


@pytest.mark.parametrize(
    "header",
    [
        "n,x,y,q\n,(micron),(micron),",
        "ID,POSITION_X,POSITION_Y,Q\nSpot ID,X,Y,Quality\n,(micron),(micron),(quality)",
        "n,x,y,q\ns,um,um,Hz",
        'n,"x\n(um)","y\n(um)",q',
        "# n,x,y,q\n# [s],[µm],[µm],[V]",
    ],
)
def test_a_row_of_units_is_heeded(path, header):
    path.write_text(header + "\n" + rows("{k},{x},{y},0.5"), encoding="utf-8")
    assert in_nm(path) == pytest.approx(1000 * POINTS)


def test_whole_numbers_above_a_trace_are_doubted(path):
    path.write_text("1,2\n" + rows("{x},{y}"))
    with pytest.warns(ko.DataWarning, match="line 1: .* alone holds whole numbers"):
        started(ko.Samples(path))


def test_an_axis_with_no_unit_beside_a_converted_one_is_named(path):
    path.write_text("x (um),y\n" + rows("{x},{y}"))
    with pytest.warns(ko.DataWarning, match=r"column 2 \('y'\) states no unit"):
        assert in_nm(path) == pytest.approx([1000, 1] * POINTS)


def test_energies_chosen_as_a_density_are_doubted(path):
    path.write_text("x,E (kJ/mol)\n0,1\n1,0\n2,1\n")
    with pytest.warns(ko.DataWarning, match="kJ/mol, but is read as a density"):
        started(ko.Density(ko.Table(path, columns=[1, 2])))


def picture(title, legend, row):
    return (
        f'/* XPM */\n/* title:   "{title}" */\n/* legend:  "{legend}" */\nstatic char *gromacs_xpm[] = {{\n'
        '"2 2   3 2",\n"AA c #000000 " /* "0" */,\n"\0A c #808080 " /* "1" */,\n"AB c #FFFFFF " /* "2" */,\n'
        f'/* x-axis:  0 1 2 */\n/* y-axis:  0 2 4 */\n"{row}",\n"AA\0A"\n'
    )


def test_a_picture_of_many_levels_has_nul_for_a_letter(path):
    path.write_text(picture("Gibbs Energy Landscape", "G (kT)", "\0AAA"))
    assert started(ko.Boltzmann(ko.Table(path)))._functions()[0]._grid.values.tolist() == [[0, 1], [1, 0]]


def test_a_picture_says_what_it_holds(path):
    path.write_text(picture("Gibbs Energy Landscape", "G (kT)", "ABAB"))
    with pytest.warns(ko.DataWarning, match="50% of its bins have the top level"):
        started(ko.Boltzmann(ko.Table(path)))
    path.write_text(picture("Probability Distribution", "", "ABAB"))
    started(ko.Density(ko.Table(path)))
    with pytest.raises(ko.InputError, match="names a density"):
        ko.Boltzmann(ko.Table(path))


@pytest.mark.parametrize("unit", ["µm", np.bytes_("µm".encode("cp1252")), np.array([b"um"])])
def test_packed_numbers_are_unpacked(path, unit):
    with h5py.File(path, "w") as file:
        file["x"] = np.append(np.round((POINTS[:, 0] - 5) * 1000), -32768).astype("i2")
        file["x"].attrs.update(scale_factor=[0.001], add_offset=5.0, _FillValue=[-32768], units=unit)
    with pytest.warns(ko.DataWarning, match="1 of 31 rows"):
        assert in_nm(path) == pytest.approx(1000 * POINTS[:, :1])


def test_a_channel_of_timestamps_and_values_gives_its_values(path):
    with h5py.File(path, "w") as file:
        for name, values in zip("XY", POINTS.T, strict=True):
            file[f"Bead position/Bead 1 {name}"] = np.rec.fromarrays(
                [np.arange(30), values], names="Timestamp,Value"
            )
    assert in_nm(path, ["Bead 1 X", "Bead position/Bead 1 Y"]) == pytest.approx(POINTS)


def test_a_matlab_object_is_not_taken_for_numbers(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["T"] = np.array([[0xDD000000, 2, 1, 1, 1, 1]], "u4")
        file["T"].attrs.update(MATLAB_class=np.bytes_("table"), MATLAB_object_decode=3)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")
    with pytest.raises(ko.InputError, match="tables and other objects cannot be read"):
        ko.Samples(path)


@pytest.mark.parametrize("settings", ["Date,2024-03-05\nT,295", "Time,12:30:01 PM", "Started,5/3/2024 12:30"])
def test_a_dated_setting_is_no_header(path, settings):
    path.write_text(settings + "\n" + rows("{x},{y}"))
    assert in_nm(path) == pytest.approx(POINTS)


def test_each_term_of_gmx_energy_has_its_unit(path):
    labels = '@ xaxis label "Time (ps)"\n@ yaxis label "(kJ/mol), (um)"\n@ s1 legend "Box-X"\n'
    path.write_text(labels + rows("{k} {y} {x}"))
    assert in_nm(path, ["Box-X"]) == pytest.approx(1000 * POINTS[:, :1])


def test_a_surface_is_not_taken_for_samples(path):
    path.write_text("#X Y Free\n" + rows("{x} {y} 0.{k}", np.ndindex(5, 4)))
    with pytest.raises(ko.InputError, match="may be a table"):
        ko.Samples(path)
    path.write_text("x y counts\n" + rows("{x} {y} 9{k}", np.tile(POINTS.round(), (3, 1))))
    assert len(in_nm(path)) == 90
