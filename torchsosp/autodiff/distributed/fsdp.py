"""Extra backward passes through a model under `fully_shard`, which leave it as they found it.

FSDP has setters for what this changes but no getters, so this file reads its internals.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import Tensor

from torchsosp import _private

_MEAN_REDUCTION = {"gradient_divide_factor": None, "reduce_scatter_reduce_op": None}
_WIDENED = "unsharded_accumulated_grad"  # a waiting gradient, in the reduction's precision


class Wrappers:
    """The parameter groups of the models that hold `params`, other optimizers' included."""

    def __init__(self, params: Sequence[Tensor]) -> None:
        self._params, own = params, set(map(id, params))
        states = dict.fromkeys(reference() for reference in _private.FSDP_STATES.require().values())
        holding: list[Any] = [
            state
            for state in states
            if any(id(one.sharded_param) in own for g in _groups(state) for one in g.fsdp_params)
        ]
        related = (
            other for s in holding for other in _private.FSDP_CONTEXT.require(s).all_states or [s]
        )
        self._groups = [group for state in dict.fromkeys(related) for group in _groups(state)]
        self._members = [member for group in self._groups for member in group.fsdp_params]

    @property
    def unmanaged(self) -> set[int]:
        """The `id` of each of `params` that `fully_shard` does not look after."""
        return set(map(id, self._params)) - {id(one.sharded_param) for one in self._members}

    def unsharded(self) -> list[Tensor | None]:
        """What stands for each of `params` in the graph; None if it was never used."""
        found = {id(one.sharded_param): _unsharded(one) for one in self._members}
        return [found[id(param)] for param in self._params]

    def unreduced(self) -> list[Tensor]:
        """The gradients that wait for `set_requires_gradient_sync` or `set_requires_all_reduce`."""
        found = (getattr(*place) for place in self._gradient_places())
        return [gradient for gradient in found if gradient is not None]

    @contextmanager
    def aside(self, gathered: bool) -> Iterator[None]:
        """Inside, `.grad` starts empty and is reduced at once. `gathered` unshards all weights."""
        with ExitStack() as stack:
            stack.callback(self._reshard, [g for g in self._groups if not g.is_unsharded])
            places = [(one.sharded_param, "grad") for one in self._members]
            for holder, name in [*places, *self._gradient_places()]:
                _set(stack, holder, name, None)
            for group in self._groups:
                if group.is_unsharded:
                    _private.FSDP_WHOLE.require(group.fsdp_params[0])
                if gathered and _unsharded(group.fsdp_params[0]) is not None:
                    group.unshard()
                    group.wait_for_unshard()
                _set(stack, group, "reduce_grads", True)
                _set(stack, group, "all_reduce_grads", True)
                # The user may sum over ranks, but measurements are of the mean.
                for name, mean in _MEAN_REDUCTION.items():
                    if hasattr(group, name):
                        _set(stack, group, name, mean)
                # The user's own backward pass may need these weights before any hook has run.
                _set(stack, group, "reshard_after_backward", not group.is_unsharded)
            yield

    def _gradient_places(self) -> list[tuple[Any, str]]:
        whole = [_unsharded(one) for one in self._members]
        places: list[tuple[Any, str]] = [(one, "grad") for one in whole if one is not None]
        for group in self._groups:
            _private.FSDP_SCATTERED.require(group)
            places.append((group, _private.FSDP_SCATTERED.name))
        # Later releases keep these in `.grad`, and have the name only as a property.
        return places + [(one, _WIDENED) for one in self._members if _WIDENED in vars(one)]

    @staticmethod
    def _reshard(groups: Sequence[Any]) -> None:
        for group in groups:
            group.reshard()


def _groups(state: Any) -> list[Any]:
    if _private.FSDP_GROUPS.is_on(state):
        return list(_private.FSDP_GROUPS.require(state))
    if type(state).__name__ != "FSDPState":
        return []  # of another wrapper
    return [group] if (group := _private.FSDP_GROUP.require(state)) else []


def _unsharded(member: Any) -> Tensor | None:
    """None before the first forward pass."""
    return getattr(member, _private.FSDP_WHOLE.name, None)


def _set(stack: ExitStack, holder: Any, name: str, value: Any) -> None:
    stack.callback(setattr, holder, name, getattr(holder, name))
    setattr(holder, name, value)
