import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.autograd.functional import hessian, jacobian

import torchsosp as sosp
from tests.known import double, normal, variable
from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.autodiff.problem import Problem


def evaluated(x, constraints, closure):
    problem = Problem(FlatParameters([x]), constraints, seed=0)
    with problem.using(closure):
        return problem.evaluate()


@pytest.fixture(autouse=True)
def without_grad_as_inside_a_step():
    with torch.no_grad():
        yield


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.integers(0, 1000), st.integers(1, 6), st.integers(1, 5))
def test_products_match_dense_derivatives(seed, size, rows):
    matrix, x = normal(rows, size, seed=seed), variable(normal(size, seed=seed + 1))
    y, v, d = normal(rows, seed=seed + 2), normal(size, seed=seed + 3), normal(rows, seed=seed + 4)

    def loss(z):
        return z.sin().prod()

    def values(z):
        return (matrix @ z).tanh()

    found = evaluated(x, [sosp.Equality(lambda: values(x))], lambda: loss(x))
    J, H = jacobian(values, x), hessian(lambda z: 2 * loss(z) + y @ values(z), x)
    torch.testing.assert_close(found.gradient(y, 2.0), 2 * jacobian(loss, x) + y @ J)
    torch.testing.assert_close(found.jacobian(), J)
    torch.testing.assert_close(found.jvp(v), J @ v)
    torch.testing.assert_close(found.dense_hessian(y, 2.0), H)
    product = found.hessian(y, 2.0, lambda change: d * change)
    torch.testing.assert_close(product(v), H @ v + (d * (J @ v)) @ J)


def test_products_survive_a_trial_elsewhere():
    x = variable([2.0])
    problem = Problem(FlatParameters([x]), [sosp.Equality(lambda: x)], seed=0)
    with problem.using(lambda: x.pow(3).sum()):
        here = problem.evaluate()
        assert problem.trial(double([5.0])).loss == 125
        assert here.values == 2
        assert here.hessian(double([0.0]))(double([1.0])) == 12


def test_a_missing_group_is_ignored_even_when_it_is_nan():
    x, gaps = variable([1.0, 2.0]), sosp.Inequality()
    members = double([[1, 0], [1, 0]])

    def closure():
        gaps((x.square() @ members / members.sum(0)).square(), weight=members.sum(0))
        return x.sum()

    found, ones = evaluated(x, [gaps], closure), double([1, 1])
    assert found.values.tolist() == [6.25, 0]
    assert found.vjp(ones).tolist() == [5, 10]
    assert found.jvp(ones).tolist() == [15, 0]
    assert found.hessian(ones)(double([1, 0])).tolist() == [7, 4]


def test_indexed_entries_are_placed_and_repeats_averaged():
    x, each = variable([1.0, 2.0, 6.0]), sosp.Inequality(size=5)

    def closure():
        each(x, index=[4, 1, 1], weight=double([1, 3, 1]), strict=x.detach() + 1)
        return x.sum()

    found = evaluated(x, [each], closure)
    assert found.values.tolist() == [0, 3, 0, 0, 1]
    assert found.strict.tolist() == [0, 4, 0, 0, 2]
    assert found.weight.tolist() == [0, 4, 0, 0, 1]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"index": [0, 5]}, "between 0 and 4"),
        ({"index": [0]}, "one integer for each row"),
        ({"index": [0, 1], "weight": -1}, "negative"),
        ({"index": [0, 1], "strict": [1, 2, 3]}, "broadcasts"),
        ({}, "Pass index="),
    ],
)
def test_bad_keywords_are_named(keywords, message):
    x, each = variable([1.0, 2.0]), sosp.Inequality(size=5)
    with pytest.raises(ValueError, match=message):
        evaluated(x, [each], lambda: each(x, **keywords).sum())


def test_a_subclass_without_arguments_is_evaluated_by_the_optimizer():
    x = variable([3.0])

    class Unit(sosp.Equality):
        def forward(self):
            return x - 1

    assert evaluated(x, [Unit()], lambda: x.sum()).values == 2
