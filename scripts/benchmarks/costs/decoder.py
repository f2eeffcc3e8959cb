"""A language model with GPT-2's shapes, and the optimizers that are compared on it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torchsosp as sosp
from deep.deep_models import DecoderLayer


class Size(NamedTuple):
    width: int
    depth: int
    vocabulary: int
    length: int  # of a sequence
    batch: int  # sequences


GPT2 = Size(768, 12, 50257, 1024, 8)
METHODS = ("AdamW", "Muon", "Constrained", "SCPD")


class Decoder(nn.Module):
    def __init__(self, size: Size) -> None:
        super().__init__()
        self.tokens = nn.Embedding(size.vocabulary, size.width)
        self.positions = nn.Embedding(size.length, size.width)
        for table in (self.tokens, self.positions):
            nn.init.normal_(table.weight, std=0.02)
        heads = max(2, size.width // 64)
        self.layers = nn.Sequential(*(DecoderLayer(size.width, heads) for _ in range(size.depth)))
        self.norm = nn.LayerNorm(size.width)

    def forward(self, tokens: Tensor) -> Tensor:
        """Each position's loss."""
        states = self.layers(self.tokens(tokens[:, :-1]) + self.positions.weight)
        logits = F.linear(self.norm(states), self.tokens.weight)
        return F.cross_entropy(logits.flatten(0, 1), tokens[:, 1:].flatten(), reduction="none")


def stepper(method: str, size: Size, device: str, half: bool) -> Callable[[], None]:
    """Ours also bound the loss on the second half of the batch. That bound is never met."""
    torch.manual_seed(0)
    model, bound = Decoder(size).to(device), sosp.Inequality(at_most=0.0)
    hidden = [one for one in model.layers.parameters() if one.dim() == 2 and method == "Muon"]
    others = [one for one in model.parameters() if one not in set(hidden)]
    optimizers = [torch.optim.AdamW(others, 3e-4, fused=True)]
    if hidden:
        optimizers.append(torch.optim.Muon(hidden))
    if ours := method in ("Constrained", "SCPD"):
        first = optimizers[0] if method == "Constrained" else others
        optimizers = [getattr(sosp, method)(first, [bound])]

    def objective() -> Tensor:
        tokens = torch.randint(size.vocabulary, (size.batch, size.length + 1), device=device)
        with torch.autocast(device, torch.bfloat16, enabled=half):
            losses = model(tokens)
        if not ours:
            return losses.mean()
        loss, bounded = (part.mean() for part in losses.chunk(2))
        bound(bounded)
        return optimizers[0].constrain(loss)

    def step() -> None:
        objective().backward()
        for optimizer in optimizers:
            optimizer.step()
            optimizer.zero_grad()

    return step
