"""Six deep networks with inequality constraints, and how a trained one is scored."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cache
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from deep import deep_data, deep_models

SCORING_SEED = 12345


class Dual(NamedTuple):
    """A setting of the peers' rule for the multipliers."""

    lr: float
    penalty: float


class Setting(NamedTuple):
    """Of a peer."""

    lr: float
    dual: Dual


class Task(ABC):
    """A seed fixes the first weights and the batches that follow."""

    seconds: float = 1.0  # of CPU time for a run
    steps: int | None = None  # if set, a run has this many, however long they take
    price: float  # what the score adds for a unit of violation
    scoring_batches: int
    rates: tuple[float, ...]  # the peers search these, with each of the `duals`
    duals: tuple[Dual, ...]
    adam: Setting  # the best on seed 0, as `deep.py --search` prints it
    muon: Setting

    def __init__(self, seed: int) -> None:
        torch.manual_seed(seed)
        self.model = self.make_model().train()

    @abstractmethod
    def make_model(self) -> nn.Module: ...

    @abstractmethod
    def draw(self) -> Any:
        """A new batch."""

    @abstractmethod
    def measure(self, batch: Any) -> tuple[Tensor, Tensor]:
        """The loss, and a vector of values that should be at most 0."""

    def cut(self, batch: Any, parts: int) -> list[Any]:
        """Interleaved parts, which keep the mix if `parts` divides each kind of example."""
        if parts == 1:
            return [batch]
        if isinstance(batch, Tensor):
            return [batch[first::parts] for first in range(parts)]
        return list(zip(*(self.cut(member, parts) for member in batch), strict=True))

    def trainable(self) -> list[nn.Parameter]:
        return [param for param in self.model.parameters() if param.requires_grad]

    @torch.no_grad()
    def evaluate(self, batches: int | None = None) -> dict[str, float]:
        """The loss plus the price of the violations, on a sample that is the same for all runs."""
        self.model.eval()
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(SCORING_SEED)
            measured = [self.measure(self.draw()) for _ in range(batches or self.scoring_batches)]
        self.model.train()
        loss, values = (torch.stack(part).mean(0) for part in zip(*measured, strict=True))
        score = loss + self.price * values.relu().sum()
        figures = {"score": score.item(), "loss": loss.item(), "violation": values.max().item()}
        # NaN would break the rankings and the medians.
        return {name: math.inf if math.isnan(value) else value for name, value in figures.items()}


