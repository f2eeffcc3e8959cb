"""`torch.distributed.checkpoint` wants state for each parameter, in shapes known before loading.

So it gets the whole record as bytes, beside the first trainable parameter.
"""

from __future__ import annotations

import io
from typing import Any

import torch

from torchsosp.autodiff.interception import called_from
from torchsosp.optim.checkpoint import KEY


def is_calling() -> bool:
    return called_from("torch.distributed.checkpoint.state_dict")


def by_parameter(record: dict[str, Any], trainable: list[int]) -> dict[int, dict[str, Any]]:
    file = io.BytesIO()
    torch.save(record, file)
    return {at: {KEY: file.getvalue() if at == trainable[0] else b""} for at in trainable}


def gathered(state: Any) -> Any:
    """The usual state, from either layout."""
    entries = state.values() if isinstance(state, dict) and KEY not in state else ()
    for entry in entries:
        if isinstance(entry, dict) and isinstance(entry.get(KEY), bytes) and entry[KEY]:
            return {KEY: torch.load(io.BytesIO(entry[KEY]), "cpu", weights_only=True)}
    return state
