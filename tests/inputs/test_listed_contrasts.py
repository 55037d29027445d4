"""Contrasts that a formula gives as numbers."""

import pytest

from distsens.errors import InputError
from distsens.inputs.design_builder import build_design
from distsens.inputs.job.schema import ModelSpec

ROWS = {"y": [1.0, 2.0, 4.0, 3.0], "f": ["b", "a", "c", "a"]}


def test_the_numbers_are_the_matrix_column_by_column():
    fixed = build_design(ROWS, ModelSpec(formula="y ~ C(f, c(-1, 0.5, 0.5, 0, -1, 1))")).fixed
    assert fixed.values[:, 1:].tolist() == [[0.5, -1], [-1, 0], [0.5, 1], [-1, 0]]


def test_too_few_numbers_are_refused():
    with pytest.raises(InputError, match="give 6 numbers"):
        build_design(ROWS, ModelSpec(formula="y ~ C(f, c(-1, 1))"))
