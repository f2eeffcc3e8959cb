"""Write an optimizer's figures to TensorBoard after its steps."""

from __future__ import annotations

import atexit
import math
import os
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchsosp.constraints.modules import Constraint
from torchsosp.constraints.restrictions import Restriction
from torchsosp.driver.optimizer import ConstrainedOptimizer
from torchsosp.unseen.audit import observers
from torchsosp.unseen.audit_report import Audit

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

_SIDES = ("estimate", "lower", "upper")
_MOST_CURVES = 16  # a constraint with more entries gets a histogram instead of a curve for each
_HISTOGRAM_EVERY = 20  # in logged steps: a histogram costs far more time and disk than a scalar


def log_to_tensorboard(
    optimizer: ConstrainedOptimizer,
    writer_or_folder: SummaryWriter | str | os.PathLike[str],
    every: int = 1,
) -> TensorBoardLog:
    """Log ``optimizer.stats`` and the multipliers after each step, those of ``solve`` included.

    Every key of ``stats`` is a tag: ``loss``, ``violation/<name>``, ``value/<name>`` and so on.
    ``multiplier/<name>`` is a constraint's multiplier, or the largest magnitude if it has several
    entries. Up to 16 entries also get a curve each, ``multiplier/<name>/<flat index>``; more get
    ``multiplier_histogram/<name>`` on every 20th logged step.

    The "Custom Scalars" tab has all violations on one chart and all multipliers on another. Every
    ``audit`` or ``calibrate`` of the optimizer's constraints is logged too: its table as the text
    ``audit``, and each constraint's worst entry as ``audit/<name>/estimate``, ``lower`` and
    ``upper``, which that tab draws as a band.

    The horizontal axis is the optimizer's own step count, so a run resumed from a checkpoint
    continues its curves. In a folder, it hides what an earlier run logged from that step on.
    Under ``torch.distributed`` only rank 0 writes.

    Args:
        optimizer: any torchsosp optimizer.
        writer_or_folder: a ``SummaryWriter``, which stays open, or the folder for a new one.
        every: log the steps whose number is a multiple of this (default: 1).

    Returns:
        A handle. Logging stops on its ``close()``, or on leaving it as a context manager.

    Example:
        >>> import os, tempfile
        >>> import torch
        >>> import torchsosp as sosp
        >>> x = torch.ones(2, requires_grad=True)
        >>> optimizer = sosp.SCPD([x], [sosp.Equality(lambda: x.sum() - 1, name="sum")])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     with sosp.log_to_tensorboard(optimizer, folder):
        ...         loss = optimizer.step(lambda: x.square().sum())
        ...     os.listdir(folder)[0].startswith("events.out.tfevents")
        True
    """
    if not isinstance(optimizer, ConstrainedOptimizer):
        raise TypeError(
            f"log_to_tensorboard needs a torchsosp optimizer, not {type(optimizer).__name__}. "
            "If Lightning or accelerate wrapped yours, pass the wrapper's `.optimizer`."
        )
    if not isinstance(every, int) or every < 1:
        raise ValueError(f"every must be a whole number of steps, at least 1, not {every!r}.")
    return TensorBoardLog(optimizer, writer_or_folder, every)


