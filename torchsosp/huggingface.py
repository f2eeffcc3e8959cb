"""Constraints in the Hugging Face `Trainer`, and the optimizer's figures in its logs."""

from __future__ import annotations

from typing import Any

from torchsosp.constraints.restrictions import Constraints, listed_restrictions
from torchsosp.driver.looping import LoopingOptimizer
from torchsosp.driver.optimizer import ConstrainedOptimizer
from torchsosp.optim.constrained import Constrained
from torchsosp.sets.base import ParameterSet


def constrain_trainer(trainer: Any, constraints: Constraints = ()) -> LoopingOptimizer:
    """Make a `Trainer` enforce constraints, and log their figures. Call this before `train()`.

    The Trainer builds its optimizer as usual, with its `learning_rate` and `weight_decay`, and
    `Constrained` wraps that. An optimizer of ours, from `optimizers=` or
    `optimizer_cls_and_kwargs=`, is used as it is. Call the constraints in `compute_loss`, and
    return the plain loss. If some other optimizer takes a step in its place, `train()` raises.

    Args:
        trainer: a `transformers.Trainer`, or a subclass such as TRL's.
        constraints: for `Constrained`. An optimizer of ours has its own.

    Returns:
        The optimizer, for its `multipliers`, `stats` and `calibrate`. With `model_init`, this same
            object starts afresh on the new model in each `train()`.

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
    _refuse_other_steppers(trainer)
    constraints = listed_restrictions(constraints)
    if trainer.model_init and any(isinstance(one, ParameterSet) for one in constraints):
        raise ValueError(
            "model_init builds a new model in train(), and a set would stay on the old one's "
            "tensor. Pass model=, or build Constrained with its sets in create_optimizer()."
        )
    create_optimizer, compute_loss = trainer.create_optimizer, trainer.compute_loss
    create_optimizer()
    trainer.optimizer = optimizer = _ours(trainer.optimizer, constraints)

    def created(*args: Any, **kwargs: Any) -> Any:
        if trainer.optimizer is None:  # a subclass's method may not ask, and would replace ours
            create_optimizer(*args, **kwargs)
            _take_over(optimizer, _ours(trainer.optimizer, constraints))
            trainer.optimizer = optimizer
        return trainer.optimizer

    def constrained(*args: Any, **kwargs: Any) -> Any:
        calls, found = optimizer._accumulation.calls, compute_loss(*args, **kwargs)
        if optimizer._accumulation.calls > calls:  # the user's method has done it
            return found
        loss = found[0] if isinstance(found, tuple) else found
        # DataParallel gives a loss for each GPU, and the Trainer would take their mean.
        loss = optimizer.constrain(loss.mean() if trainer.args.n_gpu > 1 else loss)
        return (loss, *found[1:]) if isinstance(found, tuple) else loss

    trainer.create_optimizer, trainer.compute_loss = created, constrained
    _require_steps(optimizer, trainer)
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


def _ours(optimizer: Any, constraints: Constraints) -> LoopingOptimizer:
    if not isinstance(optimizer, ConstrainedOptimizer):
        return Constrained(optimizer, constraints)
    if constraints or not isinstance(optimizer, LoopingOptimizer):
        raise ValueError(
            f"The Trainer's optimizer is {type(optimizer).__name__}. Use SCPD, "
            "StochasticBarrierAL or Constrained, and give the constraints to its constructor."
        )
    return optimizer


def _take_over(held: LoopingOptimizer, built: LoopingOptimizer) -> None:
    """The user holds the first optimizer, so it turns into each later one, and keeps its hooks."""
    state = built.__getstate__()
    hooks = {name: value for name, value in vars(held).items() if name.startswith("_optimizer_")}
    held.__class__, held.__dict__ = type(built), hooks
    held.__setstate__(state)
    built.__dict__ = vars(held)  # a subclass may have kept it, to call `constrain`


def _refuse_other_steppers(trainer: Any) -> None:
    arguments = trainer.args
    if trainer.is_deepspeed_enabled and (
        trainer.accelerator.state.deepspeed_plugin.zero_stage or arguments.fp16 or arguments.bf16
    ):
        raise ValueError(
            "With ZeRO or half precision, DeepSpeed steps on its own copies of the weights, which "
            "the constraints do not reach. Train without DeepSpeed."
        )
    if arguments.optim.endswith(("layerwise", "lomo")):
        raise ValueError(
            f"optim={arguments.optim.value!r} moves the weights during the backward pass, so the "
            "multipliers get no step. Choose another optim."
        )


def _require_steps(optimizer: LoopingOptimizer, trainer: Any) -> None:
    from transformers import TrainerCallback

    class Stepped(TrainerCallback):
        def on_step_begin(self, *_: Any, **__: Any) -> None:
            self.steps = optimizer._steps

        def on_step_end(self, *_: Any, **__: Any) -> None:
            if (
                optimizer._steps == self.steps
                and not trainer.accelerator.optimizer_step_was_skipped
            ):
                raise RuntimeError(
                    "The Trainer took a step without the optimizer that constrain_trainer "
                    "returned, so the constraints are not enforced. Give your optimizer as "
                    "optimizers=, or build it in create_optimizer(), and do not replace it later."
                )

    trainer.add_callback(Stepped())


def _figures(optimizer: ConstrainedOptimizer) -> dict[str, float]:
    figures = optimizer.stats
    for name, multiplier in optimizer.multipliers.items():
        if multiplier.numel():
            figures[f"multiplier/{name}"] = float(multiplier.abs().max())
    return {f"sosp/{key}": value for key, value in figures.items()}
