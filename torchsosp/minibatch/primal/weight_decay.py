"""Adam's decay and AdamW's, and noticing the first where the second was meant."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from torchsosp.minibatch.primal.step import Batch


def coupled(batch: Batch, gradients: Sequence[Tensor | None]) -> Sequence[Tensor | None]:
    """As in Adam, it is added once, whatever accumulation and clipping did to `.grad`."""
    if not (decays := batch.settings.coupled_decay):
        return gradients
    rows = zip(gradients, batch.problem.parameters.params, decays, strict=True)
    return [g if g is None or not decay else g.add(param, alpha=decay) for g, param, decay in rows]


def add_decoupled(batch: Batch, moves: list[Tensor], rates: Sequence[float]) -> None:
    params, decays = batch.problem.parameters.params, batch.settings.decoupled_decay
    for move, param, rate, decay in zip(moves, params, rates, decays, strict=True):
        if decay:
            move.add_(param, alpha=-min(1.0, rate * decay))


def warn_if_dominant(batch: Batch) -> None:
    """If for most weights the decay's gradient outweighs the loss's, the model cannot learn."""
    problem, decays = batch.problem, batch.settings.coupled_decay
    parameters, at = problem.parameters, batch.evaluation
    pieces = parameters.split(at.gradient(0 * at.values))
    for piece, param, decay in zip(pieces, parameters.params, decays, strict=True):
        piece.sub_(param, alpha=decay)
    norms = (parameters.shards.norms(tensors).tolist() for tensors in (pieces, parameters.params))
    rows = zip(*norms, decays, parameters.numels, strict=True)
    dominated = sum(numel for slope, size, decay, numel in rows if decay * size > slope)
    if dominated > sum(parameters.numels) / 2:
        problem.warn_once(
            f"weight_decay={max(decays):g} is added to the loss, as in Adam, and its gradient "
            "outweighs the loss's for most weights. If the value is meant for AdamW, pass "
            "decoupled_weight_decay=True. Otherwise lower it."
        )
