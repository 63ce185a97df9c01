"""What localisation returns for a frame."""

from dataclasses import dataclass

from torch import Tensor

from torchsparse.spikes.microscopy.spot import Spot


@dataclass(frozen=True, eq=False)
class Emitters:
    """The emitters of one frame, with values in the frame's own counts.

    Attributes:
        positions: Row and column in pixels from the frame's corner, ``(k, 2)``.
        intensities: The total signal of each, ``(k,)``.
        backgrounds: The background per pixel under each, camera offset included, ``(k,)``.
        background_noise: The standard deviation of a pixel at that background, ``(k,)``.
        uncertainties: The standard error of a coordinate in pixels, with the neighbours and the
            background unknown too, ``(k,)``.
        sigma: The width of the point-spread function that was used, in pixels.
        widths: Each emitter's own standard deviation along the rows and along the columns, in
            pixels, ``(k, 2)``.
        chi2: The reduced χ² of the pixels within 2.5 widths of each, ``(k,)``. It is near 1
            where the spot fits to within the noise.
        z: Given an :class:`Astigmatism`, the depth of each in its units, ``(k,)``.
        z_uncertainties: The standard error of ``z``, ``(k,)``.
        spot: The point-spread function that was used.
    """

    positions: Tensor
    intensities: Tensor
    backgrounds: Tensor
    background_noise: Tensor
    uncertainties: Tensor
    sigma: float
    widths: Tensor | None = None
    chi2: Tensor | None = None
    z: Tensor | None = None
    z_uncertainties: Tensor | None = None
    spot: Spot | None = None

    @property
    def position_std(self) -> Tensor:
        """``uncertainties``, under the name that ``Spikes`` gives them."""
        return self.uncertainties

    @property
    def z_std(self) -> Tensor | None:
        """``z_uncertainties``, likewise."""
        return self.z_uncertainties
