"""Reports as data that `json.dumps` takes."""

from __future__ import annotations

import math
from dataclasses import fields, is_dataclass
from typing import Any

from torch import Tensor


def plain(value: Any, without: tuple[str, ...] = ()) -> Any:
    """NaN and infinity, which JSON lacks, become None. Private fields are left out."""
    if is_dataclass(value):
        names = [f.name for f in fields(value) if not f.name.startswith("_")]
        return {name: plain(getattr(value, name)) for name in names if name not in without}
    if hasattr(value, "_asdict"):
        return plain(value._asdict())
    if isinstance(value, Tensor):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
