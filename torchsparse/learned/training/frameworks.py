"""Base classes that the trainers of both ``pytorch_lightning`` and ``lightning`` accept.

The two packages hold the same code, but each trainer requires instances of its own classes. So
where ``lightning`` is installed, these classes derive from both.
"""

import inspect
from typing import TYPE_CHECKING, Any

import pytorch_lightning as standalone
from pytorch_lightning.utilities.rank_zero import rank_zero_module

# Both packages send their notes to the logger of whichever was imported last. This import is not
# the user's, so it must not undo their logging settings.
_log = rank_zero_module.log
try:
    import lightning.pytorch as unified
except ImportError:
    unified = None  # type: ignore[assignment]
rank_zero_module.log = _log


class _OwnMethod:
    """A method, from the package of the trainer that the instance is attached to.

    A trainer takes the other package's version of a hook for an override by the user.
    """

    def __init__(self, standalone_method: Any, unified_method: Any) -> None:
        self._standalone, self._unified = standalone_method, unified_method

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        held = {} if instance is None else vars(instance)
        trainer = held.get("_trainer", held.get("trainer"))
        method = self._unified if isinstance(trainer, unified.Trainer) else self._standalone
        return method.__get__(instance, owner)


def _for_both(name: str) -> type:
    first = getattr(standalone, name)
    if unified is None:
        return first
    second, package, methods = getattr(unified, name), standalone.__name__, {}
    for key in dir(first):
        pair = [inspect.getattr_static(kind, key, None) for kind in (first, second)]
        own = all(map(inspect.isfunction, pair)) and pair[0].__module__.startswith(package)
        if own and not key.startswith("_"):
            methods[key] = _OwnMethod(*pair)
    return type(name, (first, second), {"__module__": __name__, **methods})


if TYPE_CHECKING:
    from pytorch_lightning import Callback, LightningDataModule, LightningModule
else:
    Callback, LightningDataModule, LightningModule = map(
        _for_both, ("Callback", "LightningDataModule", "LightningModule")
    )

__all__ = ["Callback", "LightningDataModule", "LightningModule"]
