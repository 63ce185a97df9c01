"""A long decay, fitted band by band in its spectrum.

A joint fit of hundreds of lines to thousands of samples costs seconds for each step. The unitary
DFT keeps white noise white and confines each line to a few bins, apart from smooth tails. So each
band is a small problem, in which a polynomial takes the tails of distant lines. A first sweep goes
from the strongest band to the weakest and subtracts what it finds; a second fits each band again,
free of all the others.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor

from torchsparse.core.result import Status
from torchsparse.core.runtime.devices import float64_device
from torchsparse.spikes.domain import Domain
from torchsparse.spikes.operators.base import SpikeOperator
from torchsparse.spikes.operators.samples import even_step
from torchsparse.spikes.operators.sinusoids import Band, Sinusoids
from torchsparse.spikes.result import Spikes
from torchsparse.spikes.search.geometry import Geometry
from torchsparse.spikes.search.report import parameters
from torchsparse.spikes.search.selection import search
from torchsparse.spikes.search.task import Task
from torchsparse.spikes.search.verdict import Answer, judge
from torchsparse.spikes.spike_set import SpikeSet

# The longest band, and the margin fitted with it on each side: in bins at least, and in widths of
# the widest line allowed. A polynomial of the degree below cannot then pass for a line.
_BAND_BINS, _BAND_WIDTHS = 512, 4.0
_MARGIN_BINS, _MARGIN_WIDTHS = 64, 0.5
_DEGREE = 4
_LARGEST_WINDOW = 3000  # bins; the search grid of a window holds four times its square
_SMOOTHING = 33  # bins over which a cut between bands must be quiet
_SLACK = 2  # bins beyond its band from which the second sweep takes a line that no band has taken
_DYNAMIC_RANGE = 1e-6  # of the highest bin: the error that the tails of other bands may leave
_UNEXPLAINED = (
    "the lines leave more than noise: lower the separation, widen the bounds of the damping, or "
    "accept that the lines there are not pure decays"
)


@dataclass(frozen=True)
class _Layout:
    """The observed samples, and the sizes of a band and its margins in bins."""

    observed: slice
    duration: float
    offset: float
    band: int
    margin: int

    @property
    def length(self) -> int:
        return self.observed.stop - self.observed.start


def _layout(operator: SpikeOperator, y: Tensor, noise: Tensor | None) -> _Layout | None:
    """``None`` unless ``y`` is a long, even, unbroken complex decay with uniform noise."""
    if not isinstance(operator, Sinusoids) or operator.damping is None or operator.real:
        return None
    step, seen = even_step(operator.times), (~y.isnan()).nonzero()[:, 0].tolist()
    if step is None or not seen or seen[-1] - seen[0] + 1 != len(seen):
        return None
    observed = slice(seen[0], seen[-1] + 1)
    uneven = noise is not None and bool((noise[observed] != noise[seen[0]]).any())
    if uneven or isinstance(operator.baseline, SpikeOperator):
        return None
    duration = step * len(seen)
    widest = operator.damping[1] / math.pi * duration
    band = max(_BAND_BINS, math.ceil(_BAND_WIDTHS * widest))
    margin = max(_MARGIN_BINS, math.ceil(_MARGIN_WIDTHS * widest))
    if band + 2 * margin > min(len(seen) / 2, _LARGEST_WINDOW):
        return None
    start = float(operator.times[0]) + step * seen[0]
    return _Layout(observed, duration, (start - operator.origin) / duration, band, margin)


def estimate_in_bands(
    operator: SpikeOperator,
    y: Tensor,
    noise: Tensor | None,
    domain: Domain,
    separation: float,
    false_alarm: float,
    max_iter: int,
) -> Spikes | None:
    """The lines of one ``(m,)`` record, or ``None`` if it is not of the kind that bands suit."""
    layout = _layout(operator, y, noise)
    if layout is None:
        return None
    # The formula of a band needs double precision, which some devices lack.
    device = float64_device(y.device)
    record = y[layout.observed].to(device).to(torch.complex128)
    patterns = operator.background(y.real)
    if patterns is not None:
        patterns = patterns[:, layout.observed].to(device).to(record.dtype)
    level = None if noise is None else float(noise[layout.observed.start])
    bounds = [(low * layout.duration, high * layout.duration) for low, high in domain.box]
    sweep = _Sweep(record, patterns, level, layout, bounds, separation * layout.duration)
    sweep.run(false_alarm, max_iter)
    return sweep.result(y)


class _Sweep:
    """The bands of one record, with their lines. Frequencies are in bins."""

    def __init__(
        self,
        record: Tensor,
        patterns: Tensor | None,
        noise: float | None,
        layout: _Layout,
        bounds: list[tuple[float, float]],
        separation: float,
    ) -> None:
        self.layout, self.noise = layout, noise
        self.rest = torch.fft.fft(record, norm="ortho")
        self.patterns = None if patterns is None else torch.fft.fft(patterns, norm="ortho")
        (low, high), damping = bounds
        self.low, self.high = low, min(high, low + layout.length)
        bins = torch.arange(layout.length, dtype=torch.float64, device=record.device)
        # Every window has the same atoms, in bins from its own start.
        self.spectrum = Band(bins, layout.length, layout.offset, damping, None)
        size = layout.band + 2 * layout.margin
        self.window = Band(bins[:size], layout.length, layout.offset, damping, _DEGREE)
        domain = Domain(self.window.domain, 1, None, bins, [damping])
        self.geometry = Geometry.of(self.window, domain, separation)
        # Second differences remove the tails and have six times the variance of the noise. The
        # median of a squared complex Gaussian is ln 2 times its mean.
        self.activity = (self.rest.roll(1) - 2 * self.rest + self.rest.roll(-1)).abs()
        self.quiet_level = float(self.activity.median()) / math.sqrt(6 * math.log(2))
        self.least_level = _DYNAMIC_RANGE * float(self.rest.abs().max())
        self.residual = torch.zeros_like(self.rest)
        self.fitted = torch.zeros_like(self.rest, dtype=torch.bool)
        self.lines: dict[tuple[int, int], SpikeSet] = {}
        self.variances: dict[tuple[int, int], SpikeSet] = {}
        self.answers: dict[tuple[int, int], tuple[Answer, Tensor]] = {}

    def _bins(self, start: int, stop: int) -> Tensor:
        return torch.arange(start, stop, device=self.rest.device) % self.layout.length

    def _cuts(self) -> list[int]:
        """The ends of the bands, each at the quietest place that leaves a band half full."""
        cuts, last, band = [math.floor(self.low)], math.ceil(self.high), self.layout.band
        if last - cuts[0] >= self.layout.length:  # the whole circle, which is cut where it is quiet
            cuts = [self._quietest(cuts[0] - band // 2, cuts[0] + band // 2)]
            last = cuts[0] + self.layout.length
        while last - cuts[-1] > band:
            cuts.append(self._quietest(cuts[-1] + band // 2, cuts[-1] + band))
        return [*cuts, last]

    def _quietest(self, start: int, stop: int) -> int:
        activity = self.activity[self._bins(start - _SMOOTHING // 2, stop + _SMOOTHING // 2)]
        return start + int(activity.unfold(0, _SMOOTHING, 1).sum(1).argmin())

    def run(self, false_alarm: float, max_iter: int) -> None:
        cuts = self._cuts()
        wanted = list(pairwise(cuts))
        # The neighbours of a part of the spectrum are fitted too, only to be subtracted.
        guard = min(self.layout.band // 2, (self.layout.length - cuts[-1] + cuts[0]) // 2)
        guards = [(cuts[0] - guard, cuts[0]), (cuts[-1], cuts[-1] + guard)] if guard else []
        order = sorted(wanted + guards, key=lambda b: -float(self.activity[self._bins(*b)].max()))
        for band in order:
            self._fit(band, false_alarm / len(wanted), max_iter, final=False)
        for band in (band for band in order if band in wanted):
            self._fit(band, false_alarm / len(wanted), max_iter, final=True)

    def _fit(self, band: tuple[int, int], false_alarm: float, max_iter: int, final: bool) -> None:
        margin, earlier = self.layout.margin, self.lines.get(band)
        origin = band[0] - margin
        if earlier is not None:
            self.rest = self.rest + self.spectrum.forward(*earlier)[0]
        bins = self._bins(origin, origin + len(self.window.bins))
        data = self.rest[bins][None]
        data[:, band[1] + margin - origin :] = torch.nan
        noise = None if self.noise is None else torch.full_like(data.real, self.noise)
        task, scale = Task.of(self.window, data, noise, self.geometry, "complex", false_alarm)
        if self.patterns is not None:
            task = task.with_misfit(task.misfit.with_patterns(self.patterns[:, bins]))
        floor = task.floor.maximum((self.least_level / scale) ** 2 / 2)
        variance = task.variance if task.known else (self.quiet_level / scale) ** 2 / 2
        task = replace(task, floor=floor, variance=variance.maximum(floor))
        start = None if earlier is None else self._shifted(earlier, -origin, 1 / scale)
        outcome = search(task, max_iter, start, polish=final)
        fit, slack = outcome.best, 0
        if final:
            fit, (answer,) = judge(task, outcome)
            self.answers[band], slack = (answer, scale), _SLACK
            self.variances[band] = answer.variances._replace(
                amplitudes=answer.variances.amplitudes * scale**2
            )
        lines = self._shifted(fit.spikes, origin, scale)
        frequencies = lines.positions[..., 0]
        lines = lines.only((frequencies >= band[0] - slack) & (frequencies < band[1] + slack))
        self.lines[band] = lines
        self.rest = self.rest - self.spectrum.forward(*lines)[0]
        if final:
            own = slice(margin, band[1] - origin)
            self.residual[bins[own]] = scale * fit.residual[0, own]
            self.fitted[bins[own]] = True

    def _shifted(self, lines: SpikeSet, bins: int, factor: Tensor) -> SpikeSet:
        """The same lines, counted from another bin. That turns their phase at the time origin."""
        turn = (factor.new_tensor(-2 * math.pi * bins * self.layout.offset) * 1j).exp()
        positions = lines.positions + lines.positions.new_tensor([bins, 0])
        return SpikeSet(positions, lines.amplitudes * (factor * turn))

    def result(self, y: Tensor) -> Spikes:
        """The lines inside the domain, in the record's units, with the worst band's status."""
        layout, bands = self.layout, sorted(self.answers)
        lines, variances = (
            SpikeSet(*(torch.cat(parts, 1) for parts in zip(*(d[b] for b in bands), strict=True)))
            for d in (self.lines, self.variances)
        )
        frequencies, dampings = lines.positions.unbind(2)
        turns = ((frequencies - self.low) / layout.length).floor() * layout.length
        amplitudes = lines.amplitudes * (2j * math.pi * layout.offset * turns).exp()
        lines = SpikeSet(torch.stack([frequencies - turns, dampings], 2), amplitudes)
        lines = lines.only(lines.positions[..., 0] <= self.high)
        bounds = Domain([(self.low, self.high)], 1, None, frequencies, self.window.shapes)
        fields = parameters(lines, variances, bounds, frequencies.new_ones(()))
        for name, value in fields.items():
            if name.startswith(("position", "shape")):
                value = value / layout.duration
            dtype = y.dtype if value.is_complex() else y.real.dtype
            fields[name] = value.to(y.device, torch.bool if name == "on_edge" else dtype)
        background = torch.full_like(y, torch.nan)
        smooth = (self.rest - self.residual) * self.fitted
        background[layout.observed] = torch.fft.ifft(smooth, norm="ortho").to(y)
        answers = [self.answers[band] for band in bands]
        left = sum(float(a.fit.cost * scale**2) for a, scale in answers)
        spare = sum(float(a.task.spare(a.fit.spikes)) for a, _ in answers)
        noise = math.sqrt(2 * left / spare)
        norm = float(y[layout.observed].norm())
        residual = float(self.residual.norm()) / norm if norm else 0.0
        status, reason = self._verdict(bands)
        return Spikes(
            **fields,
            status=status,
            reason=reason,
            residual=residual,
            noise=noise,
            background=background,
        )

    def _verdict(self, bands: list[tuple[int, int]]) -> tuple[Status, str | None]:
        doubted = [band for band in bands if self.answers[band][0].status is not Status.CONVERGED]
        if not doubted:
            return Status.CONVERGED, None
        first = self.answers[doubted[0]][0]
        ranges = ", ".join(
            f"{low / self.layout.duration:.6g} to {high / self.layout.duration:.6g}"
            for low, high in doubted
        )
        cause = first.reason or (
            _UNEXPLAINED if first.status is Status.UNDETERMINED else first.status.message
        )
        return first.status, f"in {len(doubted)} of {len(bands)} bands ({ranges}), {cause}"
