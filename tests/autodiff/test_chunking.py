"""Uneven batches count by their sizes, however they name their rows."""

import numpy as np
import pytest
import torch

import torchsosp as sosp

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ROWS = torch.arange(100)
UNEVEN = {
    "indices": ROWS.split(90),
    "slices": [slice(90), slice(-10, None)],
    "ranges": [range(90), range(90, 100), range(0)],
    "masks": [ROWS < 90, ROWS >= 90],
    "masks of a part": [np.arange(120) < 90, np.arange(120) >= 110],
    "lists": [(list(range(90)),), (list(range(90, 100)),)],
    "columns": [{"x": [0.0] * 90}, {"x": [1.0] * 10}],
    "outcomes": [ROWS[:90] % 2 == 0, ROWS[:10] % 2 == 0],
}


def sizes(batches):
    return [size for _, size in sosp.chunks(print, batches)]


@pytest.mark.parametrize("name", UNEVEN)
def test_sizes(name):
    assert sizes(UNEVEN[name]) == [90, 10]


def test_boolean_outcomes_of_one_length_are_no_masks():
    assert sizes([ROWS % 2 == 0, ROWS % 3 == 0]) == [100, 100]


@pytest.mark.parametrize("batches", [[slice(90), slice(90, None)], [ROWS < 3, ROWS == 50]])
def test_sizes_that_cannot_be_told_get_a_warning(batches):
    with pytest.warns(UserWarning, match="cannot tell the sizes"):
        sizes(batches)
