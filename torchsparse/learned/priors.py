"""The priors whose weights ship with the library."""

from pathlib import Path
from typing import Literal

from torchsparse.core.penalty import Penalty
from torchsparse.learned.checkpoints import load
from torchsparse.learned.ridge import Ridge
from torchsparse.penalties import Denoiser

WEIGHTS = Path(__file__).with_name("weights")


def pretrained(
    name: Literal["denoiser", "ridge"],
    *,
    weight: float = 1.0,
    level: float | None = None,
    trainable: bool = False,
) -> Penalty:
    """A prior for grey, colour or complex images of any size and in any units.

    It takes its level from the problem's ``noise`` and the operator's gain when a solve starts.
    The configs ``denoiser.yaml`` and ``ridge.yaml`` reproduce the weights.

    Args:
        name: ``"denoiser"`` is a :class:`UNet` in ``penalties.Denoiser``, and the more accurate.
            ``"ridge"`` is a :class:`Ridge`, which has a value, and so error bars.
        weight: The strength of the prior against the data.
        level: Overrides that level, in the unknown's units.
        trainable: Let its parameters take gradients, to fine-tune them.

    Example:
        >>> import torch, torchsparse as ts
        >>> y = 0.1 * torch.randn(1, 32, 32, generator=torch.Generator().manual_seed(0))
        >>> problem = ts.Problem(torch.nn.Identity(), y, pretrained("denoiser"), noise=0.1)
        >>> bool(ts.solve(problem).x.std() < 0.02)
        True
    """
    if name not in ("denoiser", "ridge"):
        raise ValueError(f"name must be 'denoiser' or 'ridge', found {name!r}")
    stored = load(WEIGHTS / f"{name}.ckpt").float()
    prior: Penalty
    if name == "denoiser":
        prior = Denoiser(stored, weight, level)
    else:
        prior = Ridge(stored.filters, stored.size, weight, level)
        prior.load_state_dict(stored.state_dict())
    return prior.requires_grad_(trainable).train()  # as a new module is; Lightning expects that
