"""Input checks whose messages name the argument, what was found and what to do."""

import cmath
import math
import operator
import os
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsparse.core.numerics.batch import cast
from torchsparse.core.runtime.notices import warn

_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)
_OPEN = (-math.inf, math.inf)
_ASSUMED_MEMORY = 16 * 2**30  # where the system does not tell
_USABLE_SHARE = 0.8  # the rest is for the inputs, the interpreter and the system

# Between these sizes torch would wake its threads, which costs more than the sum, and they would
# spin beside the serial work that follows.
_TORCH_GRAIN, _SERIAL_SUM = 2**15, 2**23


def has_finite_sum(value: Tensor) -> bool:
    """If so, every entry is finite: this settles the usual case in one pass."""
    value = value.detach() if value.requires_grad else value
    if _TORCH_GRAIN < value.numel() < _SERIAL_SUM and value.is_cpu and not value.is_complex():
        # Wrapped tensors, and half precisions, have no array.
        with suppress(RuntimeError, TypeError), np.errstate(all="ignore"):
            array = value.numpy()
            return cmath.isfinite(np.einsum(array, range(array.ndim), []))
    return cmath.isfinite((value.sum() if value.ndim else value).item())


def check_tensor(name: str, value: Any, *, allow_nan: bool = False) -> Tensor:
    """Return ``value`` if it is a finite tensor of single or double precision."""
    if not isinstance(value, Tensor):
        raise TypeError(
            f"{name} must be a torch.Tensor, found {type(value).__name__}; "
            f"use torch.as_tensor({name})"
        )
    if value.dtype not in _DTYPES:
        raise TypeError(
            f"{name} must be float32, float64 or complex, found {value.dtype}; use {name}.float()"
        )
    if not has_finite_sum(value):
        if value.isinf().any():
            remedy = "mark missing values with NaN" if allow_nan else "give finite values"
            raise ValueError(f"{name} contains Inf; {remedy}")
        if not allow_nan and value.isnan().any():
            raise ValueError(f"{name} contains NaN; give finite values")
    return value


def check_batched(name: str, value: Tensor, shape: Sequence[int] | None = None) -> None:
    """Require ``(batch, *shape)``, or with no ``shape`` a batch axis and at least one more."""
    found = tuple(value.shape)
    if value.ndim >= 2 and (shape is None or found[1:] == tuple(shape)):
        return
    wanted = "(batch, ...)" if shape is None else f"(batch, {', '.join(map(str, shape))})"
    unbatched = shape is None or found == tuple(shape)
    remedy = f"; add the batch axis with {name}[None]" if unbatched else ""
    raise ValueError(f"{name} must have shape {wanted}, found {found}{remedy}")


def check_broadcast(name: str, value: Tensor, target_name: str, target: Tensor) -> None:
    """Require that ``value`` broadcasts against ``target`` without enlarging it."""
    sizes = zip(reversed(value.shape), reversed(target.shape), strict=False)
    if value.ndim > target.ndim or any(own not in (1, other) for own, other in sizes):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, which does not broadcast against "
            f"{target_name}, {tuple(target.shape)}; one value per item has shape "
            f"{(len(target), *[1] * (target.ndim - 1))}"
        )


def check_constant(name: str, value: Tensor, target_name: str, target: Tensor) -> None:
    """``check_broadcast``, with a warning if ``value`` looks meant for the items and is not."""
    check_broadcast(name, value, target_name, target)
    if 1 < value.ndim < target.ndim and 1 < len(target) == len(value) == value.numel():
        padded = (1,) * (target.ndim - value.ndim) + tuple(value.shape)
        warn(
            f"{name} has shape {tuple(value.shape)}, so it varies along axis "
            f"{target.ndim - value.ndim} of {target_name}, {tuple(target.shape)}, and not with the "
            f"item. Give it the shape {(len(target), *[1] * (target.ndim - 1))} for one value per "
            f"item, or {padded} if this is meant.",
            stacklevel=2,
        )


def check_untrained(name: str, value: Any) -> None:
    """Refuse a tensor, alone or in lists, that expects a gradient and would become a constant."""
    for part in value if isinstance(value, list | tuple) else ():
        check_untrained(name, part)
    if isinstance(value, Tensor) and value.requires_grad and torch.is_grad_enabled():
        raise ValueError(f"{name} cannot be trained, and would get no gradient; use .detach()")


