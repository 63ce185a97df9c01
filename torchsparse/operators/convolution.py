"""Filters and blurs that keep the size of their input."""

from collections.abc import Sequence
from functools import cached_property
from typing import Literal, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsparse.core.checks import as_constant, check_count
from torchsparse.core.derivatives.linearization import Linearization
from torchsparse.core.modules import store, variant
from torchsparse.core.numerics.batch import cast, energy
from torchsparse.operators.linear import LinearMap, SharedOperator

# Up to this many taps, a sum of shifted copies is faster than an FFT, and exact zeros stay exact.
_DIRECT_TAPS = 16


class _Convolution(SharedOperator):
    """``out[t] = Σ_s kernel[s] x[t + origin - s]`` over the last axes."""

    keeps_shape = True
    _circular = _reflecting = False

    def _kernel_and_origin(self) -> tuple[Tensor, list[int]]:
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        return self._filter(x).apply(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._filter(y).apply(y, adjoint=True)

    def _filter(self, like: Tensor) -> "Filter":
        kernel, origin = self._kernel_and_origin()
        if like.ndim <= len(origin):
            raise ValueError(
                f"x must have a batch axis before the kernel's {len(origin)}, found shape "
                f"{tuple(like.shape)}; use x[None]"
            )
        if kernel.ndim > len(origin):
            if len(kernel) not in (1, len(like)):
                raise ValueError(f"there are {len(kernel)} kernels and {len(like)} items")
            kernel = kernel.unflatten(0, (-1, *[1] * (like.ndim - kernel.ndim)))
        kind = _ReflectingFilter if self._reflecting else Filter
        return kind(cast(kernel, like), origin, self._circular)

    def linearize(self, x: Tensor) -> Linearization:
        return _ConvolutionMap(self, x)


class _ConvolutionMap(LinearMap):
    """Its products share one transform of the kernel."""

    def __init__(self, operator: _Convolution, x: Tensor) -> None:
        super().__init__(operator, x)
        self._filter = operator._filter(x)

    @cached_property
    def value(self) -> Tensor:  # type: ignore[override]
        return self.jvp(self.x)

    def jvp(self, v: Tensor) -> Tensor:
        return self._filter.apply(v)

    def vjp(self, w: Tensor) -> Tensor:
        return self._as_input(self._filter.apply(w, adjoint=True), w.shape[:1])

    def column_energy(self, weights: Tensor) -> Tensor | None:
        own = self._filter
        if isinstance(own, _ReflectingFilter):  # near an edge, several taps fall on one entry
            return None
        squares = Filter(energy(own.kernel), own.origin, own.circular)
        return squares.apply(weights, adjoint=True).relu()


class Filter:
    """Convolution of the last ``len(origin)`` axes. The kernel's other axes broadcast."""

    def __init__(self, kernel: Tensor, origin: list[int], circular: bool = False) -> None:
        self.kernel, self.origin, self.circular = kernel, origin, circular
        self._spectra: dict[tuple[int, ...], Tensor] = {}

    def apply(self, x: Tensor, adjoint: bool = False) -> Tensor:
        """The convolution of ``x``, or its adjoint."""
        if self.kernel.ndim == 1 and len(self.kernel) <= _DIRECT_TAPS and not self.circular:
            return self._by_shifts(x, adjoint)
        axes = tuple(range(-len(self.origin), 0))
        sizes, spans = x.shape[axes[0] :], self.kernel.shape[axes[0] :]
        if self.circular and any(k > n for k, n in zip(spans, sizes, strict=True)):
            raise ValueError(f"kernel {tuple(spans)} is larger than the input {tuple(sizes)}")
        # Padding by the kernel's longer side keeps what wraps round out of the output.
        full = [
            n if self.circular else _fast(max(k, n + o, n + k - 1 - o))
            for n, k, o in zip(sizes, spans, self.origin, strict=True)
        ]
        real = not (x.is_complex() or self.kernel.is_complex())
        there = torch.fft.rfftn if real else torch.fft.fftn
        if (key := (real, *full)) not in self._spectra:
            margins = [m for n, k in zip(full, spans, strict=True) for m in (n - k, 0)]
            centred = pad(self.kernel, margins[::-1]).roll([-o for o in self.origin], axes)
            self._spectra[key] = there(centred, dim=axes)
        spectrum = self._spectra[key].conj() if adjoint else self._spectra[key]
        back = torch.fft.irfftn if real else torch.fft.ifftn
        out = back(there(x, full, axes) * spectrum, full, axes)
        return out[(..., *map(slice, sizes))].contiguous()

    def _by_shifts(self, x: Tensor, adjoint: bool) -> Tensor:
        size, last = x.shape[-1], len(self.kernel) - 1
        taps, before = self.kernel.conj(), self.origin[0]
        if not adjoint:
            taps, before = self.kernel.flip(0), last - before
        padded = pad(x, (before, last - before))
        out = taps[0] * padded[..., :size]
        for shift in range(1, last + 1):
            out = torch.addcmul(out, taps[shift], padded[..., shift : shift + size])
        return out


class _ReflectingFilter(Filter):
    """The input continues as its mirror image, ``… b a | a b …``."""

    def apply(self, x: Tensor, adjoint: bool = False) -> Tensor:
        axes = range(-len(self.origin), 0)
        sources, margins = {}, []
        window = [slice(None)] * (x.ndim - len(axes))
        for axis, after in zip(axes, self.origin, strict=True):
            size, before = x.shape[axis], self.kernel.shape[axis] - 1 - after
            index = torch.arange(-before, size + after, device=x.device) % (2 * size)
            sources[axis] = index.minimum(2 * size - 1 - index)
            window.append(slice(before, before + size))
            margins += [after, before]
        if not adjoint:
            for axis, index in sources.items():
                x = x.index_select(axis, index)
            return super().apply(x)[tuple(window)].contiguous()
        out = super().apply(pad(x, margins[::-1]), adjoint=True)
        for axis, index in sources.items():
            out = torch.zeros_like(out.narrow(axis, 0, x.shape[axis])).index_add(axis, index, out)
        return out


def _fast(size: int) -> int:
    """The next length of the form 2ᵃ, 3·2ᵃ, 5·2ᵃ or 9·2ᵃ, on which FFTs are fast."""
    return min(odd << (-(-size // odd) - 1).bit_length() for odd in (1, 3, 5, 9))


class FIR(_Convolution):
    """The filter ``out[t] = Σ_s taps[s] x[t + origin - s]`` along the last axis.

    The input is zero outside its range. More than 16 taps are applied by FFT.

    Args:
        taps: The response to one spike.
        origin: The tap that lands on the spike. Zero is a causal filter; ``"centre"`` is
            ``(len(taps) - 1) // 2``, as for a zero-phase wavelet or NumPy's mode ``"same"``.

    Example:
        >>> FIR([1.0, 0.5])(torch.tensor([[2.0, 0.0, 4.0]]))
        tensor([[2., 1., 4.]])
        >>> FIR([0.5, 1.0, 0.5], origin="centre")(torch.tensor([[0.0, 2.0, 0.0]]))
        tensor([[1., 2., 1.]])
    """

    taps: Tensor
    origin = 0  # for filters that were pickled without one

    def __init__(self, taps: Tensor | Sequence[float], origin: int | str = 0) -> None:
        super().__init__()
        taps = as_constant("taps", taps)
        if taps.ndim != 1 or len(taps) == 0:
            raise ValueError(f"taps must be a nonempty 1-D list, found shape {tuple(taps.shape)}")
        store(self, "taps", taps)
        if origin in ("centre", "center"):
            origin = (len(taps) - 1) // 2
        if isinstance(origin, str) or check_count("origin", origin, minimum=0) >= len(taps):
            raise ValueError(
                f"origin must be 'centre' or a tap's index, 0 to {len(taps) - 1}, found {origin!r}"
            )
        self.origin = int(origin)

    def _kernel_and_origin(self) -> tuple[Tensor, list[int]]:
        return self.taps, [self.origin]


class Blur(_Convolution):
    """Convolution of the last axes with a kernel whose centre is at ``size // 2``.

    Args:
        kernel: The point-spread function, with any number of axes.
        boundary: What lies outside the input: zeros, its periodic repetition, or its mirror image,
            which repeats the last entry and suits photographs.
        dimension: The number of axes to convolve, if the kernel has one more, for the items.

    Example:
        >>> Blur([0.25, 0.5, 0.25])(torch.tensor([[0.0, 4.0, 0.0]]))
        tensor([[1., 2., 1.]])
        >>> Blur([0.25, 0.5, 0.25], "reflect")(torch.tensor([[4.0, 0.0, 0.0]]))
        tensor([[3., 1., 0.]])
    """

    kernel: Tensor
    dimension: int | None = None  # for blurs that were pickled without one

    def __init__(
        self,
        kernel: Tensor | Sequence[float],
        boundary: Literal["zero", "circular", "reflect"] = "zero",
        dimension: int | None = None,
    ) -> None:
        super().__init__()
        kernel = as_constant("kernel", kernel)
        if kernel.ndim == 0 or kernel.numel() == 0:
            raise ValueError(f"kernel must be a nonempty array, found shape {tuple(kernel.shape)}")
        if boundary not in ("zero", "circular", "reflect"):
            raise ValueError(
                f"boundary must be 'zero', 'circular' or 'reflect', found {boundary!r}"
            )
        if dimension is not None and kernel.ndim - check_count("dimension", dimension) not in (
            0,
            1,
        ):
            raise ValueError(
                f"kernel must have {dimension} axes, or one more, found shape {tuple(kernel.shape)}"
            )
        store(self, "kernel", kernel)
        self._circular, self._reflecting = boundary == "circular", boundary == "reflect"
        self.dimension = dimension

    @property
    def boundary(self) -> str:
        """What lies outside the input."""
        return "circular" if self._circular else "reflect" if self._reflecting else "zero"

    def _kernel_and_origin(self) -> tuple[Tensor, list[int]]:
        return self.kernel, [size // 2 for size in self.kernel.shape[-(self.dimension or 0) :]]

    def _is_shared(self, batch: int) -> bool:
        return self.dimension in (None, self.kernel.ndim) or len(self.kernel) == 1

    def select(self, index: Tensor, batch: int) -> Self:
        if self._is_shared(batch):
            return self
        return variant(self, kernel=self.kernel[index.to(self.kernel.device)])
