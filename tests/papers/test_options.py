"""Each `paper` lists its options in its own docstring."""

import re
from dataclasses import fields

import pytest

import torchsosp as sosp
from torchsosp.papers.arahata_okuno_takeda import InteriorOptions
from torchsosp.papers.dvurechensky_staudigl import BarrierOptions
from torchsosp.papers.he_lu_pong import NewtonCGOptions
from torchsosp.papers.wang import CubicOptions

OUTER_LOOP = {"max_multiplier", "penalty", "contraction", "penalty_growth", "warm_start_penalty"}


@pytest.mark.parametrize(
    ("build", "options", "unused"),
    [
        (sosp.SCPD, CubicOptions, set()),
        (sosp.ICPD, CubicOptions, set()),
        (sosp.BarrierAL, NewtonCGOptions, set()),
        (sosp.NewtonCGAL, NewtonCGOptions, set()),
        (sosp.NewtonCG, NewtonCGOptions, OUTER_LOOP),
        (sosp.FOABM, BarrierOptions, {"subsolver_steps"}),
        (sosp.SOABM, BarrierOptions, set()),
        (sosp.NCPDIPM, InteriorOptions, set()),
    ],
)
def test_the_docstring_lists_the_options(build, options, unused):
    listed = set(re.findall(r"^ +(\w+) \([\w| ]+\): ", build.paper.__doc__, re.MULTILINE))
    shared = {"tol", "lr", "seed", "weight_decay", "process_group"}
    assert listed - shared == {field.name for field in fields(options)} - unused
