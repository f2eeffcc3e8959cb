"""What the installed release of torch offers."""

import pytest
import torch

HAS_TORCHSCRIPT = hasattr(torch.jit, "script")
SHOWS_HOOKS = hasattr(torch._C._autograd.SavedTensor, "unpack_hook")
needs_visible_hooks = pytest.mark.skipif(
    not SHOWS_HOOKS, reason="this torch does not show the hooks of saved tensors"
)
