"""Find the equations of a record."""

import math
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from sympy import Symbol
from torch import Tensor

from torchsparse.assimilation.analysis import Analysis
from torchsparse.assimilation.discovery.fitting import Found, find
from torchsparse.assimilation.discovery.grid import Grid
from torchsparse.assimilation.discovery.library import Library
from torchsparse.assimilation.discovery.record import Setting
from torchsparse.assimilation.discovery.result import Discovery, Gathered
from torchsparse.assimilation.discovery.terms import as_terms, monomials
from torchsparse.assimilation.labels import Labels, as_record, as_series, as_times, unlabelled
from torchsparse.assimilation.parameters import named
from torchsparse.core.checks import as_data, check_broadcast, check_count, check_memory
from torchsparse.core.errors import ConvergenceWarning
from torchsparse.core.numerics.batch import cast
from torchsparse.core.result import Status, warn_unconverged
from torchsparse.core.runtime.devices import HOST
from torchsparse.core.runtime.notices import warn
from torchsparse.core.trial import solving

# The bytes for each candidate and entry of the trajectory, and for each pair of candidates.
_PER_ENTRY, _PER_PAIR = 160, 120
# Fewer intervals cannot tell a variable's noise from its motion.
_FEWEST = 5


def discover(
    y: Any,
    times: Any,
    *,
    degree: int = 2,
    library: Iterable[Any] | None = None,
    order: int = 1,
    names: Sequence[Any] | None = None,
    noise: Any = None,
    inputs: Any = None,
    shared: bool = False,
) -> Discovery:
    """Find ``dx_j/dt = Σ_k c_jk θ_k(x, u, t)`` with few terms, from noisy readings of ``x``.

    The states, the coefficients, the noise and a white model error are fitted together, as in
    :class:`FourDVar`, so no derivative is estimated. A term is kept if it raises the likelihood by
    more than chance would among so many candidates. The work is in double precision on the host,
    and carries no gradient.

    Args:
        y: ``(batch, times, variables)``, or a table with a row for each time; NaN where missing.
        times: ``(times,)`` or ``(batch, times)``, at any spacing; dates count in days.
        degree: Of the polynomial library, in the states and the inputs.
        library: The terms ``θ`` instead, as SymPy expressions or their text. ``t`` is the time,
            unless a variable has that name.
        order: With 2 the equations give second derivatives, and ``x_t`` is the unobserved first
            derivative of ``x``.
        names: Of the variables, and then of any inputs. By default they are a table's columns, or
            ``x0, x1, ...`` and ``u0, u1, ...``.
        noise: Standard deviations that broadcast to ``y``. None estimates one for each variable.
        inputs: ``u``: ``(batch, times, inputs)`` samples of a smooth signal, or
            ``(batch, times - 1, inputs)`` values that are held over each interval; or a table.
        shared: Whether all items have the same equations, noise and model error.

    Warns:
        ConvergenceWarning: If the residuals show that the library cannot explain a record.

    Example:
        >>> times = torch.linspace(0, 10, 100, dtype=torch.float64)
        >>> errors = 0.02 * torch.randn(100, generator=torch.Generator().manual_seed(0))
        >>> growth = (times - 5).sigmoid() + errors
        >>> found = discover(growth[None, :, None], times, degree=3, names=["n"])
        >>> found.equations[0][0].n(2)
        -1.0*n**2 + 1.0*n
    """
    record, (y, labels) = y, as_record(y, True)
    if y.ndim == 2 and labels is not None:
        y = y[..., None]
    if y.ndim != 3:
        raise ValueError(
            f"y must have shape (batch, times, variables), found {tuple(y.shape)}; one record is "
            "y[None]"
        )
    if check_count("order", order) > 2:
        raise ValueError(f"order must be 1 or 2, found {order}")
    with solving(), nullcontext() if torch.get_default_device() == HOST else HOST:
        data, clocks = y.detach().cpu().double(), as_times(times, *y.shape[:2]).detach()
        signals, input_labels = _as_inputs(inputs, data, labels)
        variables = _columns(record, labels, "x", y.shape[2])
        drivers = _columns(inputs, input_labels, "u", signals.shape[2])
        states, known = _symbols(names, order, variables, drivers)
        groups = [slice(None)] if shared else [slice(i, i + 1) for i in range(len(y))]
        for group in groups:
            fewest, which = (data[group].isfinite().sum(1) - 1).relu().sum(0).min(0)
            if fewest < _FEWEST:
                raise ValueError(
                    f"each variable needs at least {_FEWEST} intervals between its readings, and "
                    f"{states[which]} has {int(fewest)}"
                )
        grids = [Grid.of(data[group], clocks[group], signals[group]) for group in groups]
        terms = _terms(library, degree, states, known, order, grids)
        noises = _as_noise(noise, data)
        found = [
            find(Setting(grid, terms, None if noises is None else grid.laid(noises[group])))
            for grid, group in zip(grids, groups, strict=True)
        ]
    result = _gathered(found, terms, grids[0].span, y, labels)
    pairs = zip(result.analysis.status, result.explained.tolist(), strict=True)
    warn_unconverged("discover", [status if good else Status.CONVERGED for status, good in pairs])
    if count := int((~result.explained).sum()):
        warn(
            f"The library cannot explain {count} of {len(y)} records: the residuals have a "
            "pattern. The equations only approximate them, and weak terms are left out. Add terms "
            "or inputs, or try order=2."
            + " The given noise may be too small."
            * (noise is not None),
            ConvergenceWarning,
            stacklevel=2,
        )
    return result


