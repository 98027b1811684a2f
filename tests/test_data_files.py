"""Files as people and programs save them give the numbers that were written, or a reason."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kantoropt import Boltzmann, Density, InputError, Problem
from kantoropt.model.samples import Samples
from kantoropt.model.table import Table

X = np.linspace(-1, 1, 9)
V = np.array([12.5, 3.25, 0.125, 1.5, 2.75, 1.25, 0.5, 4.5, 1500.75])
ROWS = [f"{x},{v}" for x, v in zip(X, V, strict=True)]
BODY = "\n".join(ROWS) + "\n"
CLEAN = "x,energy\n" + BODY
TRACE = [0.31, -1.2, 0.75, 0.02, -0.4, 1.61, -0.93, 0.5]


def saved(folder, content, name="data.csv"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def each(form, header=""):
    return header + "".join(
        form.format(k=k, x=x, v=v) + "\n" for k, (x, v) in enumerate(zip(X, V, strict=True))
    )


FORMS = {
    "clean": CLEAN,
    "no header": BODY,
    "tabs": CLEAN.replace(",", "\t"),
    "aligning tabs": CLEAN.replace(",", "\t\t"),
    "spaces": CLEAN.replace(",", "   "),
    "comma and space": CLEAN.replace(",", ", "),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "spaces and decimal commas": BODY.replace(",", " ").replace(".", ","),
    "quoted decimal commas": each('"{x}","{v}"').replace(".", ","),
    "thousands": each('{x},"{v:,}"'),
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": ("x (µm),Énergie\n" + BODY).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "title": "Run 3, 21 March 2024\nTemperature,300\n\n" + CLEAN,
    "title like a header": "# potential table\n" + BODY.replace(",", " "),
    "separator hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "row of units": "x,energy\nnm,kJ/mol\n" + BODY,
    "empty rows": CLEAN.replace("\n", "\n,\n\n"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "index": each("{k},{x},{v}", ",x,energy\n"),
    "index and no names": each("{k},{x},{v}", ",0,1\n"),
    "row names of R": each('"{k}" {x} {v}', '"x" "energy"\n'),
    "restart": "x,energy\n" + "\n".join([*ROWS[:4], "x,energy", *ROWS[4:]]),
    "fortran": each("{x:.6E} {v:.6E}").replace("E", "D"),
    "minus sign": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "descending": "\n".join(ROWS[::-1]),
    "value first": each("{v},{x}", "V,X\n"),
    "errors and remarks": each("{x},{v},0.1,fine", "x,Free Energy,+/-,note\n"),
    "remarks at the ends of lines": each("{x} {v} # row {k}"),
    "plumed": each("{x} {v} 7", "#! FIELDS d file.free der_d\n#! SET periodic_d false\n"),
    "wham": each("{x}\t{v}\t0\t0.5\t-nan", "#Coor\t\tFree\t+/-\t\tProb\t\t+/-\n") + "#Window\tFree\n#0\t0\n",
    "xvg": each("{x} {v} 0.1", '# gmx wham\n@ xaxis label "z (nm)"\n@TYPE xydy\n') + "&\n",
    "colvars": each("{x} {v}", "# 1\n# -1.125 0.25 9 0\n\n"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(tmp_path, form):
    grid = Table(saved(tmp_path, FORMS[form]))._grid
    assert grid.nodes[0].tolist() == X.tolist()
    assert grid.values.tolist() == V.tolist()
    assert grid.periods == (None,)


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (CLEAN.replace("2.75", "2.7S"), r"line 6, column 2 \('energy'\): '2.7S' is not a number"),
        (CLEAN.replace("0.0,", ","), "line 6.*coordinate is empty"),
        (CLEAN.replace("0.0,", "nan,"), "line 6.*coordinate is empty or NaN"),
        (CLEAN.replace("2.75", "-inf"), "line 6.*-inf is not a finite"),
        (CLEAN.replace("2.75", "2,75"), "line 6.*3 column"),
        (BODY.replace("12.5", "12.S"), "line 1.*not a number"),
        (CLEAN + "Total\n", "line 11"),
        (CLEAN + "0.0,9\n", "line 11 gives a second, different value at 0"),
        (each("{x},{v},{k}"), r"do not fill a grid.*columns found are 1, 2, 3 \(no header\)"),
        (each("{x},{v},1,2", "a1,b1,c1,d1\n"), r"which column is the value.*4 \('d1'\)"),
        (each("{x},{v}", "time,height\n"), "is a time"),
        (each("{v},{x}", "y,x\n"), "which column is the value"),
        ("1\t1,250\n2\t1,500\n3\t990\n", "decimals or thousands"),
        ("1;1.250\n2;1,5\n3;2,5\n", "different decimal marks"),
        ("0 1\n1 2\n&\n0 3\n1 4\n", "second data set"),
        ("#! FIELDS r file.free\n0 1\n#! FIELDS s file.free\n1 2\n", "line 4.*header.*differs"),
        ("0 0 1\n0 1 1\n1 0 1\n1 0 1\n", "no row for 1, 1"),
        ("0 inf\n1 inf\n", "every value is inf"),
        ("0 1\n", "at least two"),
        ("x,energy\n", "no rows of numbers"),
        ("", "no rows of numbers"),
        (b"PK\x03\x04abc", "not a text file"),
        (b"\x93NUMPY\x01", "not a whole NPY file"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_cause(tmp_path, content, complaint):
    with pytest.raises(InputError, match=complaint):
        Table(saved(tmp_path, content))


def test_a_missing_file_suggests_its_neighbour(tmp_path):
    saved(tmp_path, CLEAN, "profile.dat")
    with pytest.raises(InputError, match="no such file. Did you mean 'profile.dat'"):
        Table(tmp_path / "profil.dat")


def test_columns_go_by_position_or_by_name_in_any_case(tmp_path):
    path = saved(tmp_path, each("{k},9,{v},{x}", ",run,Work (kT),Z\n"))
    for columns in (["z", "WORK"], [4, 3], ["Z", "work (kt)"]):
        assert Table(path, columns=columns)._grid.values.tolist() == V.tolist()
    for columns, complaint in (
        ([0, 1], "no column 0"),
        (["q", 3], "no column 'q'"),
        ([1, 3], "counts the rows"),
    ):
        with pytest.raises(InputError, match=complaint):
            Table(path, columns=columns)


def test_the_header_tells_an_energy_from_a_density(tmp_path):
    table = Table(
        saved(tmp_path, each("{x}  {v}  0  {k}  0", "#coord1  Free Energy  +/-  Probability  +/-\n"))
    )
    assert Boltzmann(table)._function._grid.values.tolist() == V.tolist()
    assert Density(table)._function._grid.values.tolist() == list(range(9))
    with pytest.raises(InputError, match="names an energy and no density"):
        Density(saved(tmp_path, CLEAN))


@pytest.mark.parametrize("order", ["first fastest", "second fastest", "shuffled"])
def test_rows_of_a_surface_come_in_any_order(tmp_path, order):
    rows = [(x, y, 10 * x + y) for x in range(3) for y in range(4)]
    if order == "first fastest":
        rows.sort(key=lambda row: row[1])
    elif order == "shuffled":
        rows = np.random.default_rng(0).permutation(rows)
    np.save(tmp_path / "surface.npy", rows)
    text = saved(tmp_path, "\n\n".join(f"{x} {y} {v}" for x, y, v in rows))
    for path in (text, tmp_path / "surface.npy"):
        assert Table(path)._grid.values.tolist() == [[0, 1, 2, 3], [10, 11, 12, 13], [20, 21, 22, 23]]


@pytest.mark.parametrize(
    ("header", "ends"),
    [
        (
            "#! FIELDS a file.free\n#! SET min_a -pi\n#! SET max_a pi\n#! SET periodic_a true\n",
            (-np.pi, np.pi),
        ),
        ("# 1\n# -3.5343 0.7854 8 1\n", (-3.5343, 2.7489)),
    ],
)
def test_a_header_makes_an_axis_periodic(tmp_path, header, ends):
    rows = "".join(f"{a:.3f} {np.cos(a):.3f}\n" for a in np.arange(-4, 4) * np.pi / 4)
    space = Problem(Boltzmann(saved(tmp_path, header + rows)), duration=1, diffusion=1)._space
    assert space.periodic.all()
    assert (space.lower[0], space.upper[0]) == pytest.approx(ends)


def trace(form, header=""):
    return header + "".join(form.format(k=k, x=x) + "\n" for k, x in enumerate(TRACE))


@pytest.mark.parametrize(
    "content",
    [
        trace("{x}"),
        trace("{x}", "Bead 7, second run\nposition\n"),
        trace("{x}").replace(".", ","),
        trace("{k},{x}", "Time (s),height\n"),
        trace("{x};{k}", "X;Frame\n"),
        trace("{k},{x}", ",0\n"),
        trace("2024-03-21 10:00:0{k},{x},ok", "timestamp,height,note\n"),
        trace("{k} {x}", "#! FIELDS time d\n"),
    ],
)
def test_a_trace_is_found_beside_its_time(tmp_path, content):
    assert Samples(saved(tmp_path, content))._data[:, 0].tolist() == TRACE


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (trace("{k} {x}"), "column 1 runs one way"),
        (trace("{x} {x}", "# time series\n"), "named like a time"),
        (trace("{k},{x},{x}", "time,height,force\n"), r"which columns are positions.*3 \('force'\)"),
        (trace("{k}", "time\n"), "times and no positions"),
        (trace("{x}") + "#DIV/0!\n", "line 9"),
        ("?\n" + trace("{x}"), "line 1"),
        ("about 0.5\n" + trace("{x}"), "line 1"),
        ("12,5\n13,25\n11,5\n", "two columns, or one with a decimal comma"),
    ],
)
def test_doubtful_samples_are_refused_with_their_cause(tmp_path, content, complaint):
    with pytest.raises(InputError, match=complaint):
        Samples(saved(tmp_path, content))


def test_fortran_may_drop_the_letter_of_a_long_exponent(tmp_path):
    assert Table(saved(tmp_path, "0 0.5-101\n1 0.25D+01\n"))._grid.values.tolist() == [0.5e-101, 2.5]


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.lists(st.floats(-1e9, 1e9), min_size=2, max_size=12),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("  ", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["", "x{0}V\n", "My µ-profile\n\nx{0}V\n"]),
)
def test_any_values_survive_any_dialect(tmp_path_factory, values, marks, encoding, header):
    rows = "".join(f"{k / 2}|{value!r}\n" for k, value in enumerate(values))
    text = header.format(marks[0]) + rows.replace(".", marks[1]).replace("|", marks[0])
    assert Table(saved(tmp_path_factory.mktemp("any"), text.encode(encoding)))._grid.values.tolist() == values


@settings(derandomize=True, deadline=None, max_examples=300)
@given(
    st.lists(st.sampled_from([*'012.,;\t "#-e@&x', "\n", "\n1 2\n", "\n3,4\n", "inf", "\x00"]), max_size=25)
)
def test_any_text_gives_numbers_or_a_refusal(tmp_path_factory, pieces):
    path = saved(tmp_path_factory.getbasetemp(), "".join(pieces))
    for read in (lambda: Table(path)._grid.values, lambda: Samples(path)._data):
        try:
            assert not np.isnan(read()).any()
        except InputError as error:
            assert path.name in str(error)
