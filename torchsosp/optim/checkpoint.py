"""The checkpoint format, and the checks that a checkpoint belongs to an optimizer."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from torchsosp.autodiff.problem import Problem
from torchsosp.optim.method import Method

KEY = "torchsosp"
FORMAT_VERSION = 1

_REMEDY = "Build the optimizer as the one that saved it was built."


def pack(problem: Problem, method: Method, record: dict[str, Any]) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        **record,
        **_identity(problem, method),
        "dtype": str(problem.parameters.dtype),
        "problem": problem.state_dict(),
        "method": method.state_dict(),
    }


def check_groups(state_dict: dict[str, Any], groups: list[dict[str, Any]]) -> None:
    saved = [len(group["params"]) for group in state_dict["param_groups"]]
    own = [len(group["params"]) for group in groups]
    if saved != own:
        raise ValueError(
            f"The checkpoint is for other parameters: its groups hold {saved} tensors, and this "
            f"optimizer's hold {own}. {_REMEDY}"
        )


def take(state: dict[Any, Any], optimizer: str) -> dict[str, Any]:
    """The package's part of a `torch.optim` state, if this version and class can load it."""
    if KEY not in state:
        raise ValueError(
            f"This checkpoint was not saved by {optimizer}. Load only the model's weights from it."
        )
    saved: dict[str, Any] = state[KEY]
    if saved["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"The checkpoint has format version {saved['format_version']}, newer than the "
            f"{FORMAT_VERSION} that this torchsosp reads. Upgrade torchsosp."
        )
    if saved["optimizer"] != optimizer:
        raise ValueError(
            f"The checkpoint was saved by {saved['optimizer']}, not by {optimizer}. {_REMEDY}"
        )
    return saved


def unpack(saved: dict[str, Any], problem: Problem, method: Method) -> None:
    for what, own in _identity(problem, method).items():
        if saved[what] != own:
            raise ValueError(
                f"The checkpoint does not match in its {what}: it has {saved[what]}, and this "
                f"optimizer has {own}. {_REMEDY}"
            )
    parameters = problem.parameters

    def convert(tensor: Tensor) -> Tensor:
        dtype = parameters.dtype if str(tensor.dtype) == saved["dtype"] else tensor.dtype
        return tensor.to(parameters.device, dtype, copy=True)

    known = {block.position: block.shape for block in problem.layout.blocks}
    problem.load_state_dict(saved["problem"], convert)
    for block in problem.layout.blocks:
        if known.get(block.position, block.shape) != block.shape:
            raise ValueError(
                f"Constraint {block.name!r} has shape {block.shape} in the checkpoint, and "
                f"{known[block.position]} here. {_REMEDY}"
            )
    method.load_state_dict(saved["method"], convert)


def _identity(problem: Problem, method: Method) -> dict[str, Any]:
    return {
        "algorithm": type(method).__name__,
        "parameter shapes": [list(p.shape) for p in problem.parameters.params],
        "constraints": [
            [c.kind, None if c.name == c._default_name else c.name, c.size]
            for c in problem.layout.constraints
        ],
    }
