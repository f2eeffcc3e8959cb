"""Constrained: our multipliers around the user's own optimizer."""

from __future__ import annotations

import inspect
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from torchsosp.autodiff.closures.caller import checked_loss
from torchsosp.checkpoints import checkpoint, distributed_checkpoint
from torchsosp.constraints.restrictions import Restriction
from torchsosp.driver.admission import Constraints
from torchsosp.driver.conventions import ConventionalOptimizer, unwrapped
from torchsosp.driver.looping import LoopingOptimizer
from torchsosp.method import Settings
from torchsosp.minibatch.engine import Engine
from torchsosp.minibatch.primal.wrapped import Wrapped
from torchsosp.sets import projector
from torchsosp.sets.base import ParameterSet

if TYPE_CHECKING:
    from typing_extensions import Self

_SHARED = "param_groups", "state", "defaults"
_DEPTH = 1e-6  # relative: how far inside a set's boundary the moves after training begin

_wrapper_stepping = ContextVar("wrapper_stepping", default=False)


def _shared(name: str) -> Any:
    """The inner optimizer's attribute, which its `load_state_dict` replaces."""

    def read(self: Constrained) -> Any:
        own = getattr(self.inner, name) if self._optimizer_sharing else vars(self._itself())[name]
        return distributed_checkpoint.state_names(self, own) if name == "state" else own

    def write(self: Constrained, value: Any) -> None:
        vars(self.inner if self._optimizer_sharing else self)[name] = value

    return property(read, write)


