"""Turns what a user gives into a window, with errors that name the remedy."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from numbers import Real
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchsparse.assimilation.adapters import (
    Augmented,
    Copying,
    Padded,
    attribute,
    in_double,
    on_many,
)
from torchsparse.assimilation.window import Window, is_dense
from torchsparse.core.checks import as_constant, check_broadcast
from torchsparse.core.covariance import Covariance, Diagonal
from torchsparse.core.numerics.batch import cast, standard_normal
from torchsparse.core.runtime.devices import HOST, has_float64, moved
from torchsparse.dynamics.levels import as_module, input_shape_of

if TYPE_CHECKING:
    from torchsparse.assimilation.fourdvar import FourDVar

# States of each item on which a module's forms are compared, and their spread as a share of their
# level: enough to tell them apart, and too little to leave the module's domain.
_PROBES, _PROBE_SPREAD = 2, 0.1
# Data whose mean is so many times their spread leave single precision too few digits.
_FAR_FROM_ZERO = 30.0


def as_modules(name: str, value: Any) -> nn.Module:
    """One module, or a ``ModuleList`` in which None stands for the identity."""
    if not isinstance(value, list | tuple | nn.ModuleList):
        return nn.Identity() if value is None and name == "observe" else as_module(name, value)
    wrapped: dict[int, nn.Module] = {id(None): nn.Identity()} if name == "observe" else {}
    for index, item in enumerate(value):
        if id(item) not in wrapped:
            wrapped[id(item)] = as_module(f"{name}[{index}]", item)
    return nn.ModuleList(wrapped[id(item)] for item in value)


def as_error(name: str, value: Any, allow_zero: bool = False) -> Covariance | Tensor | None:
    """A covariance, positive standard deviations, or None for zero."""
    if isinstance(value, Covariance) or (value is None and allow_zero):
        return value
    std = as_constant(name, value)
    if allow_zero and not std.any():
        return None
    if std.is_complex() or (std <= 0).any():
        remedy = ", or zero throughout; give a small one in place of zero" * allow_zero
        raise ValueError(f"{name} must be a covariance or positive standard deviations{remedy}")
    return std


def _covariance(name: str, error: Covariance | Tensor | None, like: Tensor, axes: int) -> Any:
    """The covariance of tensors such as ``like``, whose last ``axes`` belong to one time."""
    if isinstance(error, Tensor):
        check_broadcast(name, error, "what it describes", like)
        return Diagonal(cast(error, like).square())
    if error is not None and not isinstance(error, Diagonal):
        size = like.shape[-axes:].numel()
        if torch.Size(error.shape).numel() > size:
            raise ValueError(
                f"{name} is a covariance of shape {error.shape}, and one time has {size} values; "
                "errors at different times are independent"
            )
    return error


def _listed(name: str, modules: nn.Module, count: int, what: str) -> list[nn.Module]:
    if not isinstance(modules, nn.ModuleList):
        return [modules] * count
    if len(modules) != count:
        raise ValueError(f"{name} lists {len(modules)} modules, and y has {count} {what}")
    return list(modules)


def _each_once(modules: Sequence[nn.Module], adapt: Callable[[nn.Module], Any]) -> list[Any]:
    adapted = {key: adapt(module) for key, module in {id(m): m for m in modules}.items()}
    return [adapted[id(module)] for module in modules]


def _state_shape(
    method: "FourDVar", y: Tensor, steps: list[nn.Module], observers: list[nn.Module]
) -> tuple[int, ...]:
    if method.shape is not None:
        return method.shape
    if any(type(observer) is nn.Identity for observer in observers):
        shape, known = tuple(y.shape[2:]), input_shape_of(steps[:1])
        if known is None or tuple(known) == shape:
            return shape
        if len(set(observers)) == 1:
            raise ValueError(
                f"y must have shape (batch, times, {', '.join(map(str, known))}), found "
                f"{tuple(y.shape)}; add the batch axis with y[None], or give observe"
            )
    if method.background is not None and method.background.ndim > 1:
        return tuple(method.background.shape[1:])
    known = input_shape_of(steps[:1]) or input_shape_of(observers[:1])
    if known is None:
        raise ValueError("the modules do not tell the shape of a state; give shape or a background")
    return tuple(known)


def _parameters(
    wanted: Mapping[str, float | None], modules: list[nn.Module], y: Tensor
) -> tuple[dict[str, torch.Size], Tensor, Tensor]:
    """The unknown parameters' shapes, values and prior variances."""
    names, values, variances = {}, [y.new_zeros(0)], [y.new_zeros(0)]
    for name, std in wanted.items():
        value = next((v for m in modules if (v := attribute(m, name)) is not None), None)
        if not isinstance(value, Tensor | Real):
            raise ValueError(
                f"parameters names {name!r}, which is no tensor or number of the step or observer"
            )
        tensor = cast(as_constant(name, value), y)
        names[name] = tensor.shape
        values.append(tensor.flatten())
        variances.append(torch.full_like(values[-1], torch.nan if std is None else std**2))
    return names, torch.cat(values).expand(len(y), -1), torch.cat(variances)


