"""Two deep tasks that test the defaults. Never tune torchsosp on them.

Their bounds, prices and grids were chosen from runs of the Adam peer alone.
"""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import deep_data
import deep_models
from deep_tasks import Dual, Task


class Bottleneck(Task):
    """A convolutional autoencoder from scratch, whose noisy code carries at most `BOUND` nats.

    The loss is the squared error of a whole image. The constraint is the code's KL divergence from
    a standard normal distribution, so it holds at the start, and binds as the model learns.
    """

    BOUND, CODE = 12.0, 16
    seconds, price, scoring_batches = 15, 2.4, 100
    rates = (2e-3, 6e-3, 2e-2)
    duals = (Dual(5e-4, 0.1), Dual(2e-3, 0.1), Dual(1e-2, 0.1))

    def make_model(self) -> nn.Module:
        def activation(channels: int) -> nn.Module:
            return nn.Sequential(nn.GroupNorm(4, channels), nn.SiLU())

        halving = {"kernel_size": 4, "stride": 2, "padding": 1}
        encoder = nn.Sequential(
            nn.Conv2d(1, 16, **halving),
            activation(16),
            nn.Conv2d(16, 32, **halving),
            activation(32),
            nn.Flatten(),
            nn.Linear(32 * 7 * 7, 2 * self.CODE),
        )
        decoder = nn.Sequential(
            nn.Linear(self.CODE, 64),
            nn.SiLU(),
            nn.Linear(64, 32 * 7 * 7),
            nn.Unflatten(1, (32, 7, 7)),
            activation(32),
            nn.ConvTranspose2d(32, 16, **halving),
            activation(16),
            nn.ConvTranspose2d(16, 1, **halving),
        )
        return nn.ModuleDict({"encoder": encoder, "decoder": decoder})

    def draw(self) -> tuple[Tensor, Tensor]:
        images, _ = deep_data.draw_digits(32)
        return images, torch.randn(len(images), self.CODE)

    def measure(self, batch: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        images, noise = batch
        mean, spread = self.model.encoder(images).chunk(2, dim=1)
        deviation = F.softplus(spread) + 1e-4
        rebuilt = self.model.decoder(mean + deviation * noise).sigmoid()
        nats = ((mean.square() + deviation.square() - 1) / 2 - deviation.log()).sum(1).mean()
        return (rebuilt - images).square().sum() / len(images), (nats - self.BOUND).view(1)


class Tether(Task):
    """Fine-tune the first blocks of DINOv2 on digits, while each stays near its own weights.

    Each block has a bound on its squared distance from the start. The embeddings are frozen.
    """

    BACKBONE, BLOCKS, BOUND = "facebook/dinov2-small", 3, 0.5
    seconds, price, scoring_batches = 15, 0.5, 60
    rates = (7e-5, 2e-4, 6e-4)
    duals = (Dual(3e-3, 0.1), Dual(1e-2, 0.3), Dual(3e-2, 1))

    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        self.anchored = [
            [(param, param.detach().clone()) for param in block.parameters()]
            for block in self.model.backbone.encoder.layer
        ]

    def make_model(self) -> nn.Module:
        backbone = deep_models.pretrained(self.BACKBONE)
        del backbone.encoder.layer[self.BLOCKS :]
        backbone.embeddings.requires_grad_(False)
        # The four patches' features go to the head side by side.
        head = nn.Linear(4 * backbone.config.hidden_size, 10)
        return nn.ModuleDict({"backbone": backbone, "head": head})

    def draw(self) -> tuple[Tensor, Tensor]:
        images, labels = deep_data.draw_digits(24)
        return ((images - 0.45) / 0.225).expand(-1, 3, -1, -1), labels

    def measure(self, batch: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        images, labels = batch
        patches = self.model.backbone(images).last_hidden_state[:, 1:]
        distances = [
            sum(F.mse_loss(param, anchor, reduction="sum") for param, anchor in block)
            for block in self.anchored
        ]
        loss = F.cross_entropy(self.model.head(patches.flatten(1)), labels)
        return loss, torch.stack(distances) - self.BOUND


HELD_OUT = {task.__name__: task for task in (Bottleneck, Tether)}
