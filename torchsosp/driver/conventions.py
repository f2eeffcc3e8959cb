"""What `torch.optim` expects of an optimizer: parameter groups, hooks and checkpoints."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import wraps
from typing import Any, ClassVar, TypeVar, cast

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from torchsosp import _private
from torchsosp._state import rollback_on_error
from torchsosp.autodiff.closures.interception import refuse_zero_redundancy
from torchsosp.autodiff.distributed import processes
from torchsosp.autodiff.distributed.sharded_parameters import ShardedParameters
from torchsosp.autodiff.parameters import FlatParameters, is_trainable
from torchsosp.autodiff.problem import Problem
from torchsosp.checkpoints import checkpoint, distributed_checkpoint
from torchsosp.constraints.restrictions import Restriction
from torchsosp.driver import group_options
from torchsosp.driver.admission import EVERYTHING, Constraints, admitted
from torchsosp.linalg.shards import is_distributed
from torchsosp.method import Method, MethodFactory

Function = TypeVar("Function", bound=Callable[..., Any])


def unwrapped(method: Function) -> Function:
    """Runs on the optimizer itself, among its own ranks, and outside `torch.compile`.

    Lightning's wrapper inherits the methods and reads the attributes, but would keep its writes.
    """

    @wraps(method)
    def call(self: ConventionalOptimizer, *args: Any, **kwargs: Any) -> Any:
        itself: Any = self._itself()
        with processes.within(itself._process_group):
            return method(itself, *args, **kwargs)

    return cast(Function, _private.outside_compile(call))


class ConventionalOptimizer(Optimizer):
    """Keeps a `Problem` and a `Method` in line with the parameter groups."""

    _stochastic: ClassVar[bool] = False
    _strictly_feasible: ClassVar[bool] = False
    _handles: ClassVar[frozenset[str]] = EVERYTHING
    _optimizer_stepping = False
    _optimizer_rebuilding = False  # from a pickle, whose parameters must stay as they are
    _owns_options: ClassVar[bool] = True  # those in the groups
    _process_group: Any = None
    _method: Method

    def __init__(
        self,
        params: ParamsT,
        constraints: Constraints,
        factory: MethodFactory,
        defaults: dict[str, Any],
        tol: float | None,
        seed: int,
        process_group: Any = None,
    ) -> None:
        refuse_zero_redundancy()
        self._process_group = processes.checked_group(process_group)
        self._itself = weakref.ref(self)
        self._from_groups: list[Restriction] = []
        super().__init__(params, defaults)
        listed = self._for_steps(admitted(constraints, self, self._handles) + self._from_groups)
        self._tol, self._steps = tol, 0
        self._stats: Mapping[str, float] = {}
        self._problem = Problem(self._flat_parameters(), listed, seed, self._strictly_feasible)
        self._use(factory)
        if self._problem.region and not self._optimizer_rebuilding:
            self._problem.enter(self._problem.parameters.read())

    @unwrapped
    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """The key "constraints" may list sets and constraints that come with the new tensors.

        The multipliers are kept, and on minibatches so is the state of the other tensors.
        """
        if self._owns_options:
            group_options.check({k: param_group[k] for k in self.defaults if k in param_group})
            if "weight_decay" not in self.defaults and param_group.get("weight_decay"):
                raise ValueError(f"{type(self).__name__} has no weight_decay: add it to the loss.")
            if param_group.get("maximize"):
                raise ValueError(f"{type(self).__name__} has no maximize: negate the objective.")
        given = param_group.get("constraints", ())
        if "constraints" in param_group:
            param_group = {key: item for key, item in param_group.items() if key != "constraints"}
        self._add_group(param_group)
        try:
            added = admitted(given, self, self._handles)
            if not hasattr(self, "_problem"):  # the constructor adds its groups this way too
                self._from_groups += added
            elif added or not self._is_current():
                self._restart(added)
        except BaseException:
            self.param_groups.pop()
            raise

    @property
    def state(self) -> Any:
        return distributed_checkpoint.state_names(self, vars(self._itself())["state"])

    @state.setter
    def state(self, value: Any) -> None:
        vars(self)["state"] = value

    @unwrapped
    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain containers only, so it loads under `weights_only=True`."""

        def add(_: Optimizer, state_dict: dict[str, Any]) -> None:
            self._follow_parameters()
            self._saved_by_torch(state_dict)
            parameters, state = self._problem.parameters, state_dict["state"]
            if distributed_checkpoint.is_calling() or parameters.sharded:
                # An older folder has no keys for the later options, and would not load.
                older = self._owns_options and not distributed_checkpoint.is_flattening()
                groups = state_dict["param_groups"] if older else []
                record = {**self._packed(), "groups": list(map(group_options.pop_later, groups))}
                entries = distributed_checkpoint.split(record, parameters, self._method)
                for at, entry in zip(record["trainable"], entries, strict=False):
                    state[at] = {**state.get(at, {}), **entry}
            else:
                state[checkpoint.KEY] = self._packed()

        # As the innermost hook, it lets the user's hooks act before and after all of the work.
        with self.register_state_dict_post_hook(add, prepend=True):
            return super().state_dict()

    @unwrapped
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Loads all of the checkpoint, or raises and loads none of it."""

        def take(_: Optimizer, given: dict[str, Any]) -> dict[str, Any]:
            state = distributed_checkpoint.joined(given.get("state"), self._problem.parameters)
            saved = checkpoint.take(state, type(self).__name__)
            groups = given.get("param_groups")
            if "groups" in saved and self._owns_options:  # older formats, and sharded checkpoints
                groups = group_options.completed(groups, saved["groups"] or self.param_groups)
            checkpoint.check_groups(groups, self.param_groups, options)
            self._train_as_saved(saved["trainable"])
            with rollback_on_error(self._problem, self._method):
                self._unpack(saved)
                checkpoint.unpack_bounds(saved, self._problem)
                return self._loaded_by_torch({**given, "param_groups": groups}, saved)

        self._follow_parameters()
        options = list(self.defaults) if self._owns_options else []
        before = self.param_groups, self._steps, self._stats, self._tol, self._problem, self._method
        bounds = [(one, one._stored_limits) for one in self._problem.layout.constraints]
        try:
            with (
                rollback_on_error(self._problem, self._method),
                self.register_load_state_dict_pre_hook(take),
            ):
                super().load_state_dict(state_dict)
        except BaseException:
            self.param_groups, self._steps, self._stats, self._tol = before[:4]
            self._problem, self._method = before[4:]
            for constraint, limits in bounds:
                constraint._stored_limits = limits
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
                return self._allocate_state()
            self._optimizer_stepping = True
            try:
                return hooked(self, *args, **kwargs)
            finally:
                self._optimizer_stepping = False

        return cast(Callable[..., Any], _private.outside_compile(step))

    def _packed(self) -> dict[str, Any]:
        record = {
            "optimizer": type(self).__name__,
            "steps": self._steps,
            "stats": dict(self._stats),
            "trainable": self._trainable_positions(),
        }
        return checkpoint.pack(self._problem, self._method, {**record, "tol": self._tol})

    def _unpack(self, saved: dict[str, Any], afresh: bool = False) -> None:
        unpack = checkpoint.unpack_multipliers if afresh else checkpoint.unpack
        unpack(saved, self._problem, self._method)
        self._steps, self._stats, self._tol = saved["steps"], dict(saved["stats"]), saved["tol"]

    def _use(self, factory: MethodFactory) -> None:
        self._factory, self._method = factory, factory(self._problem)

    def _all_parameters(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    def _flat_parameters(self) -> FlatParameters:
        params = self._all_parameters()
        names = [name for group in self.param_groups for name in group.get("param_names", ())]
        if self._stochastic and any(p.requires_grad and is_distributed(p) for p in params):
            return ShardedParameters(params, names)
        if self._awaits_lazy_module():
            params, names = [torch.zeros(1, device=params[0].device, requires_grad=True)], []
        return FlatParameters(params, precise=not self._stochastic, names=names)

    def _awaits_lazy_module(self) -> bool:
        """Then a stand-in takes the parameters' place."""
        params = self._all_parameters()
        return not any(map(is_trainable, params)) and any(map(is_lazy, params))

    def _is_current(self) -> bool:
        described = self._problem.parameters.describes(self._all_parameters())
        return described or self._awaits_lazy_module()

    def _follow_parameters(self) -> None:
        """Parameters may have been frozen, unfrozen, converted or moved since the last call."""
        if self._is_current():
            return
        # Lightning, for one, moves the model to the CPU after training.
        same = self._problem.parameters.describes(self._all_parameters(), anywhere=True)
        moved = self._packed() if same else None
        self._restart()
        if moved is not None:
            self._unpack(moved)

    def _train_as_saved(self, positions: list[int] | None) -> None:
        """Other tensors may be frozen by now. The next step finds out, as it did in that run."""
        params = self._all_parameters()
        if any(is_lazy(params[at]) for at in positions or ()):
            raise ValueError("A lazy module has no weights yet: load the model's first.")
        if positions and positions != self._trainable_positions():
            with training_only([params[at] for at in positions], params):
                self._restart()

    def _trainable_positions(self) -> list[int]:
        own = set(map(id, self._problem.parameters.tensors))
        return [at for at, param in enumerate(self._all_parameters()) if id(param) in own]

    def _restart(self, added: Sequence[Restriction] = ()) -> None:
        """Keep the multipliers, and what the method can of each tensor that trains on."""
        before, parameters = self._problem.parameters, self._flat_parameters()
        problem = self._problem.over(parameters, self._for_steps(added))
        method, sources = self._factory(problem), parameters.positions_in(before)
        if sources is not None:
            method.inherit(self._method, sources)
        else:
            method.adopt(self._method.multipliers)
        self._problem, self._method = problem, method

    # `Constrained` leaves the following to its inner optimizer, or does them in its own way.

    def _for_steps(self, added: Sequence[Restriction]) -> list[Restriction]:
        return list(added)

    def _add_group(self, group: dict[str, Any]) -> None:
        super().add_param_group(group)

    def _allocate_state(self) -> None:
        """`torch.distributed.checkpoint` asks for this with a step at lr = 0."""

    def _saved_by_torch(self, state_dict: dict[str, Any]) -> None:
        """Complete what torch has saved."""

    def _loaded_by_torch(self, given: dict[str, Any], saved: dict[str, Any]) -> dict[str, Any]:
        """What is left for torch to load."""
        return {**given, "state": {}}


@contextmanager
def training_only(chosen: Sequence[Tensor], among: Sequence[Tensor]) -> Iterator[None]:
    own = set(map(id, chosen))
    switched = [p for p in among if not is_lazy(p) and p.requires_grad != (id(p) in own)]
    for param in switched:
        param.requires_grad_(not param.requires_grad)
    try:
        yield
    finally:
        for param in switched:
            param.requires_grad_(not param.requires_grad)
