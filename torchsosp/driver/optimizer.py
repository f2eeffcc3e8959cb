"""The methods that all optimizers share: `step`, `solve`, and the moves after training."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import ParamsT

from torchsosp._state import rollback_on_error, uninterrupted
from torchsosp.autodiff.closures.caller import chunks_of
from torchsosp.autodiff.closures.interception import BackwardInterceptor
from torchsosp.autodiff.distributed import processes, replicas
from torchsosp.autodiff.parameters import FlatParameters, is_trainable
from torchsosp.autodiff.recording import Outside
from torchsosp.autodiff.switches import plain_arithmetic
from torchsosp.certificate import Certificate, judge
from torchsosp.certificate.each_sample import EachSample
from torchsosp.certificate.restore import restore, without_interior
from torchsosp.constraints.calls import listening
from torchsosp.driver import group_options
from torchsosp.driver.admission import Constraints, refuse_prices
from torchsosp.driver.conventions import unwrapped
from torchsosp.driver.pickling import PicklableOptimizer
from torchsosp.driver.result import Circumstances, Result
from torchsosp.driver.solving import Callback, Limits, Reach, run_to_end
from torchsosp.driver.stats import Stats
from torchsosp.errors import NoInteriorError, require_non_negative, require_positive
from torchsosp.method import Iteration, MethodFactory, Settings, Signal
from torchsosp.unseen.audit import announced
from torchsosp.unseen.audit_report import Audit
from torchsosp.unseen.calibrate import calibrate
from torchsosp.unseen.doubts import BOTH_LISTS

Self = TypeVar("Self", bound="ConstrainedOptimizer")

_SHARED_OPTIONS = "lr", "tol", "seed", "weight_decay", "process_group"
_BATCHES_BEFORE_WARNING = 10
_PUBLISHED_TOL = 1e-4  # as in the papers' experiments; their cost grows as a power of 1 / tol


class ConstrainedOptimizer(PicklableOptimizer):
    """Drives the `Method` that `factory` builds, and makes each step all or nothing.

    With `solving_factory`, `solve` runs that method instead: a fixed closure has no noise to
    average away.
    """

    _internals = PicklableOptimizer._internals | {
        "_constructor_options",
        "_paper_options",
        "_signal",
        "_solving_factory",
        "_solving_rates",
    }
    _optimizer_settings: tuple[Any, Settings] | None = None

    def __init__(
        self,
        params: ParamsT,
        constraints: Constraints,
        factory: MethodFactory,
        *,
        lr: float,
        tol: float | None,
        seed: int,
        solving_factory: MethodFactory | None = None,
        process_group: Any = None,
        **group_defaults: Any,
    ) -> None:
        require_positive(tol=tol)
        require_non_negative(seed=seed)
        group_options.check({"lr": lr, **group_defaults})
        defaults = {"lr": lr, **group_defaults}
        super().__init__(params, constraints, factory, defaults, tol, int(seed), process_group)
        self._signal: Signal | None = None
        self._solving_factory = solving_factory
        self._solving_rates: tuple[float, ...] = ()
        self._constructor_options, self._paper_options = {}, None

    @classmethod
    def paper(
        cls: type[Self], params: ParamsT, constraints: Constraints = (), **options: Any
    ) -> Self:
        """The algorithm as published, with the paper's own options.

        It also takes `lr`, `tol` (default: 1e-4) and `seed`, and `weight_decay` and `process_group`
        where the constructor does.
        """
        shared = {k: options.pop(k) for k in _SHARED_OPTIONS if k in options}
        shared["tol"] = _PUBLISHED_TOL if shared.get("tol") is None else shared["tol"]
        cls._published(**options)  # refuses bad options before the constructor moves anything
        build: Any = cls
        optimizer: Self = build(params, constraints, **shared)
        optimizer._publish(options)
        return optimizer

    def _publish(self, options: dict[str, Any]) -> None:
        self._problem.refuse_sharded()
        if any(group.get("decoupled_weight_decay") for group in self.param_groups):
            raise ValueError("No paper has decoupled_weight_decay: call the constructor instead.")
        self._use(self._published(**options))
        self._paper_options, self._solving_factory = options, None

    @staticmethod
    def _published(**options: Any) -> MethodFactory:
        raise TypeError("No paper describes this method: call the constructor.")

    @property
    def multipliers(self) -> dict[str, Tensor]:
        """Name → multiplier, in the constraint's shape and units, for those seen so far."""
        flat = self._method.multipliers
        return self._problem.layout.named(flat.to(self._problem.parameters.model_dtype))

    @property
    def stats(self) -> dict[str, float]:
        """The last step's figures. Violations are those at the point where it began."""
        return dict(self._stats)

    @unwrapped
    def step(self, closure: Any = None, hessian_closure: Any = None) -> Any:
        """One primal iteration and the updates that are due. Returns the loss where it began.

        `SCPD.paper` and `ICPD.paper` take the Hessian from `hessian_closure`, if there is one.
        """
        if hessian_closure is not None and not self._method.takes_hessian_closure:
            raise ValueError("Only SCPD.paper and ICPD.paper take a hessian_closure: leave it out.")
        self._wake_lazy_modules(closure)
        self._follow_parameters()
        transaction = self._evaluating(closure, hessian_closure, stepping=True)
        return self._advance(
            transaction, lambda _: self._method.iterate(self._problem, self._settings())
        )

    def _advance(
        self, transaction: AbstractContextManager[Tensor], iterate: Callable[[Tensor], Iteration]
    ) -> Tensor:
        """All that can fail runs inside `transaction`, which yields the present point.

        Ctrl-C waits from then on. Only the user's own optimizer can still raise.
        """
        figures: Callable[[], Mapping[str, float]]
        with ExitStack() as committing, rollback_on_error(self._problem, self._method):
            with transaction as start:
                problem, iteration = self._problem, iterate(start)
                if self._steps + 1 == (_BATCHES_BEFORE_WARNING if self._stochastic else 1):
                    problem.warn_of_unseen()
                if iteration.commit is None:
                    problem.parameters.write(iteration.point)
                    figures = partial(dict, _move_figures(iteration, start))
                committing.enter_context(uninterrupted())
            if iteration.commit is not None:
                with plain_arithmetic(start.device):
                    figures = iteration.commit()
            committing.callback(self._method.widen, problem)
            self._steps, self._signal = self._steps + 1, iteration.signal
            self._stats = Stats(self._steps, problem, iteration.evaluation, figures)
        replicas.check(problem, self._steps)
        return iteration.evaluation.closure_loss

    @unwrapped
    def solve(
        self,
        closure: Any,
        max_steps: int = 1000,
        progress: bool | None = None,
        *,
        max_seconds: float | None = None,
        callback: Callback | None = None,
    ) -> Result:
        """Step on a fixed closure until the certificate passes, or until that is hopeless.

        A fixed closure has no sampling noise, so the minibatch optimizers run their full-batch
        method here, and not the one of `step`. The `Result` says why the run ended.

        Without a `tol=`, stationarity is judged in the problem's own units: a Newton step must
        change nothing that matters. With one, it bounds the gradient.

        Args:
            closure: or a list of closures, one for each chunk of the data.
            max_steps: the most steps of this call.
            progress: show a progress bar (default: on a terminal). Only rank 0 does.
            max_seconds: stop after the step that ends later than this. The certificate follows.
            callback: gets `stats` after each step, and stops the run by returning True.
        """
        require_non_negative(
            max_steps=max_steps, max_seconds=None if max_seconds == math.inf else max_seconds
        )
        if callback is not None and not callable(callback):
            raise TypeError(f"Invalid callback={callback!r}: give a function that takes `stats`.")
        self._wake_lazy_modules(closure)
        self._follow_parameters()
        self._problem.refuse_sharded()
        progress, reach = progress if processes.is_first() else False, Reach()

        def step() -> tuple[Signal | None, dict[str, float]]:
            reach.follow(self._problem.parameters)
            try:
                self.step(each.closure)
            except NoInteriorError:
                return "infeasible", self.stats
            return self._signal, self.stats

        with self._solving_method(), self._by_sample(closure) as each, self._problem.fixed():
            inspect = partial(self._inspect, each.closure, reach)
            limits = Limits(max_steps, max_seconds, callback)
            result = run_to_end(step, inspect, self._persist, limits, progress)
            problem, frozen = self._problem, not self._settings().lr
            double = problem.parameters.model_dtype == torch.float64
            circumstances = Circumstances(self._method.obstacle, double, frozen, problem.refusal)
        certificate = each.certificate(result.certificate)
        return replace(result, certificate=certificate, _circumstances=circumstances)

    @unwrapped
    def restore_feasibility(self, closure: Any, tol: float = 1e-6) -> float:
        """Project the parameters on the constraints, and return the largest violation left.

        The projection is local: it follows the constraints' linearizations, and ignores the loss.

        Args:
            closure: covers all the data; or a list of closures, one for each chunk.
            tol: the violation to reach. Otherwise a warning names what is violated, and the
                parameters are the best found.
        """
        require_positive(tol=tol)
        with self._transaction(closure):
            return restore(self._problem, tol)

    @unwrapped
    def calibrate(
        self, train_chunks: Any, held_out_chunks: Any, *, confidence: float = 0.95
    ) -> Audit:
        """Move the parameters a little, until an audit of the held-out chunks says "holds".

        It projects the parameters on the training data's constraints, with offsets that the audits
        set. It tries that for all weights, for the last layer and for its bias, and keeps the
        passing move with the lowest training loss. If that is costly and a constraint of your own
        is on data, it also tries to shrink the last layer. A move that would ruin the model is not
        made, and a note then says what more data would buy. Call `model.eval()` first.

        Args:
            train_chunks: closures that return the loss and call the constraints. They give the
                directions.
            held_out_chunks: as for `audit`, and with no data from `train_chunks`. They give only
                each direction's length.
            confidence: that of the audits. As the held-out data also choose the lengths, the bounds
                are no longer strictly exact.

        Returns:
            The audit of the held-out chunks. Its status is "holds", or else "undecided", and then
            the parameters are unchanged.
        """
        training = {chunk.closure for chunk in chunks_of(train_chunks)}
        if any(chunk.closure in training for chunk in chunks_of(held_out_chunks)):
            raise ValueError(BOTH_LISTS)
        with self._transaction(train_chunks):
            problem = self._problem
            report = calibrate(
                problem, train_chunks, held_out_chunks, confidence, self._settings().tol
            )
        return announced(report, problem.restrictions)

    def _inspect(self, closure: Any, reach: Reach) -> tuple[float, Certificate]:
        with self._transaction(closure):
            problem, method = self._problem, self._method
            tol = self._settings().tol
            try:
                evaluation = problem.evaluate()
            except Outside:
                return math.nan, without_interior(problem, tol)
            problem.warn_of_unseen()
            guess = problem.layout.pad(method.multipliers)
            sizes = None if self._tol else reach.shared(problem.parameters)
            certificate = judge(problem, evaluation, tol, guess, method.second_order, reach=sizes)
            if certificate.passed:
                method.adopt(problem.layout.flat(certificate.multipliers, guess))
        return float(evaluation.closure_loss), certificate

    def _persist(self, certificate: Certificate) -> bool:
        direction = certificate.direction
        flatten = self._problem.parameters.flatten
        return self._method.persist(None if direction is None else flatten(direction))

    @contextmanager
    def _solving_method(self) -> Iterator[None]:
        if self._solving_factory is None:
            yield
            return
        problem, method = self._problem, self._method
        self._problem = problem.over(FlatParameters(problem.parameters.tensors, precise=True))
        self._method = self._solving_factory(self._problem)
        self._method.adopt(method.multipliers)
        # A schedule may have taken lr to 0, but that concerned the minibatch step.
        self._solving_rates = tuple(
            float(group.get("initial_lr", group["lr"]) > 0)
            for group in self.param_groups
            for param in group["params"]
            if is_trainable(param)
        )
        steps = self._steps
        try:
            yield
        finally:
            self._solving_rates = ()
            if self._steps > steps:
                problem.load_state_dict(self._problem.state_dict(), torch.clone)
                method = self._factory(problem)
                method.adopt(self._method.multipliers)
            self._problem, self._method = problem, method

    @contextmanager
    def _by_sample(self, closure: Any) -> Iterator[EachSample]:
        problem, method, steps = self._problem, self._method, self._steps
        with rollback_on_error(problem):
            each = EachSample(problem, closure, wanted=self._paper_options is None)
        if not each:
            yield each
            return
        factory = self._solving_factory or self._factory
        self._problem, self._method = each.problem, factory(each.problem)
        self._method.adopt(each.spread(method.multipliers))
        try:
            yield each
        finally:
            if self._steps > steps:
                method = factory(problem)
                method.adopt(each.gathered(self._method.multipliers))
            self._problem, self._method = problem, method

    @contextmanager
    def _transaction(self, closure: Any) -> Iterator[Tensor]:
        """For work on a closure that is no step."""
        self._wake_lazy_modules(closure)
        self._follow_parameters()
        with rollback_on_error(self._problem, self._method), self._evaluating(closure) as start:
            yield start

    def _evaluating(
        self, closure: Any, hessian_closure: Any = None, stepping: bool = False
    ) -> AbstractContextManager[Tensor]:
        if stepping and not self._method.takes_prices:
            refuse_prices(self._problem.layout.constraints)
        return self._problem.using(
            closure,
            self._settings().coupled_decay,
            hessian_closure,
            keep_effects=stepping,
            products=not stepping or self._method.needs_products,
            trials=self._method.needs_trials,
            pooling=stepping and self._method.pools_rates,
        )

    def _wake_lazy_modules(self, closure: Any) -> None:
        """Their weights must exist before the first step, so that has one more call."""
        if not self._steps and any(map(is_lazy, self._all_parameters())):
            with torch.enable_grad(), listening(lambda *_: None), BackwardInterceptor(()):
                chunks_of(closure)[0].closure()

    def _settings(self) -> Settings:
        """They are built again only when an option changes."""
        parameters, rates = self._problem.parameters, self._solving_rates
        options = [group_options.read(group, self.defaults) for group in self.param_groups]
        key, known = (options, parameters, rates, self._tol), self._optimizer_settings
        if known is None or known[0] != key:
            tol = self._tol or parameters.default_tolerance
            known = key, group_options.settings(self.param_groups, options, tol, rates)
            self._optimizer_settings = known
        return known[1]


def _move_figures(iteration: Iteration, start: Tensor) -> dict[str, float]:
    length = 0.0 if iteration.point is start else float(torch.dist(iteration.point, start))
    return {"step_norm": length, **{name: float(x) for name, x in iteration.figures.items()}}
