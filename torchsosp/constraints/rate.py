"""What the constraints on a classifier's rates share."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsosp.constraints.batches import Reader, Samples, checked_integer
from torchsosp.constraints.calls import Call
from torchsosp.constraints.counting import Counter, nonzero, tally
from torchsosp.constraints.limited import Limits, excesses, sides
from torchsosp.constraints.tallied import Tallied


class Rate(Tallied):
    """Its quantities are made of ratios of counts, so parts of a batch can be pooled exactly."""

    _takes_tensors = False
    # Older pickles lack these.
    groups: int | list[Any] | None = None
    classes: int | None = None
    class_dim: int | None = None
    ignore_index: int = -100

    def __init__(
        self,
        groups: int | Iterable[Any] | None,
        classes: int | None,
        class_dim: int | None,
        ignore_index: int,
        **options: Any,
    ) -> None:
        super().__init__(None, size=None, **options)
        if class_dim is not None and classes is None:
            raise ValueError(f"class_dim={class_dim!r} needs their number too: give classes=.")
        self.groups = None if groups is None else _checked_groups(groups)
        self.classes = None if classes is None else checked_integer(classes, "classes", 2)
        self.class_dim = None if class_dim is None else checked_integer(class_dim, "class_dim")
        self.ignore_index = checked_integer(ignore_index, "ignore_index")

    def extra_repr(self) -> str:
        options = "groups", "classes", "class_dim", "ignore_index"
        given = [name for name in options if getattr(self, name) != getattr(Rate, name)]
        return "".join(f"{name}={getattr(self, name)}, " for name in given) + super().extra_repr()

    @property
    @abstractmethod
    def _metrics(self) -> list[str]: ...

    @property
    def _group_names(self) -> Sequence[Any]:
        return self.groups if isinstance(self.groups, list) else range(self.groups or 1)

    @property
    def _group_count(self) -> int:
        return len(self._group_names)

    @property
    def _skipped_class(self) -> int | None:
        """No sample is known to be of the ignored class, so it has no recall or precision."""
        if not 0 <= self.ignore_index < (self.classes or 0):
            return None
        return self.ignore_index if {"recall", "precision", "f1"} & {*self._metrics} else None

    @property
    def _listed_classes(self) -> list[int]:
        """Those with entries of their own."""
        count, skipped = 0 if "accuracy" in self._metrics else self.classes, self._skipped_class
        return [at for at in range(count or 0) if at != skipped]

    @property
    def _limits(self) -> Limits:
        """The least and the most that each quantity may be."""
        return self._stored_limits

    @property
    def _called_limits(self) -> Limits:  # type: ignore[override]
        """The present ones, as it is the step that turns the pooled counts into a value."""
        return self._limits

    def _cells(self, counts: Tensor) -> Tensor:
        """The hits and totals of all the rates that the quantities are made of."""
        return counts

    def _combined(self, rates: Tensor) -> Tensor:
        """The quantities, which are linear in the rates of the `_cells`."""
        return rates

    @property
    def _counts_shape(self) -> tuple[int, ...]:
        metrics = self._metrics
        classes = 1 if "accuracy" in metrics else self.classes or 1
        return 2, len(metrics), classes - (self._skipped_class is not None), self._group_count

    def _shaped(self, cells: Tensor, *leading: int) -> Tensor:
        """Without the dimensions that this constraint does not have."""
        return cells.reshape([*leading, *(side for side in self._counts_shape[1:] if side > 1)])

    def _value(self, rates: Tensor) -> Tensor:
        quantities = self._shaped(self._combined(rates))
        return excesses(quantities, quantities, *self._limits)

    def _exact(self, *counts: Tensor) -> tuple[Tensor, ...]:
        """The value for each of these counts, in one go."""
        hits, totals = self._cells(torch.stack(counts, 1))
        quantities = self._shaped(self._combined(hits / nonzero(totals)), len(counts))
        stacked = len(sides(limits := self._limits)) == 2
        return excesses(quantities, quantities, *limits).unbind(int(stacked))

    def _weight(self, totals: Tensor) -> Tensor:
        return self._shaped(totals.nan_to_num(1.0))

    def _counter(self, samples: Samples) -> Counter:
        return Counter(samples, self._metrics, self._group_count, self._skipped_class)

    def _call(self, logits: Any, group: Any, target: Any, mask: Any, sample_weight: Any) -> Call:
        if (group is None) != (self.groups is None) or (
            target is None and self._metrics != ["positive_rate"]
        ):
            raise ValueError(
                f"{self.name!r} has groups={self.groups}, so call it with the true labels as in "
                f"(logits, {'group, ' if self.groups else ''}target). Only the rate of positive "
                "predictions needs no target."
            )
        reader = Reader(self.name, logits, self.classes, self.class_dim)
        samples = reader.samples(
            target, group, self.groups or 1, mask, sample_weight, self.ignore_index
        )
        counter = self._counter(samples)
        value, strict = self._exact(counter.smooth(counter.steps(counter.own_size)), counter.true)
        return Call(
            value,
            self._weight(counter.true[1]),
            strict=strict.detach(),
            tally=partial(self._tally, samples),
            inputs=samples.counted,
            counter=counter,
            checks=reader.checks,
        )

    def _tally(self, samples: Samples) -> Tensor:
        return tally(self._counter(samples.counted()), self._metrics)


def _checked_groups(groups: Any) -> int | list[Any]:
    is_scalar = getattr(groups, "ndim", 1) == 0
    if is_scalar or isinstance(groups, str) or not isinstance(groups, Iterable):
        return checked_integer(groups, "groups", 2)
    names = [name.item() if hasattr(name, "item") else name for name in groups]
    if len(set(names)) < max(2, len(names)):
        raise ValueError(f"Invalid groups={names!r}: give at least two names, each of them once.")
    return names


def needed_samples(limit: float, risk: float) -> float:
    """The fewest that can show a rate of at least `limit`: all of them must be hits."""
    return math.inf if limit >= 1 else math.ceil(math.log(risk) / math.log(limit)) if limit else 0
