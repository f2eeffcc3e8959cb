"""Three tasks with the shapes of real models: wide, deep, and pretrained with adapters.

They run for a fixed number of steps: on a GPU, and with real batches, the forward and backward
passes cost far more against the optimizer than they do here.
"""

from __future__ import annotations

from torch import nn

from deep import deep_models
from deep.deep_tasks import Dual, Retain, Setting, TwoDomains


class Wide(TwoDomains):
    BOUND, WIDTH, DEPTH = 2.45, 256, 2
    steps, scoring_batches = 300, 60
    rates = (5e-4, 2e-3, 6e-3)
    duals = (Dual(1e-3, 1), Dual(1e-2, 1), Dual(1e-3, 0))
    adam, muon = Setting(5e-4, Dual(1e-2, 1)), Setting(6e-3, Dual(1e-2, 1))

    def make_model(self) -> nn.Module:
        model = deep_models.CharacterTransformer(self.WIDTH, self.DEPTH)
        for layer in model.modules():
            if isinstance(layer, nn.Linear):
                nn.init.normal_(layer.weight, std=0.02)  # as in GPT-2
        return model


class Tall(Wide):
    BOUND, WIDTH, DEPTH = 2.5, 48, 12
    steps = 400
    rates = (3e-3, 8e-3, 2e-2)
    adam, muon = Setting(3e-3, Dual(1e-3, 1)), Setting(2e-2, Dual(1e-2, 1))


class Adapter(Retain):
    """The encoder is frozen, and has adapters on its queries and values."""

    steps, scoring_batches = 150, 40
    rates = (2e-3, 6e-3, 2e-2)
    duals = (Dual(1, 100), Dual(0.3, 30), Dual(3, 300))
    adam, muon = Setting(6e-3, Dual(1, 100)), Setting(6e-3, Dual(3, 300))

    def make_model(self) -> nn.Module:
        model = super().make_model()
        for layer in model.encoder.requires_grad_(False).encoder.layer:
            attention = layer.attention.self
            for name in ("query", "value"):
                setattr(attention, name, deep_models.LowRankAdapter(getattr(attention, name)))
        return model


SHAPES = {task.__name__: task for task in (Wide, Tall, Adapter)}
