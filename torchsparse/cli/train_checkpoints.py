"""Writes the checkpoints that ``--ckpt_path last`` and ``best`` name, and finds them again."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint, ModelCheckpoint

from torchsparse.learned.checkpoints import read_checkpoint

_LAST: dict[str, Any] = {
    "filename": "last",
    "save_on_train_epoch_end": True,
    "enable_version_counter": False,
}


class LastCheckpoint(ModelCheckpoint):
    """Its name keeps its state apart from that of a user's own ``ModelCheckpoint``."""


class BestCheckpoint(Checkpoint):
    """Keeps ``best.ckpt``, the model with the lowest ``val_loss``, beside ``last.ckpt``.

    Unlike ``ModelCheckpoint`` it does not mind a run without validation, and remembers its score
    when a run resumes in a new folder.
    """

    def __init__(self, last: ModelCheckpoint) -> None:
        self._last = last
        self._score, self._path = math.inf, ""

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        score = float(trainer.callback_metrics.get("val_loss", math.inf))
        if score < self._score and not (trainer.sanity_checking or trainer.fast_dev_run):  # type: ignore[attr-defined]
            self._score, self._path = score, str(Path(str(self._last.dirpath), "best.ckpt"))
            trainer.save_checkpoint(self._path)

    def state_dict(self) -> dict[str, Any]:
        return {"monitor": "val_loss", "score": self._score, "best_model_path": self._path}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._score, self._path = state_dict["score"], state_dict["best_model_path"]


def with_checkpoints(callbacks: Sequence[Callback]) -> list[Callback]:
    """The user's callbacks, and those that ``last`` and ``best`` need."""
    own = [callback for callback in callbacks if isinstance(callback, ModelCheckpoint)]
    last = (LastCheckpoint if own else ModelCheckpoint)(**_LAST)
    best = [] if any(callback.monitor for callback in own) else [BestCheckpoint(last)]
    return [*callbacks, *best, last]  # last of all, so that it records what the others chose


def run_folder(trainer: Any) -> Path:
    """Where the runs of a trainer's config are: its logger's folder if it has one, or its root."""
    root = Path(trainer.default_root_dir or ".")
    logger = (
        next(iter(trainer.logger), None) if isinstance(trainer.logger, list) else trainer.logger
    )
    settings = getattr(logger, "init_args", {})
    if not settings.get("save_dir"):
        return root
    folder = Path(settings["save_dir"], settings.get("name") or "")
    if (version := settings.get("version")) is not None:
        folder /= version if isinstance(version, str) else f"version_{version}"
    return folder


def _newest(folder: Path, pattern: str) -> Path | None:
    return max(folder.glob(pattern), key=_modified, default=None)


def _modified(file: Path) -> int:
    return file.stat().st_mtime_ns


def find_last(folder: Path) -> Path | None:
    """The newest ``last.ckpt``, with a warning if a later run left none."""
    last = _newest(folder, "**/last.ckpt")
    config = _newest(folder, "**/version_*/config.yaml")
    if (
        last
        and config
        and _modified(config) > _modified(last)
        and config.parent not in last.parents
    ):
        warnings.warn(
            f"the latest run, {config.parent}, left no last.ckpt, so the older {last} is used",
            stacklevel=1,
        )
    return last


def find_best(last: Path) -> Path:
    """The checkpoint that the run which wrote ``last`` judged its best."""
    for state in read_checkpoint(last).get("callbacks", {}).values():
        if isinstance(state, dict) and state.get("monitor") and state.get("best_model_path"):
            path = Path(state["best_model_path"])
            # The run's folder may have been moved or copied since.
            beside = last.with_name(path.name)
            same_run = path.parent.parts[-2:] == last.resolve().parent.parts[-2:]
            return beside if same_run and beside.exists() else path
    raise ValueError(
        f"the run of {last} kept no best checkpoint, which needs validation; use --ckpt_path last"
    )
