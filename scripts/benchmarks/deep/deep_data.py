"""Random batches of digits and text for the deep tasks. Each source is read once a process."""

from __future__ import annotations

import sysconfig
from functools import cache
from pathlib import Path
from pydoc_data.topics import topics

import torch
from torch import Tensor

from torchsosp.problems import datasets

STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib"))
LARGEST_SHIFT = 2  # in pixels


def draw_digits(count: int, among: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """MNIST images of shape (1, 28, 28) and their labels. One random shift moves all of them."""
    pixels, labels = _mnist()
    chosen = torch.randint(len(labels if among is None else among), (count,))
    chosen = chosen if among is None else among[chosen]
    down, right = torch.randint(-LARGEST_SHIFT, LARGEST_SHIFT + 1, (2,)).tolist()
    images = pixels[chosen].view(count, 1, 28, 28)
    return torch.roll(images, shifts=(down, right), dims=(2, 3)), labels[chosen]


@cache
def digit_rows(held_out: bool) -> Tensor:
    """Every fifth image is held out."""
    rows = torch.arange(len(_mnist()[1]))
    return rows[(rows % 5 == 0) == held_out]


def draw_snippets(tokens: Tensor, count: int, length: int) -> Tensor:
    """`count` rows of `length` consecutive tokens."""
    starts = torch.randint(len(tokens) - length + 1, (count,))
    return tokens.unfold(0, length, 1)[starts]


def manual() -> str:
    """The part of Python's language reference that `help` shows."""
    return "\n".join(page for _, page in sorted(topics.items()))


def module_source(name: str) -> str:
    return (STANDARD_LIBRARY / f"{name}.py").read_text(encoding="utf-8")


@cache
def prose_characters() -> Tensor:
    return _ascii_codes(manual())


@cache
def code_characters() -> Tensor:
    paths = sorted(STANDARD_LIBRARY.glob("[a-h]*.py"))
    return _ascii_codes("\n".join(module_source(path.stem) for path in paths))


def _ascii_codes(text: str) -> Tensor:
    """Any run of white space becomes one space, or indentation would be most of the code."""
    squeezed = " ".join(text.split())
    return torch.tensor(list(squeezed.encode("ascii", errors="ignore")))


@cache
def _mnist() -> tuple[Tensor, Tensor]:
    return datasets.mnist()