class TensorBoardLog:
    """The handle that `log_to_tensorboard` returns."""

    def __init__(
        self,
        optimizer: ConstrainedOptimizer,
        destination: SummaryWriter | str | os.PathLike[str],
        every: int,
    ) -> None:
        self._folder: Path | None = None
        self._writer: SummaryWriter | None = None
        if isinstance(destination, str | os.PathLike):
            self._folder = Path(destination).expanduser().absolute()
            # A bad path should fail here, not out of a step that has already moved the weights.
            self._folder.mkdir(parents=True, exist_ok=True)
        elif hasattr(destination, "add_scalar"):
            self._writer = destination
        else:
            raise TypeError(
                "writer_or_folder must be a SummaryWriter or the path of a folder, "
                f"not {type(destination).__name__}."
            )
        self._every = every
        self._logged = 0
        self._optimizer, self._laid_out = optimizer, False
        observers.append(self._after_audit)
        self._hook = optimizer.register_step_post_hook(lambda *_: self._after_step())
        # The writer's thread is a daemon: without this, an unclosed log loses its last events.
        atexit.register(self.close)

    def close(self) -> None:
        """Stop logging and write what is pending. Closing twice is harmless."""
        self._hook.remove()
        if self._after_audit in observers:
            observers.remove(self._after_audit)
        atexit.unregister(self.close)
        writer, self._writer = self._writer, None
        if writer is not None:
            writer.flush()
            if self._folder is not None:
                writer.close()

    remove = close  # the name on PyTorch's own hook handles

    def __enter__(self) -> TensorBoardLog:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _writes(self) -> bool:
        distributed = torch.distributed
        in_group = distributed.is_available() and distributed.is_initialized()
        return not in_group or distributed.get_rank(self._optimizer._process_group) == 0

    def _opened(self, step: int) -> SummaryWriter:
        if self._writer is None:
            # Opened only now, because a checkpoint may be loaded after the log is attached.
            # The import waits too: it would slow every `import torchsosp`.
            from torch.utils.tensorboard import SummaryWriter

            self._writer = SummaryWriter(str(self._folder), purge_step=step, flush_secs=5)
        if not self._laid_out and hasattr(self._writer, "add_custom_scalars"):
            names = [one.name for one in self._optimizer._problem.layout.constraints]
            self._writer.add_custom_scalars(_layout(names))
        self._laid_out = True
        return self._writer

    def _after_audit(self, report: Audit, restrictions: Sequence[Restriction]) -> None:
        own = [one for one in self._optimizer._problem.layout.constraints if one in restrictions]
        if not (own and self._writes()):
            return
        step = int(self._optimizer.stats.get("step", 0))
        # A log that begins with an audit must not hide the step that it follows.
        writer = self._opened(step + 1)
        writer.add_text("audit", textwrap.indent(str(report), "    "), step)
        for constraint in own:
            for side, value in _worst_entry(report, constraint).items():
                if math.isfinite(value):
                    writer.add_scalar(f"audit/{constraint.name}/{side}", value, step)

    def _after_step(self) -> None:
        if not self._writes():
            return
        optimizer, stats = self._optimizer, self._optimizer.stats
        step = int(stats["step"])
        writer = self._opened(step)
        if step % self._every:
            return
        scalars = {tag: value for tag, value in stats.items() if tag != "step"}
        for name, multiplier in optimizer.multipliers.items():
            entries = multiplier.flatten()
            scalars.update(_multiplier_scalars(name, entries))
            if len(entries) > _MOST_CURVES and self._logged % _HISTOGRAM_EVERY == 0:
                tag = f"multiplier_histogram/{name}"
                writer.add_histogram(tag, entries.float(), step)
        for tag, value in scalars.items():
            if math.isfinite(value):  # a figure not measured yet would spoil its chart's scale
                writer.add_scalar(tag, value, step)
        self._logged += 1


def _layout(names: Sequence[str]) -> dict[str, dict[str, list[Any]]]:
    charts = {
        "Violations": ["Multiline", ["^violation/.*"]],
        "Multipliers": ["Multiline", ["^multiplier/.*"]],
    }
    bands = {name: ["Margin", [f"audit/{name}/{side}" for side in _SIDES]] for name in names}
    return {"Constraints": charts, "Audits": bands}


def _worst_entry(report: Audit, constraint: Constraint) -> dict[str, float]:
    """As a violation: positive values are on the wrong side."""
    rows = [row for row in report.rows if row.constraint == constraint.name]
    if not rows:
        return {}
    row = max(rows, key=lambda row: max(row.upper - row.at_most, row.at_least - row.lower))
    if row.upper - row.at_most >= row.at_least - row.lower:
        figures = [x - row.at_most for x in (row.estimate, row.lower, row.upper)]
    else:
        figures = [row.at_least - x for x in (row.estimate, row.upper, row.lower)]
    return dict(zip(_SIDES, figures, strict=True))


def _multiplier_scalars(name: str, entries: Tensor) -> dict[str, float]:
    tag = f"multiplier/{name}"
    if len(entries) == 0:
        return {}
    if len(entries) == 1:
        return {tag: entries.item()}
    scalars = {tag: entries.abs().max().item()}
    if len(entries) <= _MOST_CURVES:
        scalars.update({f"{tag}/{i}": value for i, value in enumerate(entries.tolist())})
    return scalars
