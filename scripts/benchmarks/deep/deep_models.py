"""The networks of the deep tasks."""

from __future__ import annotations

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn


class Convolution(nn.Sequential):
    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__(
            nn.Conv2d(inputs, outputs, kernel_size=3, stride=stride, padding=1, bias=False),
            nn.BatchNorm2d(outputs),
            nn.ReLU(),
        )


class ResidualConvolution(Convolution):
    def __init__(self, channels: int) -> None:
        super().__init__(channels, channels, stride=1)

    def forward(self, images: Tensor) -> Tensor:
        return images + super().forward(images)


def residual_cnn() -> nn.Module:
    return nn.Sequential(
        Convolution(1, 16, stride=2),
        ResidualConvolution(16),
        Convolution(16, 32, stride=2),
        ResidualConvolution(32),
        Convolution(32, 64, stride=2),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
        nn.Linear(64, 10),
    )


class DecoderLayer(nn.Module):
    """Causal attention and then a perceptron, each with a norm before it and a skip around it."""

    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.perceptron = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width)
        )
        self.project = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 3 * width))
        self.merge = nn.Linear(width, width)

    def forward(self, states: Tensor) -> Tensor:
        rows, length, _ = states.shape
        projected = self.project(states).view(rows, length, 3, self.heads, -1)
        attended = F.scaled_dot_product_attention(*projected.permute(2, 0, 3, 1, 4), is_causal=True)
        states = states + self.merge(attended.transpose(1, 2).reshape_as(states))
        return states + self.perceptron(states)


class CharacterTransformer(nn.Module):
    """Logits of the next ASCII character at each of exactly `CONTEXT` positions."""

    ALPHABET, CONTEXT = 128, 32

    def __init__(self, width: int = 64, depth: int = 2) -> None:
        super().__init__()
        self.characters = nn.Embedding(self.ALPHABET, width)
        self.positions = nn.Embedding(self.CONTEXT, width)
        nn.init.normal_(self.characters.weight, std=0.02)
        nn.init.normal_(self.positions.weight, std=0.02)
        self.layers = nn.Sequential(*(DecoderLayer(width, heads=4) for _ in range(depth)))
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, self.ALPHABET))

    def forward(self, codes: Tensor) -> Tensor:
        return self.head(self.layers(self.characters(codes) + self.positions.weight))


class HardConcreteGates(nn.Module):
    """One random gate for each feature, which can be exactly 0 or 1.

    They are those of Louizos, Welling and Kingma's L0 regularization. Eval mode has no noise.
    """

    SHARPNESS = 1.5  # the inverse of the temperature
    MARGIN = 0.1  # a gate is stretched this far beyond 0 and 1, and then clipped

    def __init__(self, features: int) -> None:
        super().__init__()
        self.log_odds = nn.Parameter(torch.randn(features) * 0.01 + 0.85)

    def forward(self, features: Tensor) -> Tensor:
        log_odds = self.log_odds
        if self.training:
            log_odds = log_odds + torch.logit(torch.rand_like(features), eps=1e-6)
        stretched = torch.sigmoid(self.SHARPNESS * log_odds) * (1 + 2 * self.MARGIN) - self.MARGIN
        return features * stretched.clamp(0, 1)

    def open_fraction(self) -> Tensor:
        """The expected fraction of gates that are not 0."""
        threshold = math.log(self.MARGIN / (1 + self.MARGIN)) / self.SHARPNESS
        return torch.sigmoid(self.log_odds - threshold).mean()


def gated_perceptron() -> nn.Module:
    layers: list[nn.Module] = [nn.Flatten()]
    for inputs, outputs in ((784, 300), (300, 100), (100, 10)):
        layers += [HardConcreteGates(inputs), nn.Linear(inputs, outputs), nn.ReLU()]
    return nn.Sequential(*layers[:-1])


class LowRankAdapter(nn.Module):
    """A frozen layer plus a product of rank 8 that starts at 0, as in Hu et al.'s LoRA."""

    RANK, GAIN = 8, 2

    def __init__(self, frozen: nn.Linear) -> None:
        super().__init__()
        self.frozen = frozen
        self.down = nn.Linear(frozen.in_features, self.RANK, bias=False)
        self.up = nn.Linear(self.RANK, frozen.out_features, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, states: Tensor) -> Tensor:
        return self.frozen(states) + self.GAIN * self.up(self.down(states))


class MixerLayer(nn.Module):
    """One perceptron across the patches and one across the channels (Tolstikhin et al.)."""

    def __init__(self, patches: int, width: int) -> None:
        super().__init__()
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(2))
        self.across, self.within = (
            nn.Sequential(nn.Linear(size, 2 * size), nn.GELU(), nn.Linear(2 * size, size))
            for size in (patches, width)
        )

    def forward(self, states: Tensor) -> Tensor:
        states = states + self.across(self.norms[0](states).mT).mT
        return states + self.within(self.norms[1](states))


def pretrained(name: str, **settings: object) -> nn.Module:
    """A model from the Hugging Face hub, with its weights in memory of their own.

    Weights that are mapped from a file would be read, and then copied, during the timed steps.
    """
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    model = transformers.AutoModel.from_pretrained(name, **settings)
    for param in model.parameters():
        param.data = param.data.clone()
    return model
