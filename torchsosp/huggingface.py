"""The optimizer's figures in the logs of the Hugging Face `Trainer`."""

from __future__ import annotations

from typing import Any

from torchsosp.optim.optimizer import ConstrainedOptimizer


def log_to_trainer(optimizer: ConstrainedOptimizer, trainer: Any) -> None:
    """Add `optimizer.stats` and the largest multipliers to each of the trainer's training logs.

    They get the prefix `sosp/`, and reach `log_history` and whatever `report_to` names.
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
