"""Text files with the habits of real programs give the numbers that were meant, a warning, or a reason."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kantoropt as ko
from kantoropt.tables.comments import constant

pytestmark = pytest.mark.filterwarnings("error::kantoropt.DataWarning")
A = [100.31, 98.8, 100.75, 100.02, 99.6, 101.61, 99.07, 100.5]
B = [50.2, 49.1, 51.3, 50.4, 48.5, 50.6, 49.7, 49.8]
X = np.linspace(-2, 2, 9)


@pytest.fixture
def saved(tmp_path):
    def save(text, name="data.dat"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


def rows(form, first=0, end=8):
    return "".join(form.format(k=k, a=A[k], b=B[k]) + "\n" for k in range(first, end))


def profile(form, nodes=X):
    return "".join(form.format(x=x, v=x * x, p=np.exp(-x * x)) + "\n" for x in nodes)


def started(law, **settings):
    return ko.Problem(law, duration=1, diffusion=1, **settings)


def two_parts(first, early, second, late):
    return first + "\n" + rows(early, 0, 5) + second + "\n" + rows(late, 5)


TRACES = {
    "comment reorders": two_parts("# step a b", "{k} {a} {b}", "# step b a", "{k} {b} {a}"),
    "header reorders": two_parts("t,a,b", "{k},{a},{b}", "b,t,a", "{b},{k},{a}"),
    "reorders below settings": two_parts("Rate 10\n# step a b", "{k} {a} {b}", "# step b a", "{k} {b} {a}"),
    "fields added": two_parts("#! FIELDS time a", "{k} {a}", "#! FIELDS time b a", "{k} {b} {a}"),
    "there and back": "# step a b\n"
    + rows("{k} {a} {b}", 0, 2)
    + two_parts("# step b a", "{k} {b} {a}", "# step a b", "{k} {a} {b}").replace(
        rows("{k} {b} {a}", 0, 2), ""
    ),
    "legends reorder": two_parts(
        '@ s0 legend "a"\n@ s1 legend "b"', "{k} {a} {b}", '@ s0 legend "b"\n@ s1 legend "a"', "{k} {b} {a}"
    ),
    "names with numbers reorder": two_parts(
        "# t\tBead 1\ta", "{k}\t{b}\t{a}", "# t\ta\tBead 1", "{k}\t{a}\t{b}"
    ),
    "legends with numbers change": two_parts(
        '@ s0 legend "a"\n@ s1 legend "1 X"',
        "{k} {a} {b}",
        '@ s0 legend "2 X"\n@ s1 legend "a"',
        "{k} {b} {a}",
    ),
    "remarks count up": two_parts("# run 1\n# step a b", "{k} {a} {b}", "# run 2", "{k} {a} {b}"),
    "remark midway": two_parts(
        "# step a b", "{k} {a} {b}", "# laser switched off for a moment", "{k} {a} {b}"
    ),
    "settings below a comment": "# columns: t a\n# Source: trap 2\n# rate = 10\n" + rows("{k} {a}"),
    "vector before": "# step place a\n" + rows("{k} ( {b} , 1.0 , 2.0 ) {a}"),
    "vector added": two_parts("# step a", "{k} {a}", "# step place a", "{k} ( {b} , 1.0 ) {a}"),
    "spare name": "Logger\t\nSamples\t8\t\nX_Value\ta\tComment\n" + rows("{k}\t{a}"),
    "spare name, filled once": "t,a,Comment\n" + rows("{k},{a}").replace("\n", ",laser on\n", 1),
    "spare name between spaces": "# t a comment\n" + rows("{k} {a}"),
    "settings below the header": "t,a\nRate,1000\n" + rows("{k},{a}"),
    "settings as a table": "Rate,Gain\n1000,2.5\n\nt,a\n" + rows("{k},{a}"),
    "settings at a restart": two_parts("Rate,10\nt,a", "{k},{a}", "Rate,20\nt,a", "{k},{a}"),
}


@pytest.mark.parametrize("form", TRACES)
def test_a_named_column_is_followed_through_the_file(saved, form):
    assert started(ko.Samples(saved(TRACES[form]), columns=["a"]))._initial._data[:, 0].tolist() == A


@pytest.mark.parametrize("mark", [",", "\t", " ", ";"])
@pytest.mark.parametrize("time", ["{k}", "2024-03-21T10:00:0{k}"])
def test_settings_above_a_trace_are_no_samples(saved, mark, time):
    text = ("Rate,1000\nT,295.5\n" + rows(time + ",{a}")).replace(",", mark)
    samples = ko.Samples(saved(text), columns=[2])
    assert samples._data[:, 0].tolist() == A and samples._provenance.lines_above == 2


@pytest.mark.parametrize(
    ("text", "columns", "complaint"),
    [
        (two_parts("# step a b", "{k} {a} {b}", "# step b c", "{k} {b} {a}"), ["a"], "line 8.*header"),
        (two_parts("t,a (nm)", "{k},{a}", "t,a (um)", "{k},{a}"), ["a"], "line 8.*same unit"),
        ("t,a\n" + rows("{k},{a}") + "Mean,100.1\n", ["a"], "line 10.*Mean"),
        ("frame,x,z,mass\n" + rows("{k},{a},{b},3"), None, "which columns"),
        ("x,signal\n" + rows("{k},{a}"), None, "runs one way"),
        ("t a\n" + rows("{k} ({a})"), ["a"], "line 2.*not a number"),
        (rows("{k};1 {a}").replace(".", ","), [2], "line 1.*not a number"),
        ("t,a\n" + rows("{k},"), ["a"], "every row"),
    ],
)
def test_a_doubtful_trace_is_refused(saved, text, columns, complaint):
    with pytest.raises(ko.InputError, match=complaint):
        ko.Samples(saved(text), columns=columns)


def test_a_no_break_space_may_part_the_thousands(saved):
    path = saved(rows("{k}\t1\xa0{a}").replace("\xa09", "\xa009").replace(".", ","))
    assert ko.Samples(path, columns=[2])._data[:, 0] == pytest.approx(np.add(A, 1000))


def test_a_spare_name_between_spaces_is_a_guess(saved):
    with pytest.warns(ko.DataWarning, match="'a' is column 2"):
        problem = started(ko.Samples(saved("# t a force\n" + rows("{k} {a}")), columns=["a"]))
    assert problem._initial._data[:, 0].tolist() == A


@pytest.mark.parametrize("repeats", [1, 290])
def test_rows_may_start_with_a_label(saved, repeats):
    text = "id,a,b\n" + rows("bead,{a},{b}") * repeats + "id,b,a\n" + rows("bead,{b},{a}") * repeats
    assert ko.Samples(saved(text), columns=["a"])._data[:, 0].tolist() == A * 2 * repeats


def test_a_vector_is_several_columns(saved):
    path = saved("# step place\n" + rows("{k} ( {a} , {b} )"))
    assert ko.Samples(path, columns=["place"])._data.T.tolist() == [A, B]
    assert ko.Samples(path, columns=["place.2"])._data.T.tolist() == [B]


def test_x_and_y_are_found_among_other_columns(saved):
    assert ko.Samples(saved("frame,y,mass,x_nm\n" + rows("{k},{b},7,{a}")))._data.T.tolist() == [A, B]


@pytest.mark.parametrize(
    "data", [[A], [A, B], np.round([A, B]).astype(int), np.subtract([A, B], [[100], [50]])]
)
def test_the_header_of_pandas_is_no_sample(tmp_path, data):
    pd.DataFrame(np.transpose(data)).to_csv(tmp_path / "trace.csv", index=False, sep=";")
    with pytest.warns(ko.DataWarning, match="line 1.*header"):
        problem = started(ko.Samples(tmp_path / "trace.csv"))
    assert problem._initial._data.T.tolist() == np.array(data).tolist()


def test_a_table_may_start_with_0_and_1(saved):
    table = ko.Table(saved("0 1\n0.5 0.88\n1 0.54\n1.5 0.07\n2 -0.42\n"))
    assert started(ko.Boltzmann(table))._space.lower[0] == 0 and table._grid.values[0] == 1


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.sets(st.integers(0, 7), min_size=1, max_size=3),
    st.sampled_from(["", "nan", "NaN", "NA", "#N/A", "-nan(ind)"]),
    st.sampled_from([",", ";", "\t"]),
    st.sampled_from(["{k}|{a}|{b}", "{a}|{b}|{k}", "{k}|{b}|{a}"]),
)
def test_lost_frames_are_left_out_and_counted(tmp_path_factory, lost, cell, mark, form):
    lines = [form.format(k=k, a=cell if k in lost else A[k], b=B[k]) for k in range(8)]
    path = tmp_path_factory.getbasetemp() / "lost.csv"
    path.write_text("\n".join([form.format(k="t", a="x", b="y"), *lines]).replace("|", mark))
    with pytest.warns(ko.DataWarning, match=f"{len(lost)} of 8 rows"):
        problem = started(ko.Samples(path))
    assert problem._initial._data.tolist() == [[A[k], B[k]] for k in range(8) if k not in lost]


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        (rows("{a}", 0, 4) + '""\n' + rows("{a}", 4), "1 of 9 rows"),
        ("8\n" + rows("{a}"), "line 1: 8 lies far"),
        (rows("{a}") + "-9999\n", "line 9: -9999 lies far"),
        ("t x y\n" + rows("{k} {a} {b}") + "8 10", "line 10.*cut short"),
        ("t x\n" + rows("{k} {a}", 0, 4) + "3.5 \n" + rows("{k} {a}", 4), "1 of 9 rows"),
        ("x,particle\n" + rows("{a},{k}"), "8 tracks"),
    ],
)
def test_a_suspect_trace_is_used_with_a_warning(saved, text, doubt):
    with pytest.warns(ko.DataWarning, match=doubt):
        started(ko.Samples(saved(text)))


def plumed(count, fields="s ff dff_s"):
    declared = ["min_s -2", "max_s 2", f"nbins_s {count}", "periodic_s false"]
    return f"#! FIELDS {fields}\n" + "".join(f"#! SET {line}\n" for line in declared)


@pytest.mark.parametrize("count", [8, 9])  # of cells, or of nodes
def test_a_plumed_grid_is_read_whole_or_not_at_all(saved, count):
    assert ko.Table(saved(plumed(count) + profile("{x} {v} nan")))._grid.values.tolist() == (X**2).tolist()
    for kept in (8, 5):
        with pytest.raises(ko.InputError, match=f"cut short.*{kept} rows, up to line {kept + 5}"):
            ko.Table(saved(plumed(count) + profile("{x} {v} 0", X[:kept])), columns=[1, 2])


@pytest.mark.parametrize("kept", [18, 22])
def test_a_colvars_surface_that_is_cut_short_is_refused(saved, kept):
    lines = "".join(profile(f"{y} {{x}} {{v}}") for y in range(3)).splitlines(keepends=True)
    header = "# 2\n# -0.5 1 3 0\n# -2.25 0.5 9 0\n"
    assert ko.Table(saved(header + "".join(lines)))._grid.values.shape == (3, 9)
    with pytest.raises(ko.InputError, match="at least 27 rows"):
        ko.Table(saved(header + "".join(lines[:kept])))


@pytest.mark.parametrize(
    "header",
    [
        '@ yaxis label "E (kJ mol\\S-1\\N)"\n',
        '@ yaxis label "E (kT)"\n',
        "x E\n",
        "x G/kT\n",
        plumed(9, "s file.free"),
    ],
)
def test_an_energy_is_no_density(saved, header):
    with pytest.raises(ko.InputError, match="names an energy"):
        ko.Density(saved(header + profile("{x} {v}")))


def test_the_histograms_of_many_windows_are_no_one_density(saved):
    with pytest.raises(ko.InputError, match="more than one column"):
        ko.Density(saved('@ yaxis label "count"\n' + profile("{x} {p} {v}")))


@pytest.mark.parametrize("hole", ["nan", "", "9999999.000000"])
def test_an_unvisited_bin_is_forbidden_or_empty(saved, hole):
    text = "#X\tFree\tPro\n" + profile("{x}\t{v}\t{p}").replace(
        f"2.0\t4.0\t{np.exp(-4.0)}", f"2.0\t{hole}\tnan"
    )
    with pytest.warns(ko.DataWarning, match="2 of 9 bins.*forbidden"):
        energies = started(ko.Boltzmann(saved(text)))._initial._function._grid.values
    with pytest.warns(ko.DataWarning, match="2 of 9 bins.*zero"):
        densities = started(ko.Density(saved(text)))._initial._function._grid.values
    assert energies.tolist() == [np.inf, *X[1:-1] ** 2, np.inf]
    assert densities == pytest.approx([0, *np.exp(-(X[1:-1] ** 2)), 0])


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.sampled_from([360, 2 * np.pi, 3.4]), st.integers(0, 5), st.integers(1, 3), st.booleans())
def test_padding_does_not_lengthen_a_period(period, pad, folds, is_surface):
    bins = np.arange(-pad, 36 + pad)
    angles = 2 * np.pi * folds * (bins % 36 + 0.5) / 36
    nodes, values = (bins + 0.5) * period / 36, np.round(np.cos(angles + 0.4), 6)
    table = ko.Table((nodes, [0, 1]), np.add.outer(values, [0, 1])) if is_surface else ko.Table(nodes, values)
    space = started(ko.Boltzmann(table), domain=ko.Domain(periodic=["x"]))._space
    assert (space.lower[0], space.upper[0]) == pytest.approx((0, period), abs=1e-9)


def test_a_padded_ring_may_be_flat_at_its_seam_and_start_anywhere():
    nodes = np.arange(-195, 200, 10)
    values = -np.maximum(np.cos(np.radians(nodes - 20)), 0).round(6)
    for walls in ({}, {"x": (0, 360)}):
        problem = started(ko.Boltzmann(ko.Table(nodes, values)), domain=ko.Domain(periodic=["x"], **walls))
        assert problem._space.upper - problem._space.lower == pytest.approx(360)
        log_density = problem._initial._log_density(problem._space, 1.0)
        assert log_density(np.array([[335.0], [25.0]])) == pytest.approx(
            np.cos(np.radians([45, 5])), abs=1e-6
        )


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("pi*2", 2),
        ("-pi", -1),
        ("2pi", 2),
        ("+0.5*pi", 0.5),
        ("2*pi/3", 2 / 3),
        ("-PI/2", -0.5),
        ("pi*-1", -1),
    ],
)
def test_multiples_of_pi(text, value):
    assert constant(text) == pytest.approx(value * np.pi)


@pytest.mark.parametrize("text", ["", "pi2", "pi+1", "pi/0", "*pi", "pi*", "1.2.3", "2-pi"])
def test_other_text_is_no_constant(text):
    assert np.isnan(constant(text))


XVG = '@ xaxis label "\\xx\\f{} (nm)"\n@ yaxis label "E (kJ mol\\S-1\\N)"\n'
KCAL = {"units": {"length": "angstrom", "energy": "kcal/mol"}, "temperature": 300}


@pytest.mark.parametrize(
    ("header", "settings", "length", "energy"),
    [
        (XVG, KCAL, 10, 1 / 4.184),
        ("x (nm),F [kJ/mol]\n".replace(",", " "), KCAL, 10, 1 / 4.184),
        ("x F\nµm kT\n", KCAL, 1e4, 0.59616),
        ("x_um F/eV\n", {"units": {"length": "nm", "energy": "kT"}, "temperature": 300}, 1e3, 38.6817),
        ("x E/kT\n", {"kT": 2.5}, 1, 2.5),
        ("phi(deg) A(phi)\n", {"units": {"length": "rad"}}, np.pi / 180, 1),
        ("x F\nm J\n", {"units": {"length": "nm", "energy": "pN nm"}, "kT": 1e24}, 1e9, 1e21),
        ("x（nm） F（kJ/mol）\n", KCAL, 10, 1 / 4.184),
        ("rad V\n", KCAL, 1, 1),
        ("m V(m)\n", KCAL, 1, 1),
    ],
)
def test_stated_units_are_converted(saved, header, settings, length, energy):
    table = ko.Table(saved(header + profile("{x} {v}")))
    problem = started(ko.Boltzmann(table), cost=ko.Work(table), **settings)
    for function in problem._functions():
        assert function._grid.nodes[0] == pytest.approx(length * X)
        assert function._grid.values == pytest.approx(energy * X**2, rel=1e-5)
    assert table._grid.nodes[0].tolist() == X.tolist()
    assert started(problem._initial, **settings)._space.upper == pytest.approx(2 * length)


def test_converted_samples_cost_what_they_would_in_the_right_unit(saved):
    samples = ko.Samples(saved("t (s),x (um)\n" + rows("{k},{a}")))
    problem = started(samples, constraints=[ko.Mean() == 1e5], units={"length": "nm"})
    assert ko.solve(problem).value == pytest.approx((1e3 * np.mean(A) - 1e5) ** 2)


def test_units_that_cannot_be_converted_are_never_passed_over(saved):
    with pytest.raises(ko.InputError, match="in pixel, which cannot"):
        started(ko.Samples(saved("x (px)\n" + rows("{a}"))), units={"length": "nm"})
    with pytest.warns(ko.DataWarning, match="'V', which is no known length"):
        started(ko.Samples(saved("x (V)\n" + rows("{a}"))), units={"length": "nm"})
    with pytest.warns(ko.DataWarning, match="no known length"):
        assert (
            started(ko.Samples(saved("z_cm\n" + rows("{a}"))), units={"length": "nm"})._initial._data[0]
            == A[0]
        )
    energies = ko.Boltzmann(saved(XVG + profile("{x} {v}")))
    with pytest.raises(ko.InputError, match="only if the temperature is given"):
        started(energies, units={"energy": "kT"})
    with pytest.warns(ko.DataWarning, match="kT is taken to be 1 kJ/mol"):
        started(energies)


def test_each_lone_dip_that_matters_is_named():
    x = np.linspace(0, 6, 121)
    values = 20 * np.tanh(x**2 / 2)
    values[[60, 61, 90, 100, 120]] -= 14, 14, 25, 4, 18
    with pytest.warns(ko.DataWarning) as caught:
        started(ko.Boltzmann(ko.Table(x, values)))
    assert sorted(str(w.message).split("x = ")[1].split()[0] for w in caught) == ["3", "3.05", "4.5", "6"]
    started(ko.Boltzmann(ko.Table(x, values)), domain=ko.Domain(x=(0, 2.5)))


def test_a_dip_in_a_surface_is_named_and_a_stiff_well_is_none():
    bowl = np.add.outer(X**2, X**2)
    for values in (40 * bowl, 40 * np.sqrt(bowl), np.add.outer(20 * X, X**2)):
        started(ko.Boltzmann(ko.Table((X, X), values)))
    bowl[6, 3] -= 9
    with pytest.warns(ko.DataWarning, match="x = 1, y = -0.5"):
        started(ko.Boltzmann(ko.Table((X, X), bowl)))
