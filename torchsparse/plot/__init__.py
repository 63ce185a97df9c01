"""Pictures that take and return matplotlib axes, and need no display.

Without ``ax``, a function makes a figure that pyplot does not manage: save it with
``ax.figure.savefig(name)``, or pass axes from ``plt.subplots()`` to show it in a window.
"""

from torchsparse.plot.assimilation import residuals, state
from torchsparse.plot.fields import completion, field
from torchsparse.plot.history import convergence
from torchsparse.plot.microscopy import emitters, spot
from torchsparse.plot.paths import path
from torchsparse.plot.signals import signal_fit, spike_train
from torchsparse.plot.spikes import (
    back_projection,
    localizations,
    spectrum,
    spike_estimate,
    trajectories,
)

__all__ = [
    "back_projection",
    "completion",
    "convergence",
    "emitters",
    "field",
    "localizations",
    "path",
    "residuals",
    "signal_fit",
    "spectrum",
    "spike_estimate",
    "spike_train",
    "spot",
    "state",
    "trajectories",
]
