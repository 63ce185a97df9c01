"""Turns what a user gives into a window, with errors that name the remedy."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsparse.assimilation import adapters
from torchsparse.assimilation.errors import as_covariance, scaled
from torchsparse.assimilation.parameters import Part, Unknowns, find_unknowns, rough_noise
from torchsparse.assimilation.timewise import Timewise
from torchsparse.assimilation.window import SWEPT, Window, is_dense
from torchsparse.core.checks import check_broadcast
from torchsparse.core.covariance import Diagonal
from torchsparse.core.derivatives.shortcuts import is_plain
from torchsparse.core.numerics.batch import cast, standard_normal
from torchsparse.core.runtime.devices import HOST, has_float64, moved
from torchsparse.dynamics import ODEFlow
from torchsparse.dynamics.levels import as_module, input_shape_of
from torchsparse.penalties import L0
from torchsparse.solvers.precision import promoted

if TYPE_CHECKING:
    from torchsparse.assimilation.fourdvar import FourDVar

# States of each item on which a module's forms are compared, and their spread as a share of their
# level: enough to tell them apart, and too little to leave the module's domain.
_PROBES, _PROBE_SPREAD = 2, 0.1
# Data whose mean is so many times their spread leave single precision too few digits.
_FAR_FROM_ZERO = 30.0


class Known(NamedTuple):
    """What a call gives beside the data, each ``(batch, ...)`` or None."""

    inputs: Tensor | None = None
    covariates: Tensor | None = None
    times: Tensor | None = None


def as_modules(name: str, value: Any) -> nn.Module:
    """One module, or a ``ModuleList`` in which None stands for the identity."""
    if not isinstance(value, list | tuple | nn.ModuleList):
        return nn.Identity() if value is None and name == "observe" else as_module(name, value)
    wrapped: dict[int, nn.Module] = {id(None): nn.Identity()} if name == "observe" else {}
    for index, item in enumerate(value):
        if id(item) not in wrapped:
            wrapped[id(item)] = as_module(f"{name}[{index}]", item)
    return nn.ModuleList(wrapped[id(item)] for item in value)


def _listed(
    name: str, modules: nn.Module, count: int, what: str, given: Tensor | None, y: Tensor
) -> Timewise:
    if isinstance(modules, nn.ModuleList) and len(modules) != count:
        raise ValueError(f"{name} lists {len(modules)} modules, and y has {count} {what}")
    listed = list(modules) if isinstance(modules, nn.ModuleList) else [modules]
    arguments = () if given is None else (_like(given, y),)
    return Timewise(listed if count else [], count, arguments).map(adapters.in_evaluation)


def _like(value: Tensor, like: Tensor) -> Tensor:
    return cast(value, like) if value.is_floating_point() else value.to(like.device)


def _state_shape(
    method: "FourDVar", y: Tensor, steps: Sequence[nn.Module], observers: Sequence[nn.Module]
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


def _samples(maps: Timewise, probes: Tensor) -> list[Tensor]:
    """``(batch, k, ...)`` frames, and the arguments of the first and the last time."""
    return [probes, *(value[:, [0, -1]] for value in maps.arguments if maps.count)]


@torch.no_grad()
def _shielded(module: nn.Module, samples: list[Tensor]) -> tuple[nn.Module, Tensor]:
    """The module, given copies if it writes to its input, and its output."""
    probe, *arguments = (value[:, 0] for value in samples)
    given = probe.clone()
    try:
        output = module(given, *arguments)
    except (RuntimeError, IndexError, TypeError) as error:
        raise ValueError(
            f"{type(module).__name__} fails on states of shape {tuple(probe.shape)} ({error}); "
            "check the axes of y, the shape of a state, and any inputs or covariates"
        ) from error
    if not isinstance(output, Tensor):
        raise TypeError(f"a step or observer returned {type(output).__name__}, not a tensor")
    return (module if given.equal(probe) else adapters.Copying(module)), output


def _checked_step(module: nn.Module, samples: list[Tensor], shape: tuple[int, ...]) -> nn.Module:
    module, output = _shielded(module, samples)
    if output.shape != (wanted := (len(samples[0]), *shape)):
        raise ValueError(
            f"a step must keep the shape of the states, {wanted}, and returns {tuple(output.shape)}"
        )
    return module


def _checked_observers(maps: Timewise, samples: list[Tensor], y: Tensor) -> Timewise:
    shape = tuple(y.shape[2:])
    sizes: dict[nn.Module, int] = {}

    def fitted(module: nn.Module) -> nn.Module:
        module, output = _shielded(module, samples)
        if output.shape[1:] != shape:
            module = adapters.Padded(module, shape)
            sizes[module] = output[0].numel()
        return module

    maps = maps.map(fitted)
    for time, module in enumerate(maps.modules):
        own = y.flatten(2) if len(maps.modules) == 1 else y[:, time].flatten(1)
        size = sizes.get(module, own.shape[-1])
        if size > own.shape[-1] or not own[..., size:].isnan().all():
            raise ValueError(
                f"the observer at time {time} gives {size} values and y has shape {shape} there; "
                "they must match, or y must be NaN beyond them"
            )
    return maps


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


@torch.no_grad()
def _in_double(maps: Timewise, probes: Tensor) -> Timewise:
    """With None for each module that has no double precision."""
    samples = [_like(v[:, 0], probes.double()) for v in _samples(maps, probes)]
    with suppress(IndexError):  # the check of the shapes explains it
        return maps.map(lambda module: promoted(module, *(v.clone() for v in samples)))
    return maps


def _prepared(
    steps: Timewise,
    observers: Timewise,
    probes: Tensor,
    y: Tensor,
    shape: tuple[int, ...],
    double: bool,
    dense: bool,
) -> tuple[Timewise, Timewise, Tensor]:
    """The modules in the forms that a solve calls, and frames in the precision that they take."""
    if double:
        doubled = [_in_double(maps, probes) for maps in (steps, observers)]
        if not any(module is None for maps in doubled for module in maps.modules):
            probes = probes.double()
            steps, observers = (
                replace(m, arguments=tuple(_like(v, probes) for v in m.arguments)) for m in doubled
            )
    for_steps, for_observers = _samples(steps, probes), _samples(observers, probes)
    steps = steps.map(lambda module: _checked_step(module, for_steps, shape))
    observers = _checked_observers(observers, for_observers, y)
    if dense:
        steps = steps.map(lambda module: adapters.on_many(module, for_steps))
        observers = observers.map(lambda module: adapters.on_many(module, for_observers))
    return steps, observers, probes


def _on_host(module: nn.Module, like: Tensor) -> nn.Module:
    if isinstance(module, adapters.Repeated):
        return adapters.Repeated(
            adapters.Converted(module.module, like), module.batch, module.vectorised
        )
    return module if is_plain(module, nn.Identity) else adapters.Converted(module, like)


def _per_variable(name: str, value: Any, like: Tensor) -> Tensor:
    value = torch.as_tensor(
        value, dtype=None if isinstance(value, Tensor) else torch.float64, device="cpu"
    )
    check_broadcast(name, value, "a state", like)
    return cast(value, like).expand_as(like).flatten()


def _needs_sweeps(method: "FourDVar", unknowns: Unknowns) -> list[str]:
    """What was asked for that the smoother alone can do."""
    asked = [f"estimate {name}" for name, part in unknowns.parts.items() if part.role != "model"]
    asked += [f"select in {k}" for k, p in unknowns.parts.items() if isinstance(p.penalty, L0)]
    asked += ["find outliers"] * method.outliers
    return asked + ["bound an exact model's states"] * (
        method.bounds is not None and method.model_error is None
    )


def make_window(
    method: "FourDVar",
    y: Tensor,
    promote: bool,
    span: int | None = None,
    known: Known = Known(),  # noqa: B008
) -> Window:
    """The window of the checked data ``y``.

    With ``promote`` small states go to double precision on the host, while their model stays where
    it is if it has that precision there. So do large ones with data far from zero, as in kelvin.
    ``span`` is the most times that are solved together.
    """
    method = method if y.is_cpu else moved(method, y.device)
    times = y.shape[1]
    steps = _listed("step", method.step, times - 1, "intervals", known.inputs, y)
    observers = _listed("observe", method.observe, times, "times", known.covariates, y)
    shape = _state_shape(method, y, steps.modules, observers.modules)
    observes_states = all(is_plain(module, nn.Identity) for module in observers.modules)
    errors = {"noise": (method.noise, y.ndim - 2), "model_error": (method.model_error, len(shape))}
    modules, wanted = [*steps.modules, *observers.modules], dict(method.unknowns)
    if method.noise is None and all(adapters.attribute(m, "noise") is None for m in modules):
        wanted.pop("noise", None)
    unknowns = find_unknowns(wanted, modules, method.loss, errors, y)
    noise = method.noise
    if noise is None and method.loss is None:
        if "noise" in unknowns.parts:
            raise ValueError("a module's attribute is named noise; give the noise of the data too")
        noise = cast(rough_noise(y.detach().cpu()), y)[:, None]
        unknowns = Unknowns(unknowns.parts | {"noise": Part("error", noise[:, 0])})
    names = {name: part.start for name, part in unknowns.of_model.items()}
    size, count = torch.Size(shape).numel(), sum(v[0].numel() for v in names.values())
    dense, asked = is_dense(span or times, size, count), _needs_sweeps(method, unknowns)
    penalised = isinstance(method.jumps, nn.Module)
    joint = penalised or any(not isinstance(p.penalty, L0 | None) for p in unknowns.parts.values())
    suited = size <= SWEPT or bool(asked) or method.jumps is not False
    small = promote and dense and suited and not joint
    if promote and asked and not small:
        raise ValueError(
            f"FourDVar cannot {' or '.join(asked)} "
            + (
                "beside a penalty other than L0"
                if dense
                else f"for {size} variables and {count} parameters"
            )
            + "; give noise and model_error as numbers, and see 'Large states' in the manual"
        )
    promote = promote and (dense or _is_far_from_zero(y))
    if promote and not has_float64(y.device):
        with suppress(RuntimeError, TypeError, ValueError):  # it has captured a device's tensors
            return make_window(moved(method, HOST), y.cpu(), promote, span, known)
    first, background = y.new_empty(()).expand(len(y), *shape), None
    if method.background is not None:
        check_broadcast("background", method.background, "the first state", first)
        background = method.background.expand(first.shape)
    if known.times is not None and all(isinstance(module, ODEFlow) for module in steps.modules):
        clock = known.times[:, :-1], known.times.diff()
        clock = tuple(v.to(y.device) if has_float64(y.device) else cast(v, y) for v in clock)  # type: ignore[assignment]
        steps = replace(steps, arguments=(*clock, *steps.arguments)).map(adapters.Timed)

    with torch.no_grad():
        probes = _probes(y, shape, None if background is None else cast(background, y))
        if names:
            steps, observers = (
                maps.map(lambda m: adapters.Parametrised(m, shape, names))
                for maps in (steps, observers)
            )
            values = unknowns.start(y)[:, None, :count].expand(-1, _PROBES, -1)
            probes = torch.cat([probes.flatten(2), values], 2)
    double = y.dtype == torch.float64 or (promote and has_float64(y.device))
    steps, observers, probes = _prepared(steps, observers, probes, y, shape, double, dense)
    like = torch.empty((), dtype=torch.float64, device=HOST) if small else probes
    if (like.dtype, like.device) != (probes.dtype, probes.device):
        steps, observers = (maps.map(lambda m: _on_host(m, probes)) for maps in (steps, observers))

    y, first = cast(y, like), like.new_empty(()).expand(first.shape)
    later = like.new_empty(()).expand(len(y), times - 1, *shape)
    model_error = as_covariance("model_error", method.model_error, later, len(shape))
    if not (
        known.times is None or model_error is None or isinstance(method.model_error, nn.ModuleList)
    ):
        spans = cast(known.times.diff().sqrt(), like)
        model_error = scaled(model_error, spans.view(*spans.shape, *[1] * len(shape)))
    noise = as_covariance("noise", y.new_ones(()) if noise is None else noise, y, y.ndim - 2)
    if not isinstance(noise, Diagonal) and (method.outliers or method.loss is not None):
        raise ValueError(
            "outliers and loss need independent readings; give noise as standard deviations"
        )
    bounds = None
    if method.bounds is not None:
        sides = zip(method.bounds, (-torch.inf, torch.inf), strict=True)
        lower, upper = (
            _per_variable("bounds", far if v is None else v, first[0]) for v, far in sides
        )
        if (lower > upper).any():
            raise ValueError("bounds must be (lower, upper), with lower at most upper")
        bounds = lower, upper
    jumps = _per_variable("jumps", True if penalised else method.jumps, first[0]) > 0
    if method.loss is not None and y.isfinite().any():
        method.loss.check(y.nan_to_num(float(y.detach()[y.isfinite()][0])))
    return Window(
        y=y,
        steps=steps,
        observers=observers,
        state_shape=shape,
        noise=noise,
        model_error=model_error,
        background=None if background is None else cast(background, like),
        background_error=as_covariance(
            "background_error", method.background_error, first, len(shape)
        ),
        parameters=unknowns.start(y)[:, :count],
        unknowns=unknowns,
        loss=moved(method.loss, y.device),
        bounds=bounds,
        jumps=jumps if times > 1 and jumps.any() else None,
        outliers=method.outliers,
        observes_states=observes_states,
        dense=dense,
        small=small,
        eps=torch.finfo(probes.dtype).eps,
    )
