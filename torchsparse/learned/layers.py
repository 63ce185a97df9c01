"""Trainable parts for an unrolled solver: LISTA's matrices, a proximal network, a dictionary."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchsparse.core.checks import as_constant, check_count, check_memory, check_shape
from torchsparse.core.derivatives.linearization import Operator, linearize, stages
from torchsparse.core.derivatives.shortcuts import is_plain
from torchsparse.core.derivatives.structure import has_complex_constants, is_linear
from torchsparse.core.modules import variant
from torchsparse.core.numerics.batch import as_real, cast, from_real, ratio
from torchsparse.core.runtime.devices import HOST, Portable, float64_device
from torchsparse.dynamics import Nested
from torchsparse.learned.factors import zeros
from torchsparse.operators.linear import SharedOperator, as_items

# Limits the gain of directions that the model barely sees, where there is mostly noise.
_RIDGE = 0.01
# The double-precision Jacobian, its singular vectors and the workspace: about six such matrices.
_BYTES_PER_ENTRY = 48


class LISTA(Portable):
    """Descend along ``G ∇f(x) + C x`` in place of ``∇f(x)``, with ``G = I + B + w (Q - I)``.

    ``B``, ``C`` and the number ``w`` are learned, and start at zero. For ``y = A x`` the step is
    Gregor and LeCun's ``x ← prox(S x + W y)``, with ``W = 2 t G Aᵀ`` and ``S = I - W A - t C``. In
    this form it also serves nonlinear models and missing data.

    Args:
        size: The number of entries of one unknown; a complex one counts twice.
        coupled: Leave out ``C``, so that a point that fits the data is not moved by the gradient.
        whitening: The fixed matrix ``Q``, which :meth:`of` computes; the identity by default.

    Example:
        >>> LISTA(2)(torch.zeros(1, 2), torch.tensor([[1.0, 2.0]])).tolist()
        [[1.0, 2.0]]
    """

    whitening: Tensor | None

    def __init__(self, size: int, coupled: bool = True, whitening: Tensor | None = None) -> None:
        super().__init__()
        self.size, self.coupled = check_count("size", size), coupled
        _check_square(size)
        if whitening is not None and as_constant("whitening", whitening).shape != (size, size):
            raise ValueError(f"whitening must be {size}×{size}, found {tuple(whitening.shape)}")
        self.register_buffer("whitening", whitening)
        self.w = None if whitening is None else zeros()
        self.B = zeros(size, size)
        self.C = None if coupled else zeros(size, size)

    @classmethod
    @torch.no_grad()
    def of(
        cls, operator: Operator, shape: int | Sequence[int] | None = None, coupled: bool = True
    ) -> "LISTA":
        """Matrices whose ``Q`` evens out the spectrum of the operator's Jacobian at zero.

        Training tends towards such a matrix, and one number gets there far sooner than ``B``.
        """
        dtype = torch.complex128 if has_complex_constants(operator) else torch.float64
        x = torch.zeros(1, *_shape_of(operator, shape), dtype=dtype, device=_device_of(operator))
        size = as_real(x).shape[1]
        _check_square(size)
        _, values, vectors = torch.linalg.svd(linearize(operator, x).matrix()[0], False)
        typical = ratio(values.pow(4).sum(), values.square().sum(), 1.0)
        gains = typical / (values.square() + _RIDGE * typical)
        return cls(size, coupled, ((vectors.mT * gains) @ vectors).float())

    def forward(self, x: Tensor, gradient: Tensor) -> Tensor:
        flat = as_real(gradient)
        if flat.shape[1] != self.size:
            raise ValueError(f"LISTA has size {self.size}, and the unknown {flat.shape[1]} entries")
        direction = flat + flat @ cast(self.B, flat).mT
        if self.whitening is not None and self.w is not None:
            direction = direction + cast(self.w, flat) * (
                flat @ cast(self.whitening, flat).mT - flat
            )
        if self.C is not None:
            direction = direction + as_real(x) @ cast(self.C, flat).mT
        return from_real(direction, gradient)

    def extra_repr(self) -> str:
        return f"size={self.size}, coupled={self.coupled}"


def _check_square(size: int) -> None:
    needed = _BYTES_PER_ENTRY * size**2
    check_memory(f"learning {size:,}×{size:,} matrices", needed, "learn factors or a prox")


class ConvProx(nn.Sequential):
    """A small convolutional network from ``(batch, *shape)`` to the same shape.

    The unknown may be complex, and an image or a volume may have an axis of channels, such as
    colours, before its own.

    Args:
        dimension: The axes of one unknown: 1, 2 or 3.
        channels: The width of the hidden layers.
        kernel_size: The odd side of each kernel.
        layers: The number of convolutions.
        residual: Add the input to the output. The network then starts as the identity.
        dilations: The spacing of each convolution's taps, to see further at the same cost.
        planes: How many channels and parts it takes together: 2 for a complex image and 3 for
            colour. By default it treats each alone, and so takes any number.

    Example:
        >>> ConvProx(dimension=2)(torch.zeros(3, 8, 5)).shape
        torch.Size([3, 8, 5])
    """

    # What a network that was pickled without these settings has.
    residual, planes = False, 1
    dilations: tuple[int, ...] | None = None

    def __init__(
        self,
        dimension: int = 1,
        channels: int = 16,
        kernel_size: int = 3,
        layers: int = 3,
        residual: bool = False,
        dilations: Sequence[int] | None = None,
        planes: int = 1,
    ) -> None:
        kinds = {1: nn.Conv1d, 2: nn.Conv2d, 3: nn.Conv3d}
        if dimension not in kinds:
            raise ValueError(f"dimension must be 1, 2 or 3, found {dimension}")
        if check_count("kernel_size", kernel_size) % 2 == 0:
            raise ValueError(f"kernel_size must be odd, found {kernel_size}")
        super().__init__()
        self.dimension, self.channels = dimension, check_count("channels", channels)
        self.kernel_size, self.layers = kernel_size, check_count("layers", layers)
        self.residual, self.planes = residual, check_count("planes", planes)
        self.dilations = None if dilations is None else check_shape("dilations", dilations)
        if len(spacings := self.dilations or (1,) * layers) != layers:
            raise ValueError(f"dilations lists {len(spacings)} values for {layers} layers")
        widths = [planes, *[channels] * (layers - 1), planes]
        for index, spacing in enumerate(spacings):
            if index:
                self.append(nn.ReLU())
            ends = widths[index], widths[index + 1]
            self.append(
                kinds[dimension](*ends, kernel_size, padding="same", dilation=spacing, device="cpu")
            )
        # He's scale keeps the signal alive through the hidden layers, where torch's shrinks it.
        for convolution in [*self][:-1:2]:
            nn.init.kaiming_normal_(convolution.weight)
        if residual:
            for parameter in self[-1].parameters():
                nn.init.zeros_(parameter)

    def forward(self, x: Tensor) -> Tensor:
        parts = torch.view_as_real(x.resolve_conj()) if x.is_complex() else x[..., None]
        channels = x.ndim - 1 - self.dimension
        count = parts.shape[-1] * x.shape[1 : 1 + channels].numel()
        if channels not in (0, self.dimension > 1) or self.planes not in (1, count):
            raise ValueError(
                f"ConvProx(dimension={self.dimension}, planes={self.planes}) needs an unknown with "
                f"as many axes and planes, found {x.dtype} {tuple(x.shape[1:])}"
            )
        parts = parts.movedim(-1, 1)
        planes = parts.reshape(-1, self.planes, *x.shape[-self.dimension :])
        # With the channel last in memory, the CPU's convolutions reorder nothing between layers.
        planes = (
            planes.to(next(self.parameters()).dtype)
            .movedim(1, -1)
            .clone(memory_format=torch.contiguous_format)
        )
        parts = super().forward(planes.movedim(-1, 1)).to(parts.dtype).reshape(parts.shape)
        output = torch.complex(*parts.unbind(1)) if x.is_complex() else parts[:, 0]
        return x + output if self.residual else output


class Dictionary(SharedOperator):
    """``Σ_i x_i atoms_i`` with trainable atoms.

    Args:
        atoms: Their starting values, ``(count, *signal shape)``, which are copied. A
            parameter is kept as it is.
        shape: One unknown's shape; ``(count,)`` by default.

    Example:
        >>> from torchsparse.operators import SineCosine
        >>> Dictionary.of(SineCosine((4, 4))).atoms.shape
        torch.Size([32, 4, 4])
    """

    input_shape: tuple[int, ...]

    def __init__(self, atoms: Tensor, shape: int | Sequence[int] | None = None) -> None:
        super().__init__()
        atoms = as_constant("atoms", atoms)
        if atoms.ndim < 2:
            raise ValueError(f"atoms must have shape (count, ...), found {tuple(atoms.shape)}")
        self.input_shape = check_shape("shape", len(atoms) if shape is None else shape)
        if math.prod(self.input_shape) != len(atoms):
            raise ValueError(
                f"shape {shape} does not hold one entry for each of {len(atoms)} atoms"
            )
        if not isinstance(atoms, nn.Parameter):
            atoms = nn.Parameter(atoms.detach().clone(memory_format=torch.contiguous_format))
        self.atoms = atoms

    @classmethod
    def of(cls, operator: Operator, shape: int | Sequence[int] | None = None) -> "Dictionary":
        """A trainable copy of an operator's first stage, which must be linear."""
        first = _require_linear(_first_stage(operator))
        shape = _shape_of(operator, shape)
        count = math.prod(shape)
        _check_square(count)
        units = torch.eye(count, dtype=torch.float64, device=_device_of(first))
        return cls(first(units.unflatten(1, shape)), shape)

    def forward(self, x: Tensor) -> Tensor:
        x, atoms = self._alike(as_items("x", x, (len(self.atoms),)))
        return (x @ atoms).unflatten(1, self.atoms.shape[1:])

    def adjoint(self, y: Tensor) -> Tensor:
        y, atoms = self._alike(as_items("y", y, (self.atoms[0].numel(),)))
        return (y @ atoms.mH).unflatten(1, self.input_shape)

    def _alike(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        atoms = cast(self.atoms, rows).flatten(1)
        dtype = torch.promote_types(rows.dtype, atoms.dtype)
        return rows.to(dtype), atoms.to(dtype)

    def within(self, operator: Operator) -> nn.Module:
        """``operator`` with this dictionary in place of its first stage."""
        if is_plain(operator, nn.Sequential):
            first, *rest = operator
            return nn.Sequential(self.within(first), *rest)
        if isinstance(operator, Nested):
            steps = nn.ModuleList([self.within(operator.steps[0]), *operator.steps[1:]])
            return variant(operator, steps=steps)
        _require_linear(operator)
        return self


def _first_stage(operator: Operator) -> Operator:
    first = stages(operator)[0]
    return _first_stage(first.steps[0]) if isinstance(first, Nested) else first


def _require_linear(stage: Operator) -> Operator:
    if not is_linear(stage):
        raise ValueError(
            f"a dictionary replaces a linear first stage, found {type(stage).__name__}; "
            "write the operator as nn.Sequential(dictionary, rest)"
        )
    return stage


def _shape_of(operator: Operator, shape: int | Sequence[int] | None) -> tuple[int, ...]:
    shape = getattr(_first_stage(operator), "input_shape", None) if shape is None else shape
    if shape is None:
        raise ValueError("the operator does not tell the unknown's shape; give shape")
    return check_shape("shape", shape)


def _device_of(operator: Operator) -> torch.device:
    held = operator.state_dict().values() if isinstance(operator, nn.Module) else ()
    return float64_device(next((tensor.device for tensor in held), HOST))
