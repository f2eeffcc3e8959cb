"""The ordinary loop: `constrain(loss).backward()`, and then `step()`."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchsosp import _private
from torchsosp._state import rollback_on_error
from torchsosp.autodiff.closures.caller import checked_loss
from torchsosp.autodiff.live.live_evaluation import Spent
from torchsosp.constraints.calls import is_listening
from torchsosp.constraints.restrictions import Restriction
from torchsosp.driver.accumulation import Accumulation, Part
from torchsosp.driver.conventions import unwrapped
from torchsosp.driver.optimizer import ConstrainedOptimizer
from torchsosp.method import Iteration, MethodFactory
from torchsosp.minibatch.engine import Engine, Probed
from torchsosp.minibatch.tuning import TUNING, Tuning

_NO_GRADIENTS = (
    "A closure is required, or gradients from constrain(). Write "
    "optimizer.constrain(loss).backward() before optimizer.step(), with no zero_grad() in between, "
    "or call optimizer.step(closure) with a function that returns the loss. With the Hugging Face "
    "Trainer, call constrain_trainer(trainer)."
)


class _LoopForm(Exception):
    """The closure calls `constrain`, so it must run with its own backward pass."""


class LoopingOptimizer(ConstrainedOptimizer):
    _internals = ConstrainedOptimizer._internals | {"_accumulation"}
    _tuning: ClassVar[Tuning] = TUNING
    _accumulation: Accumulation
    _optimizer_looping = False  # whether the last closure called `constrain`
    _optimizer_asking = False  # whether this one does

    @unwrapped
    def constrain(self, loss: Tensor) -> Tensor:
        """A scalar with the loss's value and the Lagrangian's gradient, to call `backward` on.

        It takes up the constraint values recorded since its last call. To accumulate, call it for
        each part of the batch, and divide its results by their number. Without gradients enabled
        it returns the loss, and changes nothing.
        """
        if not torch.is_grad_enabled():
            return loss
        if is_listening():  # in `solve` or `certify`, the closure's loss is all that is wanted
            if self._optimizer_asking:
                raise _LoopForm
            return loss
        checked_loss(loss, "constrain() takes the loss as a scalar tensor")
        self._follow_parameters()
        engine, problem, settings = self._engine(), self._problem, self._settings()
        self._accumulation.follow(problem.parameters)
        narrow, decay = partial(engine.narrow, problem), settings.coupled_decay
        earlier, parts = self._accumulation.probed, len(self._accumulation.counted) + 1
        try:
            with rollback_on_error(problem, engine), problem.live(loss, decay, narrow) as live:
                applied, probed = engine.pause(problem, settings, live, earlier, parts)
                part = Part(Spent.of(live.shared, problem.layout), probed, live.own.called)
                added = live.added(applied)
        finally:
            engine.widen(problem)
        output = loss + (added - added.detach()).to(loss.dtype)
        self._accumulation.add(part, output)
        return output

    @unwrapped
    def step(self, closure: Any = None, hessian_closure: Any = None) -> Any:
        """One step: on the closure's batch, or on `.grad` after `constrain(loss).backward()`.

        Returns the closure's loss, or None without a closure. If it raises, parameters and state
        are as they were.
        """
        single = callable(closure) and hessian_closure is None
        if closure is None and hessian_closure is None:
            return self._step_on_gradients()
        if not (single and isinstance(self._method, Engine)):
            return super().step(closure, hessian_closure)
        if (
            self._optimizer_looping
            or self._problem.parameters.sharded
            or not self._accumulation.empty
        ):
            calls = self._accumulation.calls
            loss = _called(closure)
            # Lightning skips a batch with a closure that returns None and adds no gradient.
            idle = all(param.grad is None for param in self._problem.parameters.tensors)
            skipped = loss is None and (idle or bool(self._accumulation.counted))
            self._optimizer_looping = self._accumulation.calls > calls or skipped
            if self._optimizer_looping:
                return self._step_on_gradients(loss) if self._accumulation.counted else None
            self._problem.refuse_sharded()
            self._accumulation.clear()
            self.zero_grad()
        self._optimizer_asking = True
        try:
            return super().step(closure)
        except _LoopForm:
            self._optimizer_looping = True
        finally:
            self._optimizer_asking = False
        return self._step_on_gradients(_called(closure))

    @unwrapped
    def zero_grad(self, set_to_none: bool = True) -> None:
        self._accumulation.forget_counted()
        super().zero_grad(set_to_none)

    def _use(self, factory: MethodFactory) -> None:
        super()._use(factory)
        self._accumulation = Accumulation()

    def _restart(self, added: Sequence[Restriction] = ()) -> None:
        super()._restart(added)
        self._accumulation.forget_probed()

    def _engine(self) -> Engine:
        if not isinstance(self._method, Engine):
            raise TypeError("The published form needs a closure: call optimizer.step(closure).")
        return self._method

    def _step_on_gradients(self, loss: Any = None) -> Any:
        self._follow_parameters()
        parts, problem = self._accumulation.batch(), self._problem
        tensors = problem.parameters.tensors
        if not parts or all(tensor.grad is None for tensor in tensors):
            raise TypeError(_NO_GRADIENTS)
        if not self._accumulation.counted and not problem.parameters.has_gradient():
            raise TypeError(_NO_GRADIENTS)
        if not self._steps:
            _warn_of_trainer_rate(self.param_groups)
        engine, probed = self._engine(), self._accumulation.probed or Probed()
        self._accumulation.clear()
        evaluations = [part.evaluation for part in parts]

        def iterate(start: Tensor) -> Iteration:
            engine.narrow(problem, problem.layout.union([one.entries for one in evaluations]))
            batch = Spent.pooled(evaluations, problem.layout, start)
            return engine.resume(problem, self._settings(), batch, probed, len(parts))

        self._advance(problem.holding(), iterate)
        return loss


def _warn_of_trainer_rate(groups: Sequence[dict[str, Any]]) -> None:
    frame = _private.TRAINER.caller()
    if (arguments := frame and getattr(frame.f_locals.get("self"), "args", None)) is None:
        return
    rate, own = arguments.learning_rate, [group.get("initial_lr", group["lr"]) for group in groups]
    if rate != type(arguments).learning_rate and rate not in own:
        warnings.warn(
            f"The Trainer ignores learning_rate={rate:g}, as its optimizer has lr={own[0]}. Leave "
            "it out, or let constrain_trainer(trainer, constraints) wrap the Trainer's own AdamW.",
            stacklevel=2,
        )


def _called(closure: Any) -> Any:
    with torch.enable_grad():
        return closure()
