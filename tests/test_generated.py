"""Estimated brackets overlap those of their twins, and the verified ones, on seeded hard problems."""

import pytest
from generated import brackets, overlap


@pytest.mark.parametrize(
    ("seed", "dim"),
    [
        (0, 1),
        (1, 1),
        *(pytest.param(*case, marks=pytest.mark.slow) for case in [(2, 1), (3, 1), (4, 1), (0, 2)]),
    ],
)
def test_brackets_overlap(seed, dim):
    kind, found = brackets(seed, dim)
    assert overlap(found), (kind, found)
    assert all(each.lower > -float("inf") and each.upper < float("inf") for each in found), (kind, found)