def _shielded(module: nn.Module, probe: Tensor) -> tuple[nn.Module, Tensor]:
    """The module, given copies if it writes to its input, and its output."""
    given = probe.clone()
    try:
        output = module(given)
    except (RuntimeError, IndexError) as error:
        raise ValueError(
            f"{type(module).__name__} fails on states of shape {tuple(probe.shape)} ({error}); "
            "check the axes of y, or give the shape of a state"
        ) from error
    if not isinstance(output, Tensor):
        raise TypeError(f"a step or observer returned {type(output).__name__}, not a tensor")
    return (module if given.equal(probe) else Copying(module)), output


def _checked_step(module: nn.Module, probe: Tensor) -> nn.Module:
    module, output = _shielded(module, probe)
    if output.shape != probe.shape:
        raise ValueError(
            f"a step must keep the shape of the states, {tuple(probe.shape)}, and returns "
            f"{tuple(output.shape)}"
        )
    return module


def _checked_observers(modules: list[nn.Module], probe: Tensor, y: Tensor) -> list[nn.Module]:
    shape = tuple(y.shape[2:])

    def fitted(module: nn.Module) -> tuple[nn.Module, int]:
        module, output = _shielded(module, probe)
        if output.shape[1:] == shape:
            return module, output[0].numel()
        return Padded(module, shape), output[0].numel()

    found = _each_once(modules, fitted)
    for time, (module, size) in enumerate(found):
        if isinstance(module, Padded) and not (
            size <= y[0, 0].numel() and y[:, time].flatten(1)[:, size:].isnan().all()
        ):
            raise ValueError(
                f"the observer at time {time} gives {size} values and y has shape {shape} there; "
                "they must match, or y must be NaN beyond them"
            )
    return [module for module, _ in found]


def _probes(y: Tensor, shape: tuple[int, ...], background: Tensor | None) -> Tensor:
    """``(batch, k, *shape)`` distinct states, of the size of the background or the first data."""
    seen = y.flatten(2).isfinite().any(2).any(0).to(torch.uint8).argmax()
    level = y[:, seen].nanmean().nan_to_num() if background is None else background[:, None]
    noise = standard_normal(y.new_empty(len(y), _PROBES, *shape), torch.Generator().manual_seed(0))
    return level + _PROBE_SPREAD * noise * level.abs().mean().where(level.any(), 1.0)


def _is_far_from_zero(y: Tensor) -> bool:
    values = y.detach().flatten(1)
    mean = values.nanmean(1, keepdim=True)
    return bool((mean.abs() > _FAR_FROM_ZERO * (values - mean).abs().nanmean(1, True)).any())


def make_window(method: "FourDVar", y: Tensor, promote: bool, span: int | None = None) -> Window:
    """The window of the checked data ``y``.

    With ``promote`` small states go to double precision, since their normal equations square the
    ratio of noise to model error, and so do large ones with data far from zero, as in kelvin. If
    the device has none they go to the CPU, with a model that can follow. ``span`` is the most times
    that are solved together.
    """
    method = method if y.is_cpu else moved(method, y.device)
    times = y.shape[1]
    steps = _listed("step", method.step, times - 1, "intervals")
    observers = _listed("observe", method.observe, times, "times")
    shape = _state_shape(method, y, steps, observers)
    dense = is_dense(span or times, torch.Size(shape).numel())
    promote = promote and (dense or _is_far_from_zero(y))
    if promote and not has_float64(y.device):
        with suppress(RuntimeError, TypeError, ValueError):  # it has captured a device's tensors
            return make_window(moved(method, HOST), y.cpu(), promote, span)
    background = None
    if method.background is not None:
        like = y.new_empty(len(y), *shape)
        check_broadcast("background", method.background, "the first state", like)
        background = cast(method.background, y).expand(like.shape)

    names, values, variances = _parameters(method.unknowns, [*steps, *observers], y)
    with torch.no_grad():
        probes = _probes(y, shape, background)
        if names:
            steps = _each_once(steps, lambda m: Augmented(m, shape, names, carry=True))
            observers = _each_once(observers, lambda m: Augmented(m, shape, names, carry=False))
            probes = torch.cat([probes.flatten(2), values[:, None].expand(-1, _PROBES, -1)], 2)
        if y.dtype == torch.float64 or (promote and has_float64(y.device)):
            doubled = _each_once([*steps, *observers], lambda m: in_double(m, probes[:, 0]))
            if None not in doubled:
                steps, observers, probes = doubled[:-times], doubled[-times:], probes.double()
        steps = _each_once(steps, lambda m: _checked_step(m, probes[:, 0]))
        observers = _checked_observers(observers, probes[:, 0], y)
        if dense:
            steps = _each_once(steps, lambda m: on_many(m, probes))
            observers = _each_once(observers, lambda m: on_many(m, probes))

    y = y.to(probes.dtype)
    errors, axes = y.new_empty(()).expand(len(y), times - 1, *shape), len(shape)
    first = y.new_empty(()).expand(len(y), *shape)
    return Window(
        y=y,
        steps=steps,
        observers=observers,
        state_shape=shape,
        noise=_covariance("noise", method.noise, y, y.ndim - 2),
        model_error=_covariance("model_error", method.model_error, errors, axes),
        background=None if background is None else background.to(y),
        background_error=_covariance("background_error", method.background_error, first, axes),
        parameters=values.to(y),
        parameter_variance=variances.to(y),
        dense=dense,
        names=names,
    )
