"""One set of terms as a record of the smoother, with its noise and model error unknown."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsparse.assimilation.discovery.grid import Grid
from torchsparse.assimilation.discovery.library import Library, Stepper
from torchsparse.assimilation.parameters import Part, Unknowns
from torchsparse.assimilation.small.record import Estimate, Local, Record
from torchsparse.assimilation.small.smoother import STABILISER
from torchsparse.assimilation.timewise import Timewise
from torchsparse.assimilation.window import Window
from torchsparse.core.covariance import Diagonal

# The least estimate of the noise, as a share of a variable's spread. Simulated records are rarely
# more exact, and the steps need not be.
LEAST_NOISE = 1e-5


class Guess(NamedTuple):
    """Equations with their trajectory and their errors."""

    states: Tensor  # (1, nodes, n)
    support: Tensor  # (m, terms) booleans
    coefficients: Tensor  # (m, terms)
    model_error: Tensor  # (m,), over one unit of time
    noise: Tensor  # (m,)


@dataclass(frozen=True, eq=False)
class Setting:
    """What all the fits of a record share. ``noise`` is that of each reading, if it is given."""

    grid: Grid
    library: Library
    noise: Tensor | None
    substeps: int = 1

    @cached_property
    def known(self) -> Tensor:
        """The inputs and the time at each half step."""
        return self.grid.known(self.substeps)

    @cached_property
    def spread(self) -> Tensor:
        """The standard deviation of each variable's readings, or the size of constant ones."""
        y = self.grid.y
        spread, size = (v.square().nanmean(0).sqrt() for v in (y - y.nanmean(0), y))
        return spread.where(spread > 1e-9 * size, size.where(size > 0, 1.0))

    def per_step(self, size: Tensor) -> Tensor:
        """The model error that moves a variable by about this much in one interval."""
        return size / self.grid.span ** (self.library.order - 0.5)

    def record(
        self, guess: Guess, *, prior: Tensor | None = None, tilt: Tensor | None = None
    ) -> "Equations":
        """The record that has the guess's terms alone, and starts from its values.

        ``prior``, a precision about zero, and ``tilt`` have an entry for each candidate.
        """
        grid, order, y = self.grid, self.library.order, self.grid.y[None]
        parts = {
            "coefficients": Part("model", guess.coefficients[guess.support][None]),
            "model_error": Part("error", guess.model_error[None]),
        }
        if self.noise is None:
            parts["noise"] = Part(
                "error", guess.noise[None], bounds=(LEAST_NOISE * self.spread, None)
            )
        none, noise = Timewise([], 0), guess.noise
        noise = noise if self.noise is None else self.noise.where(self.noise.isfinite(), noise)
        window = Window(
            *(y, none, none, guess.states.shape[2:], Diagonal(noise.square()), None, None, None),
            *(parts["coefficients"].start, Unknowns(parts), None, None, None, False),
            observes_states=order == 1,
            dense=True,
            small=True,
            eps=torch.finfo(y.dtype).eps,
        )
        resolution = torch.cat([guess.noise / grid.span**k for k in range(order)])[None, None]
        # White noise drives the highest derivative, and is integrated over each interval.
        powers = torch.tensor([[1.0]] if order == 1 else [[3.0, 2.0], [2.0, 1.0]]).to(y)
        shares = grid.spans[:, None, None] ** powers / powers
        errors = torch.kron(shares, guess.model_error.square().diag()[None])[None]
        plain = Record.of(window, resolution, False)
        precision, slope = (
            plain.tilt if v is None else plain.widened(v[guess.support][None])
            for v in (prior, tilt)
        )
        # A record's prior is centred on its start, and a slope moves that centre to zero.
        slope = slope + 2 * precision * plain.start
        own: dict[str, Any] = {"errors": errors, "precision": precision[0].diag(), "tilt": slope}
        return Equations(**vars(plain) | own, setting=self, support=guess.support)


@dataclass(frozen=True, eq=False)
class Equations(Record):
    """A record whose steps have analytic Jacobians, and whose pieces start from vague states."""

    setting: Setting = field(kw_only=True)
    support: Tensor = field(kw_only=True)

    @cached_property
    def stepper(self) -> Stepper:
        """That of the support."""
        return Stepper(self.setting.library, self.support)

    @cached_property
    def vague(self) -> Tensor:
        n, m = self.first.shape[1], self.y.shape[2]
        return (self.setting.grid.starts[:, None] * (n + m) + torch.arange(n)).flatten()

    def owners(self, name: str) -> Tensor | None:
        owners = self.window.unknowns.owners(name, tuple(self.y.shape[2:]))
        copies = self.setting.library.order if name == "model_error" else 1
        return None if owners is None else owners.repeat(copies)

    def model_errors(self, values: Tensor) -> Tensor:
        joins = (self.setting.grid.spans == 0)[:, None] * (STABILISER * self.resolution) ** 2
        return super().model_errors(values) + joins.diag_embed()

    def at(self, states: Tensor, values: Tensor, jacobians: bool = True) -> Local:
        spans, m = self.setting.grid.spans, self.y.shape[2]
        forecasts, steps = self.stepper(
            states[0, :-1], values[0, : self.count], spans, self.setting.known, jacobians
        )
        forecasts = forecasts.where(spans[:, None] > 0, states[0, 1:].detach())
        defects = states - torch.cat([states[0, :1].detach(), forecasts])
        residuals, observers = (self.y - states[..., :m]).where(self.seen, 0.0), states[:, :0]
        if jacobians:
            steps = steps if spans.all() else steps * (spans > 0)[:, None, None]
            observers = pad(self.seen.to(states).diag_embed(), (0, steps.shape[2] - m))
        cost = states.new_zeros(1)
        return Local(defects, residuals, self.variances(values), cost, steps[None], observers)

    def guess(self, estimate: Estimate) -> Guess:
        """The estimate, with its coefficients in their places in the library."""
        values = self.window.unknowns.named(estimate.values[0])
        coefficients = self.y.new_zeros(self.support.shape)
        coefficients[self.support] = values["coefficients"]
        noise = values.get("noise", self.resolution[0, 0, : self.y.shape[2]])
        return Guess(estimate.states, self.support, coefficients, values["model_error"], noise)
