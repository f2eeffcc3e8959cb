"""Ten small jobs of different kinds. The multipliers' rule was developed on these."""

from __future__ import annotations

import math
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from deep.deep_data import draw_digits
from deep.deep_models import HardConcreteGates
from deep.deep_tasks import Task

PIXELS = 14 * 14


class Ascent(NamedTuple):
    """A setting of the peer's multipliers. With only a start, it is a fixed weight."""

    start: float
    lr: float = 0.0
    penalty: float = 0.0


class Kind(Task):
    """`price` is about three times the weight that meets the bound.

    It is more where giving the bound up would still pay.
    """

    steps, scoring_batches, batch_size = 600, 60, 128
    lr = 1e-2  # Adam's
    peer: Ascent  # the best on seed 0, as `kinds --search` prints it

    def draw(self) -> Any:
        return coarse_digits(self.batch_size)


def coarse_digits(count: int) -> tuple[Tensor, Tensor]:
    images, labels = draw_digits(count)
    return F.avg_pool2d(images, kernel_size=2).view(count, PIXELS), labels


def perceptron(*widths: int, activation: type[nn.Module] = nn.ReLU) -> nn.Sequential:
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(widths):
        layers += [nn.Linear(inputs, outputs), activation()]
    return nn.Sequential(*layers[:-1])


def trained_reader() -> nn.Module:
    """A classifier of digits, the same for every seed."""
    model = _untrained_reader()
    model.load_state_dict(_reader_weights())
    return model


def _untrained_reader() -> nn.Module:
    return perceptron(PIXELS, 96, 96, 10, activation=nn.GELU)


@cache
def _reader_weights() -> dict[str, Tensor]:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        model = _untrained_reader()
        adam = torch.optim.Adam(model.parameters(), lr=3e-3)
        for _ in range(1200):
            pixels, labels = coarse_digits(64)
            adam.zero_grad()
            F.cross_entropy(model(pixels), labels).backward()
            adam.step()
    return model.state_dict()


