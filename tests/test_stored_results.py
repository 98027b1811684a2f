"""Results that earlier releases saved go on opening and checking, and edited claims do not."""

import copy
import dataclasses
import re
from pathlib import Path

import pytest
from saved import contents, rewrite

import kantoropt as ko
from kantoropt.api.check import derive_summary
from kantoropt.bounds.evidence import Dual, Plan
from kantoropt.files.migrations import migrations
from kantoropt.files.problem_state import problem_state
from kantoropt.files.result_file import kinds, read_result

FOLDER = Path(__file__).parent / "fixtures" / "format1"
FIXTURES = sorted(FOLDER.glob("*.npz"))
RELEASED = """affine cell_plan grid inverse_map normal_scores pointwise_map polyline rearrangement
sheared_common sheared_density slice_common slice_density slice_response slice_target spline_map standstill
gaussian_boxes minimum moments pointwise_minimum ray slice_levels slice_potential slice_prices
slice_quantiles slice_refutation slopes spline_dual target_moments"""
NOT_CONVEX = {"branches", "frozen_branches", "sheared", "sheared_all"}  # each takes seconds to solve again


def test_every_released_kind_has_a_fixture_and_a_reader():
    headers = [contents(path)[0] for path in FIXTURES]
    held = {h["plan"] for h in headers} | {dual["kind"] for h in headers for dual in h["duals"]}
    assert set(RELEASED.split()) <= held & {*kinds(Plan), *kinds(Dual), *migrations()}


@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: path.stem)
def test_a_stored_result_opens_whole_and_its_problem_file_agrees(path):
    stored, problem = ko.load_solution(path), ko.load(path.with_suffix(".toml"))
    check = stored.check()
    assert check, check.message
    assert len(stored.final.sample(5)) == 5 and str(stored).startswith("status")
    assert problem_state(problem, densities=False)[0] == problem_state(stored._problem, densities=False)[0]
    if path.stem not in NOT_CONVEX:
        fresh = ko.solve(problem, 0.05, *(("coupling", 41) if stored.scope == "grid" else ()))
        room = 1e-6 * abs(stored.upper)
        assert fresh.lower <= stored.upper + room and stored.lower <= fresh.upper + room


def edits(claim):
    """Wrong values for a claim and for each of its parts: other numbers, types and shapes."""
    yield from (wrong for wrong in ([], {}, "edited", True, [claim]) if wrong != claim)
    if isinstance(claim, dict):
        yield claim | {"extra": 1.0}
        for key, part in claim.items():
            yield {name: other for name, other in claim.items() if name != key}
            yield from (claim | {key: wrong} for wrong in edits(part))
    elif isinstance(claim, list) and claim:
        yield claim + claim[-1:]
        for index, part in enumerate(claim):
            yield from ([*claim[:index], wrong, *claim[index + 1 :]] for wrong in edits(part))
    elif isinstance(claim, float):
        yield from (str(claim), float("nan"), claim + 1e3, claim - 1e3, None)
    else:
        yield 1.0


@pytest.mark.parametrize("name", ["table_work", "measurement", "coupling", "gaussian_fixed"])
def test_every_edited_claim_is_rejected(name):
    stored = read_result(FOLDER / f"{name}.npz")
    derived, comparison = derive_summary(stored)
    assert not comparison.fault(stored.claims, derived)
    for key, claim in stored.claims.items():
        assert comparison.fault({k: v for k, v in stored.claims.items() if k != key}, derived)
        for wrong in edits(claim):
            is_wider = key in ("lower", "upper") and wrong in (
                None,
                claim + (1e3 if key == "upper" else -1e3),
            )
            fault = comparison.fault(copy.deepcopy(stored.claims) | {key: wrong}, derived)
            assert bool(fault) != is_wider, (key, wrong, fault)


@pytest.mark.parametrize(
    ("name", "change", "word"),
    [
        ("table_work", lambda header: header["claims"]["units"].update(energy="kcal/mol"), "units.energy"),
        ("table_work", lambda header: header["claims"].update(kT=1.001 * header["claims"]["kT"]), "kT"),
        ("measurement", lambda header: header["claims"]["axes"].reverse(), "axes"),
        ("measurement", lambda header: header["claims"]["final"].update(mean=[]), "mean"),
        ("measurement", lambda header: header["claims"].update(sampling_error=0.1), "no samples"),
        ("measurement", lambda header: header["claims"].update(status="inaccurate"), "status"),
        ("measurement", lambda header: header.update(rtol=50), "tolerance"),
        ("samples", lambda header: header["claims"].update(sampling_error=-1.0), "sampling_error"),
        ("sheared", lambda header: header["claims"].update(status="optimal"), "status"),
    ],
)
def test_check_names_the_edited_claim(name, change, word, tmp_path):
    edited = rewrite(FOLDER / f"{name}.npz", tmp_path / "edited.npz", lambda header, _: change(header))
    check = ko.load_solution(edited).check()
    assert not check and word in check.message


@pytest.mark.parametrize(("excess", "is_accepted"), [(0.005, True), (0.02, False)])
def test_a_claim_may_pass_the_derived_bracket_by_the_files_rtol(excess, is_accepted, tmp_path):
    def raise_all(header, _):
        assert header["rtol"] == 0.01
        header["claims"].update(
            {key: header["claims"][key] * (1 + excess) for key in ("lower", "value", "upper")}
        )

    edited = rewrite(FOLDER / "measurement.npz", tmp_path / "edited.npz", raise_all)
    assert ko.load_solution(edited).check().ok == is_accepted


def test_a_result_for_an_unknown_control_asks_for_an_upgrade(tmp_path):
    newer = rewrite(FIXTURES[0], tmp_path / "newer.npz", lambda header, _: header.update(control="optical"))
    with pytest.raises(ko.InputError, match="Upgrade"):
        ko.load_solution(newer)


def test_a_result_of_an_unknown_kind_asks_for_an_upgrade(tmp_path):
    newer = rewrite(FIXTURES[0], tmp_path / "newer.npz", lambda header, _: header.update(plan="hologram"))
    with pytest.raises(ko.InputError, match="hologram.*Upgrade"):
        ko.load_solution(newer)


@pytest.mark.parametrize("name", ["frozen", "sheared_all"])
def test_a_result_of_a_retired_kind_can_be_saved_again(name, tmp_path):
    ko.load_solution(FOLDER / f"{name}.npz").save(tmp_path / "again.npz")
    assert ko.load_solution(tmp_path / "again.npz").check()


def test_the_manual_names_every_kind_and_each_of_its_arrays():
    rows = (Path(__file__).parents[1] / "docs" / "result-files.md").read_text().splitlines()
    tables = "\n".join(rows).partition("## Kinds of plan")[2].partition("## What `check` accepts")[0]
    assert set(re.findall(r"^\| `(\w+)` \|", tables, re.M)) == {*kinds(Plan), *kinds(Dual)}
    for kind in migrations():
        assert any(f"`{kind}`" in row for row in rows), kind
    for kind, holder in (kinds(Plan) | kinds(Dual)).items():
        row = next(row for row in rows if row.startswith(f"| `{kind}` |"))
        common = "`axis` `cells` `knots` `first` `second` `shear` `is_ray`" * kind.startswith("slice_")
        assert all(f"`{array.name}`" in row + common for array in dataclasses.fields(holder)), kind
