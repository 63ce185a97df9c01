"""The warnings and errors that the library adds to Python's own."""


class ConvergenceWarning(UserWarning):
    """A solver stopped short, or its answer needs a second look. ``Result.status`` says why."""


class BlowUpError(FloatingPointError):
    """A model left the range of floating-point numbers; the message gives the remedy."""


class DerivativeError(RuntimeError, ValueError):
    """A derivative that would be wrong is refused; the message gives the reason."""