class Constrained(LoopingOptimizer):
    """Enforces constraints while your own optimizer trains, with no dual rate to choose.

    With c and c₀ the constraint values of this batch and the last, `constrain(loss)` has the
    gradient of loss + yᵀc, and `step` lets the inner optimizer use it::

        y = project(λ + ρ c₀)
        inner.step(),    λ ← project(λ + gain ρ c)

    The multipliers' rule is that of `SCPD`. Now and then a few extra backward passes compare the
    constraints' gradients with the loss's, which sets the penalties ρ. There are no second
    derivatives. Sets are projected on after each step. No paper describes this method.

    Args:
        optimizer: any `torch.optim.Optimizer` whose `step` needs no closure. Its rate, decay and
            state stay its own, and both share `param_groups`. Its further public methods, such as
            a schedule-free optimizer's `train` and `eval`, can be called on the wrapper.
        constraints: constraint modules, and sets that have a formula for their projection.
        tol: the tolerance of `calibrate` (default: 1e-4, or 1e-6 in float64).
        seed: of the random probes (default: 0).
        process_group: the ranks that train this model together (default: all).

    Attributes:
        inner: the optimizer that was given.

    Example:
        Fit the mean (1, 1) of noisy batches, with weights that may sum to at most 1:

        >>> import torch
        >>> import torchsosp as sosp
        >>> _ = torch.manual_seed(0)
        >>> w = torch.zeros(2, requires_grad=True)
        >>> budget = sosp.Inequality(lambda: w.sum() - 1, name="budget")
        >>> optimizer = sosp.Constrained(torch.optim.SGD([w], lr=0.1), [budget])
        >>> for _ in range(100):
        ...     batch = 1 + 0.1 * torch.randn(32, 2)
        ...     optimizer.zero_grad()
        ...     optimizer.constrain((w - batch).square().mean()).backward()
        ...     _ = optimizer.step()
        >>> [round(value, 1) for value in w.tolist()]
        [0.5, 0.5]
    """

    _stochastic, _owns_options = True, False
    _internals = LoopingOptimizer._internals | {"_sets"}
    _optimizer_sharing = False  # torch's constructor first makes groups of its own
    param_groups, state, defaults = map(_shared, _SHARED)

    def __init__(
        self,
        optimizer: Optimizer,
        constraints: Constraints = (),
        *,
        tol: float | None = None,
        seed: int = 0,
        process_group: Any = None,
    ) -> None:
        _check_inner(optimizer)
        self.inner, self._sets = optimizer, list[ParameterSet]()
        groups: list[Any] = [
            {key: group[key] for key in ("params", "param_names") if key in group}
            for group in optimizer.param_groups
        ]
        self._optimizer_sharing = False
        super().__init__(
            groups,
            constraints,
            partial(Engine, step=lambda _: Wrapped(self._move), tuning=self._tuning),
            lr=1.0,
            tol=tol,
            seed=seed,
            process_group=process_group,
        )
        self._optimizer_sharing = True
        with suppress(AttributeError):  # a wrapper that skips torch's constructor takes no hooks
            hook = optimizer.register_step_pre_hook(partial(_warn_of_bypass, weakref.ref(self)))
            weakref.finalize(self, hook.remove)
        if not self._optimizer_rebuilding:
            projector.project(self._sets)

    @unwrapped
    def step(self, closure: Any = None, hessian_closure: Any = None) -> Any:
        """One step of the inner optimizer on `.grad`, and one of the multipliers.

        A closure either calls `constrain(loss).backward()`, or returns the loss and leaves the
        backward pass to this method.
        """
        if hessian_closure is not None:
            raise ValueError("Constrained takes no second derivatives: leave out hessian_closure.")
        if closure is None:
            return self._step_on_gradients()
        if not callable(closure):
            raise TypeError(f"The closure must be callable, not a {type(closure).__name__}.")
        calls = self._accumulation.calls
        with torch.enable_grad():
            loss = closure()
            if self._accumulation.calls > calls or loss is None:  # Lightning skips a batch so
                return self._step_on_gradients(loss) if self._accumulation.counted else loss
            if self._problem.parameters.has_gradient():
                raise TypeError(
                    "The gradients lack the constraints. Call backward() on "
                    "optimizer.constrain(loss); in Lightning, return that from training_step."
                )
            self.constrain(checked_loss(loss, "The closure must return the loss")).backward()
        try:
            return self._step_on_gradients(loss.detach())
        finally:
            self.zero_grad()

    @unwrapped
    def zero_grad(self, set_to_none: bool = True) -> None:
        self._accumulation.forget_counted()
        self.inner.zero_grad() if set_to_none else self.inner.zero_grad(set_to_none=False)

    def solve(self, *_: Any, **__: Any) -> NoReturn:
        """Refused: the step is the inner optimizer's."""
        raise TypeError("Constrained has no solve(). Use ICPD on a fixed closure, or certify().")

    def __repr__(self) -> str:
        return f"Constrained({self.inner!r})"

    if not TYPE_CHECKING:  # or every misspelt attribute would pass

        def __getattr__(self, name: str) -> Any:
            # Only public methods: frameworks take other attributes for promises about `step`.
            if not name.startswith("_"):
                found = getattr(vars(self).get("inner"), name, None)
                if inspect.ismethod(found):
                    return found
            return super().__getattr__(name)

    def _move(self) -> None:
        token = _wrapper_stepping.set(True)
        try:
            self.inner.step()
        finally:
            _wrapper_stepping.reset(token)
        projector.project(self._sets)

    def _settings(self) -> Settings:
        """A rate only tells the multipliers how far a schedule has got."""
        rates = [group.get("lr") for group in self.param_groups]
        lr = max((1.0 if rate is None else float(rate) for rate in rates), default=0.0)
        return Settings((lr,), self._tol or self._problem.parameters.default_tolerance)

    def _for_steps(self, added: Sequence[Restriction]) -> list[Restriction]:
        """The steps of the multipliers need not know the sets."""
        sets = self._sets + [one for one in added if isinstance(one, ParameterSet)]
        projector.require_formula(sets)
        self._sets = sets
        return [one for one in added if not isinstance(one, ParameterSet)]

    @contextmanager
    def _transaction(self, closure: Any) -> Iterator[Tensor]:
        """The moves after training stay strictly inside the sets."""
        self._follow_parameters()
        problem = self._problem
        self._problem = inside = problem.over(problem.parameters, self._sets)
        start = inside.parameters.read() if inside.region else None
        try:
            if start is not None:
                inside.parameters.write(inside.region.entered(start, _DEPTH))
            with super()._transaction(closure) as point:
                yield point
        except BaseException:
            if start is not None:
                inside.parameters.write(start, force=True)
            raise
        finally:
            self._problem = problem
            problem.parameters.stand_in()  # lets go of the copy of the weights

    def _add_group(self, group: dict[str, Any]) -> None:
        self.inner.add_param_group(group) if self._optimizer_sharing else super()._add_group(group)

    def _allocate_state(self) -> None:
        self.inner.step()

    def _saved_by_torch(self, state_dict: dict[str, Any]) -> None:
        state_dict.update(self.inner.state_dict())
        state_dict["state"] = dict(state_dict["state"])

    def _packed(self) -> dict[str, Any]:
        return checkpoint.sealed({**super()._packed(), "inner": type(self.inner).__name__})

    @unwrapped
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Loads all of the checkpoint, or raises and leaves the inner optimizer as it was too."""
        # Loading replaces an optimizer's attributes, and a wrapper passes it on to the one inside.
        nested = [one for one in vars(self.inner).values() if isinstance(one, Optimizer)]
        before = [(one, dict(vars(one))) for one in (self.inner, *nested)]
        try:
            super().load_state_dict(state_dict)
        except BaseException:
            for one, attributes in before:
                one.__dict__ = attributes
            raise

    def _loaded_by_torch(self, given: dict[str, Any], saved: dict[str, Any]) -> dict[str, Any]:
        checkpoint.check_inner(saved["inner"], given["param_groups"], self.inner)
        entries = ((at, own) for at, own in given["state"].items() if at != checkpoint.KEY)
        stripped = ((at, distributed_checkpoint.without_record(own)) for at, own in entries)
        self.inner.load_state_dict({**given, "state": {at: own for at, own in stripped if own}})
        return {**given, "state": {}}

    def _recipe(self) -> dict[str, Any]:
        return {**super()._recipe(), "constraints": self._problem.restrictions + self._sets}

    def __getstate__(self) -> dict[str, Any]:
        own = super().__getstate__()
        return {name: value for name, value in own.items() if name not in _SHARED}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._optimizer_sharing = True
        super().__setstate__({name: value for name, value in state.items() if name not in _SHARED})

    def _first_argument(self, recipe: dict[str, Any]) -> Any:
        return self.inner

    @classmethod
    def paper(cls, params: ParamsT, constraints: Constraints = (), **options: Any) -> Self:
        """Raises `TypeError`: no paper describes this method."""
        return super().paper(params, constraints, **options)


def _warn_of_bypass(wrapper: weakref.ref[Constrained], inner: Optimizer, *_: Any) -> None:
    if _wrapper_stepping.get() or distributed_checkpoint.is_calling():
        return
    if (optimizer := wrapper()) is not None:
        optimizer._problem.warn_once(
            f"step() was called on the {type(inner).__name__} inside Constrained, so the "
            "constraints are not enforced. Call it on the Constrained optimizer, and give that "
            "to your framework."
        )


def _check_inner(optimizer: Any) -> None:
    name = type(optimizer).__name__
    if not isinstance(optimizer, Optimizer):
        raise TypeError(
            f"Constrained takes an optimizer, not a {name}: write "
            "Constrained(torch.optim.AdamW(model.parameters()), constraints)."
        )
    if isinstance(optimizer, ConventionalOptimizer):
        raise TypeError(f"{name} handles constraints itself: give them to its constructor.")
    if all(group.get("maximize") for group in optimizer.param_groups):  # some may be an adversary
        raise ValueError(
            f"With maximize=True, {name} would move away from the bounds. Leave it out, and negate "
            "the objective."
        )
    closure = inspect.signature(type(optimizer).step).parameters.get("closure")
    if closure is not None and closure.default is closure.empty:
        raise TypeError(
            f"{name} needs a closure, which Constrained cannot give it. For a loss that is the "
            "same in each step, use ICPD."
        )