def check_number(name: str, value: Any, *, allow_zero: bool = False) -> float:
    """Return a finite positive number (or zero, if allowed) as a float."""
    if isinstance(value, Tensor) and value.numel() == 1:
        check_untrained(name, value)
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, found {value!r}")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not allow_zero):
        wanted = "zero or positive" if allow_zero else "positive"
        raise ValueError(f"{name} must be finite and {wanted}, found {value}")
    return number


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    """Return a whole number of at least ``minimum``."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be a whole number, found {value!r}")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, found {value}")
    return operator.index(value)


def check_shape(name: str, value: int | Sequence[int]) -> tuple[int, ...]:
    """Return a shape as a tuple of positive sizes; one number is a 1-D shape."""
    sizes = value if isinstance(value, Sequence) else (value,)
    if len(sizes) == 0:
        raise ValueError(f"{name} must have at least one axis, found ()")
    return tuple(check_count(f"each size in {name}", size) for size in sizes)


def as_constant(name: str, value: Any) -> Tensor:
    """A finite tensor from a tensor (kept as it is), an array, or numbers (in double precision)."""
    if not isinstance(value, Tensor):
        array = np.array(value)
        if array.dtype.kind not in "biufc":
            raise TypeError(f"{name} must hold numbers, found {type(value).__name__}")
        value = torch.from_numpy(array)
    if not (value.is_floating_point() or value.is_complex()):
        value = value.double()
    return check_tensor(name, value)


def as_data(name: str, value: Any) -> Tensor:
    """Measurements, where NaN marks a missing one, from a tensor or a NumPy array."""
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in "biufc":
            raise TypeError(f"{name} must hold numbers, found an array of {value.dtype}")
        dtype = value.dtype.newbyteorder("=") if value.dtype.kind in "fc" else np.float64
        value = torch.from_numpy(np.array(np.ma.filled(value.astype(dtype), np.nan), order="C"))
    return check_tensor(name, value, allow_nan=True)


def check_bounds(bounds: Any, like: Tensor | None = None) -> tuple[Tensor, Tensor] | None:
    """A pair of tensors, with an infinite one for None; at the precision of ``like``, if given."""
    if bounds is None:
        return None
    if not isinstance(bounds, Sequence) or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair (low, high), found {bounds!r}")
    low, high = (
        bound if isinstance(bound, Tensor) else torch.from_numpy(np.array(bound, np.float64))
        for bound in (end if b is None else b for b, end in zip(bounds, _OPEN, strict=True))
    )
    if like is not None:
        return cast(low, like), cast(high, like)
    a, b = (low, high) if low.device == high.device else (low.cpu(), high.cpu())
    if not ((a <= b) & (a < math.inf) & (b > -math.inf)).all():
        raise ValueError(f"bounds must satisfy low <= high without NaN, found {bounds!r}")
    return low, high


def check_per_item(name: str, value: Any, y: Tensor) -> Tensor:
    """A nonnegative number, or one for each item of ``y``, as a ``(batch,)`` tensor."""
    tensor = as_constant(name, value).to(y.device, y.dtype.to_real())
    if tensor.shape not in ((), (1,), (len(y),)) or (tensor < 0).any():
        raise ValueError(f"{name} must be one nonnegative number or {len(y)}, found {value}")
    return tensor.expand(len(y))


@cache
def host_memory(root: Path = Path("/")) -> int:
    """The bytes that this process may use: the machine's, or a container's or job's limit."""
    limits = [_ASSUMED_MEMORY]
    if hasattr(os, "sysconf"):
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    groups = [Path()]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                own = Path(name.lstrip("/"))
                groups += [own, *own.parents]
    # Versions 2 and 1 of Linux's control groups. A group's limit binds all those below it.
    for folder, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        for group in groups:
            with suppress(OSError, ValueError):  # no such file, or the word "max"
                limits.append(int((root / "sys/fs/cgroup" / folder / group / name).read_text()))
    return min(limits)


def check_memory(what: str, size: float, remedy: str, device: torch.device | None = None) -> None:
    """Refuse work of ``size`` bytes that the device (the host, by default) cannot hold."""
    if device is not None and device.type == "cuda":
        total = torch.cuda.get_device_properties(device).total_memory
    else:
        total = host_memory()
    if size > _USABLE_SHARE * total:
        raise ValueError(
            f"{what} needs about {size / 2**30:,.1f} GB, and the device has "
            f"{total / 2**30:,.1f} GB; {remedy}"
        )
