"""Samples without an answer, and calls that are refused."""

import warnings

import pytest
import torch

import torchsosp as sosp
from tests.feasible.shapes import assert_near, on_simplex, positive, total


def squares(y, *_):
    return y.square().sum(1)


def twice(y, x):
    return y.sum(1, keepdim=True) - x


# The layer's functions, inputs of which the second is infeasible, and its least violation.
INFEASIBLE = {
    "linear": ({"equalities": total, "inequalities": positive}, [1.0, -3.0, 2.0], [-1, -1]),
    "contradictory": ({"equalities": twice}, [[1.0, 1.0], [0.0, 2.0], [3.0, 3.0]], [0.5, 0.5]),
    "curved": ({"equalities": lambda y, x: squares(y) - x}, [1.0, -1.0, 2.0], [0, 0]),
}


@pytest.mark.parametrize("kind", INFEASIBLE)
def test_an_infeasible_sample_is_named_and_spoils_no_other(kind):
    functions, x, least = INFEASIBLE[kind]
    z, x = torch.ones(3, 2, requires_grad=True), torch.tensor(x, requires_grad=True)
    layer, others = sosp.Feasible(**functions), [0, 2]
    with pytest.warns(RuntimeWarning, match=r"Samples \[1\] are infeasible") as caught:
        layer(z, x)
        y = layer(z, x)
    assert len(caught) == 1 and layer.failed.tolist() == [False, True, False]
    assert_near(y[1], least, 1e-6)
    alone = layer(z[others], x[others])
    assert_near(y[others], alone)
    found, expected = (torch.autograd.grad(one[:, 0].sum(), [z, x]) for one in (y, alone))
    torch.testing.assert_close(found, expected)

    with pytest.raises(sosp.InfeasibleError, match=r"Samples \[1\] are infeasible") as error:
        layer.eval()(z, x)
    assert error.value.samples == [1]
    assert_near(error.value.answers[others], layer(z[others], x[others]))


def test_a_batch_without_any_answer_still_has_a_backward_pass():
    z = torch.randn(25, 2, requires_grad=True)
    with pytest.warns(RuntimeWarning, match="and 5 more are infeasible"):
        sosp.Feasible(total, positive)(z, -torch.ones(25)).sum().backward()
    assert not z.grad.any()


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_samples_that_are_not_finite(bad):
    z, level, scale = torch.randn(4, 3), torch.ones(4), torch.ones((), requires_grad=True)
    z[0, 1], level[2] = bad, bad
    layer = sosp.Feasible(lambda y, level: total(scale * y, level), positive, smoothing=0)
    with pytest.warns(RuntimeWarning, match=r"Samples \[0, 2\] have a NaN"):
        y = layer(z, level)
    assert y[[0, 2]].isnan().all()
    assert_near(y[[1, 3]], on_simplex(z, level)[[1, 3]])
    assert_near(torch.autograd.grad(y.nansum(), scale)[0], -2)
    with pytest.raises(sosp.InfeasibleError, match=r"Samples \[0, 2\] have a NaN"):
        layer.eval()(z, level)


@pytest.mark.parametrize("fall", [lambda y: y, torch.square, torch.exp])
def test_an_unbounded_cost(fall):
    def cost(y, sign):
        return (sign * fall(y[:, 0])) + y[:, 1] ** 2

    arguments = cost, torch.ones(2, 2), torch.tensor([1.0, -1.0])
    with pytest.raises(sosp.InfeasibleError, match=r"Samples \[1\] have a cost that is unbounded"):
        sosp.argmin(*arguments, inequalities=lambda y, sign: 1 - y)


def test_argmin_may_warn_in_place_of_the_error():
    """The cost falls without end too, but that is not the trouble."""
    with pytest.warns(RuntimeWarning, match=r"Samples \[0\] are infeasible"):
        y = sosp.argmin(
            lambda y: y[:, 1],
            torch.zeros(1, 2),
            inequalities=lambda y: torch.stack([1 - y[:, 0], y[:, 0]], 1),
            strict=False,
        )
    assert_near(y[0, 0], 0.5)


def test_a_kink_at_the_answer_is_not_called_a_minimum():
    with pytest.warns(RuntimeWarning, match=r"Samples \[1\] are feasible, but did not converge"):
        y = sosp.argmin(
            lambda y, x: ((y - x).square() + y.abs()).sum(1),
            torch.ones(2, 1),
            torch.tensor([[2.0], [0.2]]),
        )
    assert_near(y, [[1.5], [0]], 1e-3)


class Once(torch.autograd.Function):
    @staticmethod
    def forward(context, y):
        context.save_for_backward(y)
        return y.square()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context, gradient):
        return 2 * context.saved_tensors[0] * gradient


REFUSED = {
    "one number for the batch": (lambda y: y.sum(), ValueError, "a row for each of the 4 samples"),
    "samples last": (lambda y: y.T, ValueError, r"returned the shape \(3, 4\)"),
    "a comparison": (lambda y: y > 0, TypeError, "not comparisons"),
    "a list": (lambda y: [y, -y], TypeError, "torch.cat"),
    "a mean over the batch": (lambda y: y - y.mean(0), ValueError, "mixes samples"),
    "a neighbour": (lambda y: y - y.roll(1, 0), ValueError, "mixes samples"),
    "dropout": (lambda y: torch.dropout(y, 0.5, True), ValueError, "is random"),
    "detached": (lambda y: y.detach() - 1, ValueError, "twice differentiable"),
    "differentiable once": (lambda y: Once.apply(y) - 1, ValueError, "twice differentiable"),
    "no function": (torch.ones(3), TypeError, "must be a function"),
    "too many rows": (lambda y: y.repeat(1, 4000), ValueError, "12,000 constraints"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_bad_function_is_refused(name):
    function, kind, words = REFUSED[name]
    with pytest.raises(kind, match=words):
        sosp.Feasible(inequalities=function)(torch.randn(4, 3))


def test_other_bad_calls_are_refused():
    with pytest.raises(ValueError, match="`cost` must return a number for each"):
        sosp.argmin(torch.square, torch.ones(4, 3))
    with pytest.raises(TypeError, match="`cost` must be a function"):
        sosp.argmin(None, torch.ones(4, 3))
    for point in ([[1.0]], torch.ones(2, 2, dtype=torch.long), torch.tensor(1.0)):
        with pytest.raises(TypeError, match="floating-point tensor with samples first"):
            sosp.argmin(squares, point)
    with pytest.raises(ValueError, match="smoothing=-1"):
        sosp.Feasible(positive, smoothing=-1)


@pytest.mark.parametrize(
    ("shape", "words"), [((2, 5000), "up to 1,000 variables"), ((500, 1000), "at most 268")]
)
def test_large_problems_are_refused_before_any_call(shape, words):
    with pytest.raises(ValueError, match=words):
        sosp.Feasible(lambda y: pytest.fail("called"))(torch.zeros(shape))


def test_the_random_state_is_left_alone():
    z, before = torch.ones(3, 2), torch.get_rng_state()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sosp.Feasible(lambda y: squares(y) + 1)(z)
    assert torch.equal(before, torch.get_rng_state())