class Intervals(Kind):
    """Narrow prediction intervals that miss at most 10% of skewed, uneven noise."""

    steps, batch_size, price, peer = 1000, 256, 8.1, Ascent(0, 0.42, 13)

    def make_model(self) -> nn.Module:
        return perceptron(8, 96, 96, 2)

    def draw(self) -> tuple[Tensor, Tensor]:
        inputs = torch.randn(self.batch_size, 8)
        a, b, c, d = inputs.T[:4]
        noise = torch.sigmoid(d) * torch.exp(0.6 * torch.randn(self.batch_size))
        return inputs, 3 * torch.tanh(a * b) + torch.sin(2 * c) + noise

    def measure(self, batch: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        inputs, targets = batch
        centre, spread = self.model(inputs).unbind(1)
        radius = F.softplus(spread)
        missed = torch.sigmoid(((targets - centre).abs() - radius) / 0.1)
        return radius.mean(), missed.mean().view(1) - 0.1


class Pruning(Kind):
    """A classifier keeps at most 30% of its hidden units. One that closes early never learns."""

    lr, price, peer = 2e-2, 17.0, Ascent(0, 0.09)

    def make_model(self) -> nn.Module:
        hidden = (
            nn.Sequential(nn.Linear(inputs, 128), nn.ReLU(), HardConcreteGates(128))
            for inputs in (PIXELS, 128)
        )
        return nn.Sequential(*hidden, nn.Linear(128, 10))

    def measure(self, batch: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        pixels, labels = batch
        kept = sum(gates.open_fraction() for *_, gates in self.model[:2]) / 2
        return F.cross_entropy(self.model(pixels), labels), kept.view(1) - 0.3


class Unlearning(Kind):
    """A trained classifier forgets the digit 4, with a bound on its loss on the others."""

    steps, lr, price, peer = 300, 3e-3, 3.9, Ascent(1.15)

    def make_model(self) -> nn.Module:
        return trained_reader()

    def measure(self, batch: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        pixels, labels = batch
        log_chances, forgotten = self.model(pixels).log_softmax(1), labels == 4
        from_uniform = -log_chances[forgotten].mean(1) - math.log(10)
        retained = F.nll_loss(log_chances[~forgotten], labels[~forgotten])
        return from_uniform.sum() / max(1, len(from_uniform)), retained.view(1) - 0.22


class EarlyExit(Kind):
    """A router may send 30% of the inputs to a network, and the rest to a linear model."""

    price, peer = 2.5, Ascent(0, 0.064, 1.9)

    def make_model(self) -> nn.Module:
        small, large = nn.Linear(PIXELS, 10), perceptron(PIXELS, 96, 10)
        return nn.ModuleDict({"small": small, "large": large, "router": perceptron(PIXELS, 32, 1)})

    def measure(self, batch: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        pixels, labels = batch
        small = F.cross_entropy(self.model.small(pixels), labels, reduction="none")
        large = F.cross_entropy(self.model.large(pixels), labels, reduction="none")
        routed = torch.sigmoid(self.model.router(pixels).squeeze(1))
        return small.lerp(large, routed).mean(), routed.mean().view(1) - 0.3


class Bandit(Kind):
    """A softmax policy's regret, with a bound on its mean cost. The best arms cost the most."""

    CONTEXT, ARMS = 12, 8
    price, peer = 0.45, Ascent(0.154)

    def make_model(self) -> nn.Module:
        generator = torch.Generator().manual_seed(0)
        self.arms = torch.randn(2, self.CONTEXT, self.ARMS, generator=generator) / self.CONTEXT**0.5
        return perceptron(self.CONTEXT, 64, 64, self.ARMS, activation=nn.Tanh)

    def draw(self) -> Tensor:
        return torch.randn(self.batch_size, self.CONTEXT)

    def measure(self, batch: Tensor) -> tuple[Tensor, Tensor]:
        rewards, surcharges = torch.tanh(batch @ self.arms)
        costs, chances = torch.sigmoid(2 * rewards + 2 * surcharges), self.model(batch).softmax(1)
        regret = rewards.amax(1) - (chances * rewards).sum(1)
        return regret.mean(), 10 * (chances * costs).sum(1).mean().view(1) - 5


class Attack(Kind):
    """The least changes to 32 images that fool a classifier, each by a margin of 1."""

    steps, scoring_batches, lr, price, peer = 400, 1, 2e-2, 0.0081, Ascent(0, 4.5e-6)

    def make_model(self) -> nn.Module:
        self.victim, self.images = trained_reader().requires_grad_(False), coarse_digits(32)
        return nn.ParameterDict({"changes": torch.zeros(32, PIXELS)})

    def draw(self) -> tuple[Tensor, Tensor]:
        return self.images

    def measure(self, batch: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        (pixels, labels), changes = batch, self.model["changes"]
        logits, own = self.victim(pixels + changes), labels[:, None]
        margins = logits.gather(1, own).squeeze(1) - logits.scatter(1, own, -math.inf).amax(1)
        return changes.square().sum(1).mean(), margins + 1


class Bits(Kind):
    """Each layer learns its precision under quantization noise, with 2 bits a weight in all."""

    SHARES = torch.tensor([0.72, 0.24, 0.04])  # of the weights, in each layer
    lr, price, peer = 2e-2, 0.36, Ascent(0, 6.7e-4, 0.022)

    def make_model(self) -> nn.Module:
        model = nn.Module()
        model.layers = perceptron(PIXELS, 64, 64, 10)[::2]
        model.log_bits = nn.Parameter(torch.full((3,), 2.0))
        return model

    def measure(self, batch: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        (features, labels), bits = batch, self.model.log_bits.exp()
        for layer, levels in zip(self.model.layers, 2**bits, strict=True):
            rounding = (torch.rand_like(layer.weight) - 0.5) * (6 * layer.weight.std() / levels)
            logits = F.linear(features, layer.weight + rounding, layer.bias)
            features = logits.relu()
        return F.cross_entropy(logits, labels), bits.dot(self.SHARES).view(1) - 2


class Towers(Kind):
    """Contrastive matching of an image's halves, with a bound on a probe's loss on the top one."""

    price, peer = 2.6, Ascent(0.866)

    def make_model(self) -> nn.Module:
        top, bottom = (perceptron(PIXELS // 2, 96, 96, 8, activation=nn.SiLU) for _ in range(2))
        return nn.ModuleDict({"top": top, "bottom": bottom, "probe": nn.Linear(8, 10)})

    def measure(self, batch: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        pixels, labels = batch
        top = F.normalize(self.model.top(pixels[:, : PIXELS // 2]))
        bottom = F.normalize(self.model.bottom(pixels[:, PIXELS // 2 :]))
        contrast = F.cross_entropy(10 * top @ bottom.T, torch.arange(len(labels)))
        return contrast, F.cross_entropy(self.model.probe(4 * top), labels).view(1) - 0.85


class Selective(Kind):
    """A classifier pays only for the answers that it gives, and must answer 80% of the time."""

    price, peer = 7.2, Ascent(0, 0.25, 8.4)

    def make_model(self) -> nn.Module:
        return perceptron(PIXELS, 96, 96, 11)

    def measure(self, batch: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        pixels, labels = batch
        logits, willingness = self.model(pixels).split(10, dim=1)
        answered = torch.sigmoid(willingness.squeeze(1))
        losses = F.cross_entropy(logits, labels, reduction="none")
        return (answered * losses).mean(), 0.8 - answered.mean().view(1)


class Tilt(Kind):
    """A trained classifier is rewarded for the digit 1, within a KL divergence of its start."""

    steps, lr, price, peer = 300, 1e-3, 0.54, Ascent(0.18, 0.0036)

    def make_model(self) -> nn.Module:
        self.start = trained_reader().requires_grad_(False)
        return trained_reader()

    def measure(self, batch: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        now, before = (model(batch[0]).log_softmax(1) for model in (self.model, self.start))
        divergence = F.kl_div(before, now, reduction="batchmean", log_target=True)
        return 1 - now[:, 1].exp().mean(), divergence.view(1) - 0.5


DEVELOPED = {
    kind.__name__: kind
    for kind in (
        *(Intervals, Pruning, Unlearning, EarlyExit, Bandit),
        *(Attack, Bits, Towers, Selective, Tilt),
    )
}
