"""Every use of a private interface of torch. Each has a test that fails if torch changes it."""

from torch import nn
from torch.nn.modules import module as _registry


def has_hooks(module: nn.Module) -> bool:
    """Whether calling the module runs anything besides ``forward``."""
    return bool(
        module._forward_hooks
        or module._forward_pre_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
        or _registry._global_forward_hooks
        or _registry._global_forward_pre_hooks
    )
