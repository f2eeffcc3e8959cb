"""What `torch.optim` expects of an optimizer: parameter groups, hooks and checkpoints."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any, ClassVar, TypeVar, cast

import torch
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from torchsosp._state import rollback_on_error
from torchsosp.autodiff.interception import refuse_zero_redundancy
from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.autodiff.problem import Problem
from torchsosp.autodiff.sharded_parameters import ShardedParameters
from torchsosp.constraints.restrictions import Restriction
from torchsosp.linalg.shards import is_distributed
from torchsosp.method import Method, MethodFactory
from torchsosp.optim import checkpoint, distributed_checkpoint, group_options
from torchsosp.optim.admission import EVERYTHING, Constraints, admitted

Function = TypeVar("Function", bound=Callable[..., Any])


def unwrapped(method: Function) -> Function:
    """Runs on the optimizer itself, and outside `torch.compile`.

    Lightning's wrapper inherits the methods and reads the attributes, but would keep its writes.
    """

    @wraps(method)
    def call(self: ConventionalOptimizer, *args: Any, **kwargs: Any) -> Any:
        return method(self._itself(), *args, **kwargs)

    return cast(Function, torch._disable_dynamo(call))


class ConventionalOptimizer(Optimizer):
    """Keeps a `Problem` and a `Method` in line with the parameter groups."""

    _stochastic: ClassVar[bool] = False
    _strictly_feasible: ClassVar[bool] = False
    _handles: ClassVar[frozenset[str]] = EVERYTHING
    _optimizer_stepping = False
    _optimizer_rebuilding = False  # from a pickle, whose parameters must stay as they are
    _method: Method

    def __init__(
        self,
        params: ParamsT,
        constraints: Constraints,
        factory: MethodFactory,
        defaults: dict[str, Any],
        tol: float | None,
        seed: int,
    ) -> None:
        refuse_zero_redundancy()
        self._itself = weakref.ref(self)
        self._from_groups: list[Restriction] = []
        super().__init__(params, defaults)
        listed = admitted(constraints, self, self._handles) + self._from_groups
        self._tol, self._steps = tol, 0
        self._stats: Mapping[str, float] = {}
        self._problem = Problem(self._flat_parameters(), listed, seed, self._strictly_feasible)
        self._use(factory)
        if self._problem.region and not self._optimizer_rebuilding:
            self._problem.enter(self._problem.parameters.read())

    @unwrapped
    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """The key "constraints" may list sets and constraints that come with the new tensors.

        The multipliers are kept. What the method has learnt of curvature and scale starts afresh.
        """
        group_options.check({key: param_group[key] for key in self.defaults if key in param_group})
        if "weight_decay" not in self.defaults and param_group.get("weight_decay"):
            raise ValueError(f"{type(self).__name__} has no weight_decay: add it to the loss.")
        given = param_group.get("constraints", ())
        if "constraints" in param_group:
            param_group = {key: item for key, item in param_group.items() if key != "constraints"}
        super().add_param_group(param_group)
        try:
            added = admitted(given, self, self._handles)
            if not hasattr(self, "_problem"):  # the constructor adds its groups this way too
                self._from_groups += added
            elif added or not self._is_current():
                self._restart(added)
        except BaseException:
            self.param_groups.pop()
            raise

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain containers only, so it loads under `weights_only=True`."""

        def add(_: Optimizer, state_dict: dict[str, Any]) -> None:
            self._follow_parameters()
            parameters = self._problem.parameters
            if distributed_checkpoint.is_calling() or parameters.sharded:
                # An older folder has no keys for the later options, and would not load.
                later = [group_options.pop_later(group) for group in state_dict["param_groups"]]
                record = {**self._packed(), "groups": later}
                entries = distributed_checkpoint.split(record, parameters, self._method)
                state_dict["state"] = dict(zip(self._trainable_positions(), entries, strict=True))
            else:
                state_dict["state"][checkpoint.KEY] = self._packed()

        # As the innermost hook, it lets the user's hooks act before and after all of the work.
        with self.register_state_dict_post_hook(add, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Loads all of the checkpoint, or raises and loads none of it."""

        def take(_: Optimizer, given: dict[str, Any]) -> dict[str, Any]:
            state = distributed_checkpoint.joined(given.get("state"), self._problem.parameters)
            saved = checkpoint.take(state, type(self).__name__)
            groups = given.get("param_groups")
            if "groups" in saved:  # older formats, and the distributed layout
                groups = group_options.completed(groups, saved["groups"] or self.param_groups)
            checkpoint.check_groups(groups, self.param_groups, options)
            self._unpack(saved)
            return {**given, "state": {}, "param_groups": groups}

        self._follow_parameters()
        options = list(self.defaults)
        before = self.param_groups, self._steps, self._stats, self._tol
        try:
            with (
                rollback_on_error(self._problem, self._method),
                self.register_load_state_dict_pre_hook(take),
            ):
                super().load_state_dict(state_dict)
        except BaseException:
            self.param_groups, self._steps, self._stats, self._tol = before
            raise

    @staticmethod
    def profile_hook_step(func: Callable[..., Any]) -> Callable[..., Any]:
        """Torch wraps each class's `step`, so `super().step()` would run the hooks again."""
        hooked = Optimizer.profile_hook_step(func)

        @wraps(func)
        def step(self: ConventionalOptimizer, *args: Any, **kwargs: Any) -> Any:
            if self._optimizer_stepping:
                return func(self, *args, **kwargs)
            if not self.param_groups[0]["lr"] and distributed_checkpoint.is_calling():
                return None  # it steps at lr = 0 to make Adam allocate its state
            self._optimizer_stepping = True
            try:
                return hooked(self, *args, **kwargs)
            finally:
                self._optimizer_stepping = False

        return cast(Callable[..., Any], torch._disable_dynamo(step))

    def _packed(self) -> dict[str, Any]:
        record = {
            "optimizer": type(self).__name__,
            "steps": self._steps,
            "stats": dict(self._stats),
        }
        return checkpoint.pack(self._problem, self._method, {**record, "tol": self._tol})

    def _unpack(self, saved: dict[str, Any], afresh: bool = False) -> None:
        unpack = checkpoint.unpack_multipliers if afresh else checkpoint.unpack
        unpack(saved, self._problem, self._method)
        self._steps, self._stats, self._tol = saved["steps"], dict(saved["stats"]), saved["tol"]

    def _use(self, factory: MethodFactory) -> None:
        self._factory, self._method = factory, factory(self._problem)

    def _flat_parameters(self) -> FlatParameters:
        params = [p for group in self.param_groups for p in group["params"]]
        names = [name for group in self.param_groups for name in group.get("param_names", ())]
        if self._stochastic and any(p.requires_grad and is_distributed(p) for p in params):
            return ShardedParameters(params, names)
        return FlatParameters(params, precise=not self._stochastic, names=names)

    def _trainable_positions(self) -> list[int]:
        params = (p for group in self.param_groups for p in group["params"])
        return [at for at, param in enumerate(params) if param.requires_grad]

    def _is_current(self) -> bool:
        params = (p for group in self.param_groups for p in group["params"])
        return self._problem.parameters.describes(params)

    def _follow_parameters(self) -> None:
        """Parameters may have been frozen, unfrozen, converted or moved since the last call."""
        if self._is_current():
            return
        params = [p for group in self.param_groups for p in group["params"]]
        # Lightning, for one, moves the model to the CPU after training.
        moved = (
            self._packed() if self._problem.parameters.describes(params, anywhere=True) else None
        )
        self._restart()
        if moved is not None:
            self._unpack(moved)

    def _restart(self, added: Sequence[Restriction] = ()) -> None:
        """Start afresh, but for the multipliers."""
        problem = self._problem.over(self._flat_parameters(), added)
        method = self._factory(problem)
        method.adopt(self._method.multipliers)
        self._problem, self._method = problem, method
