"""The cubic paper's two problems, against their formulas written out."""

import pytest
import torch

from problems.instance import Sampler
from problems.sampled import multiclass_neyman_pearson, quadratically_constrained
from torchsosp.problems import datasets


def test_the_quadratic_program_has_a_zero_of_the_loss_where_every_constraint_is_active():
    instance, replay = quadratically_constrained(4, 3, 20, seed=0), Sampler(0)
    assert instance.batch(20000)().item() == pytest.approx(instance.quality(), rel=0.02)
    replay.normal(20, 5, 4)
    instance.params[0].data.copy_(replay.uniform(4))
    assert instance.quality() == pytest.approx(0, abs=1e-20)
    assert instance.constraints[1].fn().tolist() == pytest.approx([0] * 3, abs=1e-12)


def test_neyman_pearson_compares_each_class_with_the_others_on_its_own_images():
    instance, (images, labels) = multiclass_neyman_pearson(0), datasets.mnist()
    x = instance.params[0].data.copy_(0.01 * Sampler(1).normal(10, 784))

    def loss_of(k):
        own = images[labels == k].double()
        terms = [1 / (1 + torch.exp(own @ (x[k] - x[j]))) for j in range(10) if j != k]
        return sum(terms).mean().item()

    assert instance.quality() == pytest.approx(loss_of(0))
    violation = sum(max(loss_of(k) - 4.5, 0) for k in range(1, 10))
    assert instance.violation() == pytest.approx(violation) and violation > 0