def _as_inputs(inputs: Any, y: Tensor, labels: Labels | None) -> tuple[Tensor, Labels | None]:
    if inputs is None:
        return y[..., :0], None
    values, own = unlabelled("inputs", inputs)
    count = y.shape[1] - (np.shape(values)[1:2] != y.shape[1:2])
    series = as_series("inputs", inputs, y, count, labels)
    return series.detach().cpu().double().reshape(len(y), count, -1), own


def _as_noise(noise: Any, y: Tensor) -> Tensor | None:
    if noise is None:
        return None
    values = unlabelled("noise", noise)[0]
    values = as_data("noise", values if isinstance(values, Tensor) else np.asarray(values))
    values = values.detach().cpu().double()
    values = values[..., None] if values.shape == y.shape[:2] and y.shape[2] == 1 else values
    check_broadcast("noise", values, "y", y)
    if not (values > 0).expand_as(y)[y.isfinite()].all():
        raise ValueError("noise must be positive at every reading; None estimates it")
    return values.expand_as(y).where(y.isfinite(), torch.nan)


def _columns(given: Any, labels: Labels | None, letter: str, count: int) -> list[Any]:
    """The labels of a table's columns, a series' name, or else a letter with numbers."""
    if labels is not None and len(labels.dims) > 1 + labels.batched:
        found = list(labels.coords.get(labels.dims[-1], ()))
    else:
        found = [] if labels is None or given.name is None else [given.name]
    return found if len(found) == count else [f"{letter}{i}" for i in range(count)]


def _symbols(
    names: Sequence[Any] | None, order: int, variables: list[Any], inputs: list[Any]
) -> tuple[list[Symbol], list[Symbol]]:
    """Those of the states, and those of the inputs and the time."""
    words, m = [*variables, *inputs], len(variables)
    if names is not None:
        names = [names] if isinstance(names, str) else list(names)
        if len(names) not in (m, len(words)):
            raise ValueError(
                f"names must list the {m} variables, and may go on to the {len(words) - m} inputs; "
                f"found {len(names)}"
            )
        words[: len(names)] = names
    words = [str(word) for word in words]
    words[m:m] = [f"{word}_t" for word in words[:m]] * (order - 1)
    if repeated := sorted({word for word in words if words.count(word) > 1}):
        raise ValueError(f"names must be distinct, found {', '.join(repeated)} more than once")
    time = "t"
    while time in words:
        time += "_"
    symbols = [Symbol(word) for word in (*words, time)]
    return symbols[: order * m], symbols[order * m :]


def _terms(
    library: Iterable[Any] | None,
    degree: int,
    states: list[Symbol],
    known: list[Symbol],
    order: int,
    grids: Sequence[Grid],
) -> Library:
    """The library. Its size is checked before any term of it is made."""
    if isinstance(library, str):
        raise TypeError(f"library must list its terms, as in [{library!r}]")
    variables, given = [*states, *known[:-1]], None if library is None else list(library)
    degree = check_count("degree", degree, minimum=0)
    count = math.comb(len(variables) + degree, degree) if given is None else len(given)
    n, candidates = len(states), count * (len(states) // order)
    for grid in grids:
        columns = candidates + n * len(grid.starts)
        check_memory(
            f"a library of {count:,} terms ({candidates:,} coefficients, {len(grid.y):,} times)",
            min(columns * (_PER_ENTRY * n * len(grid.y) + _PER_PAIR * columns), 10**300),
            "lower the degree, list fewer terms, or take a shorter record",
        )
    terms = monomials(variables, degree) if given is None else as_terms(given, [*states, *known])
    if not terms:
        raise ValueError("library must hold at least one term")
    return Library(terms, states, known, order)


def _gathered(
    found: Sequence[Found], library: Library, span: float, y: Tensor, labels: Labels | None
) -> Discovery:
    """The fits in the shape and precision of ``y``."""
    each = [one for one in found for _ in one.posterior.nodes]

    def joined(parts: Iterable[Tensor]) -> Tensor:
        return cast(torch.cat(list(parts)), y)

    states = joined(one.posterior.at_times(one.fit.states) for one in found)
    values = joined(one.posterior.placed(one.fit.values) for one in found)
    m, count = library.count, len(library.terms)
    shapes = {"coefficients": torch.Size([m, count]), "model_error": torch.Size([m])}
    if values.shape[1] > m * (count + 1):
        shapes["noise"] = torch.Size([m])
    analysis = Analysis(
        states=states,
        jumps=torch.zeros_like(states[:, 1:]),
        parameters=named(values, shapes),
        objective=joined(one.fit.objective / len(one.posterior.nodes) for one in each),
        misfit=joined(one.fit.misfit for one in each),
        status=tuple(one.fit.status[0] for one in each),
        _uncertainty=Gathered([one.posterior for one in found]),
        outliers=joined(one.posterior.at_times(one.fit.outliers.double()) for one in found) == 1,
        _labels=labels,
        _observes_states=library.order == 1,
    )
    explained = torch.tensor([one.explained for one in each], device=y.device)
    return Discovery(analysis, [one.rivals for one in each], explained, library, span)