class RobustCNN(Task):
    """Classify clean digits, while the loss on the same digits under heavy noise is bounded."""

    BOUND, NOISE, DECAY = 0.6, 0.8, 1e-4
    seconds, price, scoring_batches = 20, 0.5, 100
    rates = (3e-3, 1e-2, 3e-2)
    duals = (Dual(3e-4, 0), Dual(1e-3, 0), Dual(3e-3, 0))
    adam, muon = Setting(3e-3, Dual(1e-3, 0)), Setting(3e-3, Dual(1e-3, 0))

    def make_model(self) -> nn.Module:
        return deep_models.residual_cnn()

    def draw(self) -> tuple[Tensor, Tensor]:
        clean, labels = deep_data.draw_digits(32)
        noisy = clean + self.NOISE * torch.randn_like(clean)
        return torch.cat([clean, noisy]), labels

    def measure(self, batch: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        images, labels = batch
        clean, noisy = self.model(images).chunk(2)
        squares = sum(param.square().sum() for param in self.model.parameters())
        excess = F.cross_entropy(noisy, labels) - self.BOUND
        return F.cross_entropy(clean, labels) + self.DECAY * squares, excess.view(1)


class TwoDomains(Task):
    """Predict the next character of prose, while the loss on Python code is bounded."""

    BOUND = 2.15
    seconds, price, scoring_batches = 20, 2.0, 200
    rates = (1e-3, 3e-3, 1e-2)
    duals = (Dual(1e-3, 0), Dual(1e-3, 1), Dual(3e-4, 1))
    adam, muon = Setting(3e-3, Dual(1e-3, 1)), Setting(1e-2, Dual(1e-3, 0))

    def make_model(self) -> nn.Module:
        return deep_models.CharacterTransformer()

    def draw(self) -> Tensor:
        texts = deep_data.prose_characters(), deep_data.code_characters()
        length = deep_models.CharacterTransformer.CONTEXT + 1
        return torch.cat([deep_data.draw_snippets(text, 8, length) for text in texts])

    def measure(self, batch: Tensor) -> tuple[Tensor, Tensor]:
        logits, targets = self.model(batch[:, :-1]).flatten(0, 1), batch[:, 1:].flatten()
        on_prose, on_code = map(F.cross_entropy, logits.chunk(2), targets.chunk(2))
        return on_prose, (on_code - self.BOUND).view(1)


class Sparsity(Task):
    """Classify digits, while each of three layers uses at most 30% of its inputs on average."""

    BOUND = 0.3
    seconds, price, scoring_batches = 12, 2.0, 40
    rates = (3e-3, 1e-2, 3e-2)
    duals = (Dual(3e-3, 1), Dual(1e-2, 1), Dual(1e-2, 0))
    adam, muon = Setting(3e-2, Dual(1e-2, 0)), Setting(3e-2, Dual(1e-2, 1))

    def make_model(self) -> nn.Module:
        return deep_models.gated_perceptron()

    def draw(self) -> tuple[Tensor, Tensor]:
        return deep_data.draw_digits(128)

    def measure(self, batch: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        images, labels = batch
        gates = (part for part in self.model if isinstance(part, deep_models.HardConcreteGates))
        used = torch.stack([gate.open_fraction() for gate in gates])
        return F.cross_entropy(self.model(images), labels), used - self.BOUND


class Retain(Task):
    """Fine-tune all of MiniLM to tell which module a snippet is from, and keep its view of prose.

    The bound is on the mean cosine distance between new and original embeddings of prose.
    """

    ENCODER, BOUND, LENGTH = "sentence-transformers/all-MiniLM-L6-v2", 0.02, 16
    MODULES = (
        *("argparse", "calendar", "configparser", "datetime", "difflib", "doctest"),
        *("inspect", "ipaddress", "mailbox", "pickle", "tarfile", "zipfile"),
    )
    seconds, price, scoring_batches = 40, 20.0, 60
    rates = (5e-5, 1.5e-4, 5e-4)
    duals = (Dual(1, 10), Dual(1, 100), Dual(3, 300))
    adam, muon = Setting(5e-5, Dual(3, 300)), Setting(5e-4, Dual(1, 100))

    def make_model(self) -> nn.Module:
        encoder = deep_models.pretrained(
            self.ENCODER, hidden_dropout_prob=0, attention_probs_dropout_prob=0
        )
        head = nn.Linear(encoder.config.hidden_size, len(self.MODULES))
        return nn.ModuleDict({"encoder": encoder, "head": head})

    def draw(self) -> tuple[Tensor, Tensor, Tensor]:
        """A snippet of each module, then four of prose; the labels; the prose's embeddings."""
        modules, prose, originals = self._corpus()
        chosen = torch.randint(len(prose), (4,))
        code = [deep_data.draw_snippets(tokens, 1, self.LENGTH) for tokens in modules]
        return torch.cat([*code, prose[chosen]]), torch.arange(len(code)), originals[chosen]

    def measure(self, batch: tuple[Tensor, Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        snippets, labels, originals = batch
        code, prose = _embed(self.model.encoder, snippets).split(len(labels))
        loss = F.cross_entropy(self.model.head(code), labels)
        distance = 1 - F.cosine_similarity(prose, originals).mean()
        return loss, (distance - self.BOUND).view(1)

    @classmethod
    @cache
    def _corpus(cls) -> tuple[list[Tensor], Tensor, Tensor]:
        """The tokens of each module, fixed snippets of prose, and their original embeddings."""
        from transformers import AutoTokenizer

        tokenizer = AutoTokenizer.from_pretrained(cls.ENCODER)
        texts = [deep_data.manual(), *map(deep_data.module_source, cls.MODULES)]
        manual, *modules = map(torch.tensor, tokenizer(texts, verbose=False).input_ids)
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            prose = deep_data.draw_snippets(manual, 1024, cls.LENGTH)
            return modules, prose, _embed(deep_models.pretrained(cls.ENCODER), prose)


class Bottleneck(Task):
    """A convolutional autoencoder from scratch, whose noisy code carries at most `BOUND` nats.

    The loss is the squared error of a whole image. The constraint is the code's KL divergence from
    a standard normal distribution, so it holds at the start, and binds as the model learns.
    """

    BOUND, CODE = 12.0, 16
    seconds, price, scoring_batches = 15, 2.4, 100
    rates = (2e-3, 6e-3, 2e-2)
    duals = (Dual(5e-4, 0.1), Dual(2e-3, 0.1), Dual(1e-2, 0.1))
    adam, muon = Setting(2e-2, Dual(2e-3, 0.1)), Setting(6e-3, Dual(2e-3, 0.1))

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
    adam, muon = Setting(6e-4, Dual(3e-2, 1)), Setting(2e-4, Dual(1e-2, 0.3))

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


def _embed(encoder: nn.Module, snippets: Tensor) -> Tensor:
    return encoder(snippets).last_hidden_state.mean(dim=1)


TASKS = {
    task.__name__: task for task in (RobustCNN, TwoDomains, Sparsity, Retain, Bottleneck, Tether)
}
