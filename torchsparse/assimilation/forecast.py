"""Runs of a fitted model: beyond the end of its record, or on other inputs."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse.assimilation.errors import as_matrices, floored
from torchsparse.assimilation.small.smoother import square_root
from torchsparse.assimilation.window import Window
from torchsparse.core.numerics.batch import cast, standard_normal


class Forecast(NamedTuple):
    """A run of the model, which begins with its starting state.

    Attributes:
        states: ``(batch, 1 + steps, *state shape)``, at the estimates and with no model error.
        readings: What the observer gives for those, ``(batch, 1 + steps, ...)``.
        samples: ``(count, batch, 1 + steps, *state shape)`` runs from draws of the starting state,
            the parameters and the model error. They hold no new jumps.
    """

    states: Tensor
    readings: Tensor
    samples: Tensor


def run(window: Window, states: Tensor, values: Tensor, seed: int) -> tuple[Tensor, Tensor]:
    """From ``(batch, k, ...)`` first states and parameters; all but the first get model errors."""
    layout, count, generator = window.layout, states.shape[1], torch.Generator().manual_seed(seed)
    errors = states.new_zeros(count, len(states), len(window.steps), *layout.state_shape)
    if window.model_error is not None and count > 1:
        white = standard_normal(errors, generator)
        if window.dense:
            like = white[0].cpu().double()
            root = cast(
                square_root(as_matrices(window.model_error, like, len(layout.state_shape))), white
            )
            errors = (root @ white.flatten(3)[..., None])[..., 0]
        else:
            tiny = white.new_full((), torch.finfo(white.dtype).tiny)
            errors = floored(window.model_error, lambda: tiny).factor(white[0]).color(white)
    errors = (
        errors.flatten(3).transpose(0, 1)
        * (torch.arange(count, device=states.device) > 0)[:, None, None]
    )
    if (owners := window.unknowns.owners("model_error", layout.state_shape)) is not None:
        given = window.unknowns.start(values[:, 0])[:, None]
        errors = (
            errors * (values / given.where(given > 0, 1.0))[..., None, owners.to(values.device)]
        )

    def through(module: torch.nn.Module, states: Tensor) -> Tensor:
        frames = torch.cat([states, values[:, : states.shape[1], : layout.parameters]], 2)
        frames = frames.unflatten(2, layout.frame_shape)
        if window.dense:
            return module(frames.flatten(0, 1)).unflatten(0, states.shape[:2])
        return torch.stack([module(frame) for frame in frames.unbind(1)], 1)

    found = [states]
    for step, error in zip(window.steps, errors.unbind(2), strict=True):
        ahead = through(step, found[-1]).flatten(2) + error
        found.append(ahead if window.bounds is None else ahead.clamp(*window.bounds))
    readings = [
        through(observe, now[:, :1])[:, 0]
        for observe, now in zip(window.observers, found, strict=True)
    ]
    return torch.stack(found, 2), torch.stack(readings, 1)
