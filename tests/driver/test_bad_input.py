import math

import pytest
import torch

import torchsosp as sosp
from tests.known import variable
from tests.optimizers import Training, assert_identical, every_optimizer


def changed_shape(training):
    training.mean(training.model(training.inputs))
    return training.model(training.inputs).sum()


def nan_constraint(training):
    training.mean(training.model(training.inputs).mean() * math.nan)
    return training.model(training.inputs).sum()


def nan_gradient(training):
    return training.closure() + (0 * training.model[0].bias).sqrt().sum()


FAULTS = {
    "non-scalar": (lambda t: t.closure() * torch.ones(2), ValueError, "scalar"),
    "no graph": (lambda t: t.closure().detach(), ValueError, "no graph"),
    "no loss": (lambda t: None, TypeError, "must return the loss"),
    "shape": (changed_shape, ValueError, "'mean' changed shape"),
    "nan loss": (lambda t: t.closure() * math.nan, sosp.NonFiniteError, "the loss"),
    "nan constraint": (nan_constraint, sosp.NonFiniteError, "constraint 'mean'"),
    "nan gradient": (nan_gradient, sosp.NonFiniteError, "gradient"),
    "called twice": (lambda t: t.closure() + t.closure(), ValueError, "'mean' was called twice"),
    "stranger": (lambda t: sosp.Equality(name="new")(t.closure()), ValueError, "'new'.*not given"),
}


@every_optimizer
@pytest.mark.parametrize(("closure", "error", "message"), FAULTS.values(), ids=FAULTS)
def test_a_bad_closure_is_named_and_changes_nothing(build, closure, error, message):
    training = Training(build).run(2)
    before = training.everything()
    with pytest.raises(error, match=message):
        training.optimizer.step(lambda: closure(training))
    assert_identical(training.everything(), before)


@every_optimizer
def test_a_closure_is_required(build):
    with pytest.raises(TypeError, match="closure is required"):
        Training(build).optimizer.step()


@every_optimizer
@pytest.mark.parametrize("option", ["lr", "tol", "seed"])
@pytest.mark.parametrize("value", [-1, math.nan])
def test_a_bad_hyperparameter_is_named(build, option, value):
    with pytest.raises(ValueError, match=option):
        build([variable([1.0])], **{option: value})


@pytest.mark.parametrize("option", ["cubic_weight", "penalty", "dual_step", "dual_exponent"])
def test_a_bad_option_of_the_paper_is_named(option):
    with pytest.raises(ValueError, match=option):
        sosp.ICPD.paper([variable([1.0])], **{option: -1.0})


def test_bad_constraints_are_refused_at_construction():
    x = variable([1.0])
    with pytest.raises(ValueError, match="Duplicate constraint name 'a'"):
        sosp.SCPD([x], [sosp.Equality(name="a"), sosp.Inequality(name="a")])
    with pytest.raises(TypeError, match="not a constraint"):
        sosp.SCPD([x], [lambda: x])
    with pytest.raises(TypeError, match="callable"):
        sosp.Equality(x - 1)


def test_a_loss_of_other_parameters_is_refused():
    with pytest.raises(ValueError, match="depends on the optimizer's parameters"):
        sosp.SCPD([variable([1.0])]).step(lambda: variable([2.0]).sum())


@every_optimizer
def test_a_constraint_that_is_never_seen_is_named_once(build):
    x = variable([1.0])
    optimizer = build([x], [sosp.Equality(name="forgotten")])
    with pytest.warns(UserWarning, match="'forgotten' has never been seen") as caught:
        for _ in range(25):
            optimizer.step(lambda: x.square().sum())
    assert len(caught) == 1
