"""Constraints in the Hugging Face `Trainer`, and the optimizer's figures in its logs."""

from __future__ import annotations

from typing import Any

from torchsosp.driver.admission import Constraints
from torchsosp.driver.looping import LoopingOptimizer
from torchsosp.driver.optimizer import ConstrainedOptimizer
from torchsosp.optim.constrained import Constrained


def constrain_trainer(trainer: Any, constraints: Constraints = ()) -> LoopingOptimizer:
    """Make a `Trainer` enforce constraints, and log their figures. Call this before `train()`.

    The Trainer builds its optimizer as usual, with its `learning_rate` and `weight_decay`, and
    `Constrained` wraps that. An optimizer of ours, from `optimizers=` or
    `optimizer_cls_and_kwargs=`, is used as it is. Call the constraints in `compute_loss`, and
    return the plain loss.

    Args:
        trainer: a `transformers.Trainer`.
        constraints: for `Constrained`. An optimizer of ours has its own.

    Returns:
        The optimizer, for its `multipliers`, `stats` and `calibrate`.

    Example:
        >>> import tempfile
        >>> import torch
        >>> import torchsosp as sosp
        >>> from transformers import PrinterCallback, Trainer, TrainingArguments
        >>> model, cap = torch.nn.Linear(2, 1), sosp.Inequality(name="cap")
        >>> class Capped(Trainer):
        ...     def compute_loss(self, model, inputs, **_):
        ...         outputs = model(inputs["input"])
        ...         cap(outputs.mean() - 0.5)
        ...         return (outputs - 1).square().mean()
        >>> rows = [{"input": row} for row in torch.randn(16, 2)]
        >>> options = {"max_steps": 2, "use_cpu": True, "report_to": "none", "disable_tqdm": True}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     trainer = Capped(model, TrainingArguments(folder, **options), train_dataset=rows)
        ...     trainer.remove_callback(PrinterCallback)
        ...     optimizer = sosp.constrain_trainer(trainer, [cap])
        ...     _ = trainer.train()
        >>> list(optimizer.multipliers)
        ['cap']
    """
    trainer.create_optimizer()
    if not isinstance(trainer.optimizer, ConstrainedOptimizer):
        trainer.optimizer = Constrained(trainer.optimizer, constraints)
    elif constraints or not isinstance(trainer.optimizer, LoopingOptimizer):
        raise ValueError(
            f"The Trainer's optimizer is {type(trainer.optimizer).__name__}. Use SCPD, "
            "StochasticBarrierAL or Constrained, and give the constraints to its constructor."
        )
    optimizer: LoopingOptimizer = trainer.optimizer
    compute_loss = trainer.compute_loss

    def constrained(*args: Any, **kwargs: Any) -> Any:
        calls, found = optimizer._accumulation.calls, compute_loss(*args, **kwargs)
        if optimizer._accumulation.calls > calls:  # the user's method has done it
            return found
        if isinstance(found, tuple):
            return optimizer.constrain(found[0]), *found[1:]
        return optimizer.constrain(found)

    trainer.compute_loss = constrained
    log_to_trainer(optimizer, trainer)
    return optimizer


def log_to_trainer(optimizer: ConstrainedOptimizer, trainer: Any) -> None:
    """Add `optimizer.stats` and the largest multipliers to each of the trainer's training logs.

    They get the prefix `sosp/`, and reach `log_history` and whatever `report_to` names.

    `constrain_trainer` calls this, so you need it only if you call `constrain` yourself.

    Args:
        optimizer: the torchsosp optimizer that the trainer steps.
        trainer: a `transformers.Trainer`.

    Example:
        >>> import tempfile
        >>> import torch
        >>> import torchsosp as sosp
        >>> from transformers import PrinterCallback, Trainer, TrainingArguments
        >>> model = torch.nn.Linear(2, 1)
        >>> optimizer = sosp.SCPD(model.parameters(), [sosp.Orthogonal(model.weight)])
        >>> class Own(Trainer):
        ...     def compute_loss(self, model, inputs, **_):
        ...         return optimizer.constrain(model(inputs["input"]).square().mean())
        >>> rows = [{"input": row} for row in torch.randn(16, 2)]
        >>> options = {"max_steps": 2, "use_cpu": True, "report_to": "none", "disable_tqdm": True}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     arguments = TrainingArguments(folder, logging_steps=1, **options)
        ...     trainer = Own(model, arguments, train_dataset=rows, optimizers=(optimizer, None))
        ...     trainer.remove_callback(PrinterCallback)
        ...     sosp.log_to_trainer(optimizer, trainer)
        ...     _ = trainer.train()
        >>> "sosp/violation" in trainer.state.log_history[0]
        True
    """
    from transformers import TrainerCallback

    class Figures(TrainerCallback):
        def on_log(self, args: Any, state: Any, control: Any, **given: Any) -> None:
            if "loss" in given["logs"]:
                added = _figures(optimizer)
                given["logs"].update(added)
                state.log_history[-1].update(added)

    # The callbacks that report come first by default, and would miss the figures.
    trainer.callback_handler.callbacks.insert(0, Figures())


def _figures(optimizer: ConstrainedOptimizer) -> dict[str, float]:
    figures = optimizer.stats
    for name, multiplier in optimizer.multipliers.items():
        if multiplier.numel():
            figures[f"multiplier/{name}"] = float(multiplier.abs().max())
    return {f"sosp/{key}": value for key, value in figures.items()}
