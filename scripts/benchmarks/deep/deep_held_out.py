"""Two deep tasks that test the defaults. Never tune torchsosp on them.

Their bounds, prices and grids were chosen from runs of the Adam peer alone.
"""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from deep import deep_data, deep_models
from deep.deep_tasks import Dual, Setting, Task


class Mixer(Task):
    """An MLP-Mixer reads digits, with a bound on its confidence in images of shuffled rows.

    It trains on 4,000 images, and is scored on 1,000 others.
    """

    BOUND, WIDTH, PATCHES = 0.1, 96, 16
    seconds, price, scoring_batches = 15, 1.0, 100
    rates = (1e-3, 3e-3, 1e-2)
    duals = (Dual(1e-3, 0), Dual(1e-2, 1))
    adam, muon = Setting(3e-3, Dual(1e-3, 0)), Setting(1e-2, Dual(1e-2, 1))

    def make_model(self) -> nn.Module:
        layers = (deep_models.MixerLayer(self.PATCHES, self.WIDTH) for _ in range(3))
        return nn.ModuleDict(
            {
                "patches": nn.Conv2d(1, self.WIDTH, kernel_size=7, stride=7),
                "body": nn.Sequential(*layers, nn.LayerNorm(self.WIDTH)),
                "head": nn.Linear(self.WIDTH, 10),
            }
        )

    def draw(self) -> tuple[Tensor, Tensor]:
        images, labels = deep_data.draw_digits(40, deep_data.digit_rows(not self.model.training))
        return torch.cat([images, images[:8, :, torch.randperm(28)]]), labels

    def measure(self, batch: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        images, labels = batch
        states = self.model.body(self.model.patches(images).flatten(2).mT)
        real, shuffled = self.model.head(states.mean(1)).split(len(labels))
        from_uniform = -(10 * shuffled.softmax(1)).log().mean()
        return F.cross_entropy(real, labels), (from_uniform - self.BOUND).view(1)


class Recurrent(Task):
    """A two-layer LSTM predicts Python code, while its state changes slowly between characters."""

    BOUND, WIDTH = 0.05, 128
    seconds, price, scoring_batches = 15, 10.0, 100
    rates = (3e-3, 1e-2, 3e-2)
    duals = (Dual(1e-2, 1), Dual(1e-1, 10))
    adam, muon = Setting(1e-2, Dual(0.1, 10)), Setting(3e-2, Dual(0.1, 10))

    def make_model(self) -> nn.Module:
        return nn.ModuleDict(
            {
                "characters": nn.Embedding(128, 32),
                "body": nn.LSTM(32, self.WIDTH, num_layers=2, batch_first=True),
                "head": nn.Linear(self.WIDTH, 128),
            }
        )

    def draw(self) -> Tensor:
        return deep_data.draw_snippets(deep_data.code_characters(), 16, 33)

    def measure(self, batch: Tensor) -> tuple[Tensor, Tensor]:
        states, _ = self.model.body(self.model.characters(batch[:, :-1]))
        loss = F.cross_entropy(self.model.head(states).flatten(0, 1), batch[:, 1:].flatten())
        return loss, (states.diff(dim=1).square().mean() - self.BOUND).view(1)


HELD_OUT = {task.__name__: task for task in (Mixer, Recurrent)}
