"""Five more kinds, which were set aside while the multipliers' rule was developed.

Their bounds and prices were chosen from runs of the peer alone. The rule was then revised for
Portfolio and RareGroups, so only the other three still test it.
"""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from kinds.kind_tasks import PIXELS, Ascent, Kind, perceptron


class Experts(Kind):
    """A mixture of four linear experts, of which three have a bound on their load."""

    CAPACITIES = torch.tensor([0.1, 0.15, 0.2])
    price, peer = 1.0, Ascent(0, 0.0222, 0.665)

    def make_model(self) -> nn.Module:
        return nn.ModuleDict({"experts": nn.Linear(PIXELS, 40), "gate": perceptron(PIXELS, 32, 4)})

    def measure(self, batch: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        pixels, labels = batch
        logits, loads = self.model.experts(pixels).view(-1, 10, 4), self.model.gate(pixels)
        losses = F.cross_entropy(logits, labels[:, None].expand(-1, 4), reduction="none")
        loads = loads.softmax(1)
        return (loads * losses).sum(1).mean(), loads.mean(0)[:3] - self.CAPACITIES


class Smooth(Kind):
    """A regression whose mean squared slope is at most a third of the true function's."""

    lr, price, peer = 5e-3, 0.6, Ascent(0, 0.0095, 0.285)

    def make_model(self) -> nn.Module:
        return perceptron(4, 64, 64, 1, activation=nn.SiLU)

    def draw(self) -> tuple[Tensor, Tensor]:
        inputs = torch.randn(self.batch_size, 4)
        a, b, c, _ = inputs.T
        return inputs, torch.sin(2 * a) + b * c / 2 + 0.1 * torch.randn(self.batch_size)

    @torch.enable_grad()
    def measure(self, batch: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        inputs, targets = batch
        outputs = self.model(inputs.requires_grad_()).squeeze(1)
        (slopes,) = torch.autograd.grad(outputs.sum(), inputs, create_graph=True)
        return F.mse_loss(outputs, targets), slopes.square().sum(1).mean().view(1) - 2.5 / 3


class Portfolio(Kind):
    """Positions in six assets from signals, with a bound on the mean of the worst 5% of losses."""

    ASSETS, TAIL = 6, 0.05
    batch_size, scoring_batches, lr, price, peer = 256, 200, 3e-3, 1.5, Ascent(0, 0.0246)

    def make_model(self) -> nn.Module:
        model = nn.Module()
        model.policy = perceptron(self.ASSETS + 1, 48, 48, self.ASSETS)
        model.value_at_risk = nn.Parameter(torch.zeros(()))
        return model

    def draw(self) -> tuple[Tensor, Tensor, Tensor]:
        """The signals, the expected returns, and the real ones. The last signal is turbulence."""
        signals = torch.randn(self.batch_size, self.ASSETS + 1)
        expected, turbulence = 0.3 * torch.tanh(signals[:, :-1]) + 0.1, signals[:, -1:]
        shocks = torch.randn_like(expected) + torch.randn_like(turbulence)
        return signals, expected, expected + 0.5 * torch.exp(0.5 * turbulence) * shocks

    def measure(self, batch: tuple[Tensor, Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        signals, expected, returns = batch
        positions, threshold = torch.tanh(self.model.policy(signals)), self.model.value_at_risk
        forgone = (expected.abs() - positions * expected).sum(1).mean()
        shortfall = F.relu(-(positions * returns).sum(1) - threshold).mean() / self.TAIL
        return forgone, (threshold + shortfall).view(1) - 0.5


class RareGroups(Kind):
    """Two groups of 4% each follow other rules than the rest. Each has a bound on its loss."""

    SHARES = torch.tensor([0.92, 0.04, 0.04])
    scoring_batches, price, peer = 400, 1.0, Ascent(0, 0.0114, 0.341)

    def make_model(self) -> nn.Module:
        return perceptron(6, 48, 48, 1)

    def draw(self) -> tuple[Tensor, Tensor, Tensor]:
        group = torch.multinomial(self.SHARES, self.batch_size, replacement=True)
        members, inputs = F.one_hot(group, 3).float(), torch.randn(self.batch_size, 6)
        inputs[:, 3:] += 1.2 * members  # the model sees only this hint of the group
        return inputs, (inputs[:, :3] * members).sum(1) > 0, members[:, 1:]

    def measure(self, batch: tuple[Tensor, Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        inputs, labels, members = batch
        logits = self.model(inputs).squeeze(1)
        losses = F.binary_cross_entropy_with_logits(logits, labels.float(), reduction="none")
        return losses.mean(), (losses - 0.6) @ members / (self.batch_size * self.SHARES[1:])


class SparseCodes(Kind):
    """A dictionary of unit atoms for digits, with a bound on the codes' sum. Units can die."""

    lr, price, peer = 5e-3, 1.8, Ascent(0, 0.0089)

    def make_model(self) -> nn.Module:
        return nn.ModuleList([nn.Linear(PIXELS, 128), nn.Linear(128, PIXELS, bias=False)])

    def measure(self, batch: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        (pixels, _), (encoder, decoder) = batch, self.model
        codes = F.relu(encoder(pixels))
        rebuilt = F.linear(codes, F.normalize(decoder.weight, dim=0))
        return (rebuilt - pixels).square().sum(1).mean(), codes.sum(1).mean().view(1) - 5


HELD_OUT = {kind.__name__: kind for kind in (Experts, Smooth, Portfolio, RareGroups, SparseCodes)}
