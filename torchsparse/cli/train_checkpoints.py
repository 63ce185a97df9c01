"""Writes the checkpoints that ``--ckpt_path last`` and ``best`` name, and finds them again."""

import math
import os
import warnings
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

import fsspec
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint, ModelCheckpoint

from torchsparse.learned.checkpoints import is_url, read_checkpoint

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
            self._score, self._path = score, os.path.join(str(self._last.dirpath), "best.ckpt")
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


def run_folder(trainer: Any) -> str:
    """Where the runs of a trainer's config are: its logger's folder if it has one, or its root."""
    root = str(trainer.default_root_dir or ".")
    logger = (
        next(iter(trainer.logger), None) if isinstance(trainer.logger, list) else trainer.logger
    )
    settings = getattr(logger, "init_args", {})
    if not settings.get("save_dir"):
        return root
    version = settings.get("version")
    run = "" if version is None else version if isinstance(version, str) else f"version_{version}"
    return os.path.join(settings["save_dir"], *filter(None, [settings.get("name"), run]))


def find_last(folder: str) -> str | None:
    """The newest ``last.ckpt`` under a folder or a URL, with a warning if a later run left none."""
    files, root = fsspec.url_to_fs(folder)
    found = [PurePath(name) for name in files.find(root)]

    def newest(pattern: str) -> tuple[Any, str] | None:
        """Its time, and its name as it would be written beside ``folder``."""
        matches = [(files.modified(str(f)), f.relative_to(root)) for f in found if f.match(pattern)]
        return max(((time, os.path.join(folder, name)) for time, name in matches), default=None)

    last, config = newest("last.ckpt"), newest("version_*/config.yaml")
    if (
        last
        and config
        and config > last
        and not PurePath(last[1]).is_relative_to(run := os.path.dirname(config[1]))
    ):
        warnings.warn(
            f"the latest run, {run}, left no last.ckpt, so the older {last[1]} is used",
            stacklevel=1,
        )
    return last and (last[1] if is_url(folder) else os.path.normpath(last[1]))


def find_best(last: str) -> str:
    """The checkpoint that the run which wrote ``last`` judged its best."""
    for state in read_checkpoint(last).get("callbacks", {}).values():
        if isinstance(state, dict) and state.get("monitor") and state.get("best_model_path"):
            path = state["best_model_path"]
            # The run's folder may have been moved or copied since.
            beside = os.path.join(os.path.dirname(last), os.path.basename(path))
            same_run = PurePath(path).parts[-3:-1] == PurePath(os.path.realpath(last)).parts[-3:-1]
            files, name = fsspec.url_to_fs(beside)
            return beside if same_run and files.exists(name) else path
    raise ValueError(
        f"the run of {last} kept no best checkpoint, which needs validation; use --ckpt_path last"
    )
