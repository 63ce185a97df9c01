"""``torchsparse fit|validate|test|predict``: LightningCLI over the learned solvers."""

import logging
import signal
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NoReturn

from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI, SaveConfigCallback
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from torchsparse import learned
from torchsparse.cli.flags.options import show_progress
from torchsparse.cli.flags.threads import add_threads_option, limited_threads
from torchsparse.cli.train_checkpoints import find_best, find_last, run_folder, with_checkpoints
from torchsparse.cli.train_config import inline_configs, register_tensors, reworded
from torchsparse.io.atomic import check_outputs, same_file
from torchsparse.learned.checkpoints import is_url, load, read_checkpoint
from torchsparse.learned.data.base import InverseData
from torchsparse.learned.data.images import ImageData
from torchsparse.learned.training.estimator import Estimator
from torchsparse.learned.training.models import Inversion
from torchsparse.learned.training.writer import ImageWriter, PredictionWriter

# Lightning's advice on matters that these data modules and defaults settle on purpose.
_ADVICE = (
    ".*does not have many workers",
    ".*`tensorboardX` has been removed",
    ".*smaller than the logging interval",
    r".*isinstance\(treespec, LeafSpec\)",
    ".*Couldn't infer the batch indices",
    "The dirpath has changed",
    r".*add the following callbacks: \[(.(Best|Last)Checkpoint\{[^}]*\}.(, )?)+\]",
)
# Only a resumed fit has a use for the states of the callbacks that wrote its checkpoint.
_ADVICE_FOR_FIT = ".*add the following callbacks"
_LOGGERS = ("pytorch_lightning", "lightning_fabric", "lightning.pytorch", "lightning.fabric")


class _Parser(LightningArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings, allow_abbrev=False)

    def add_lightning_class_args(self, *args: Any, **kwargs: Any) -> list[str]:
        # A checkpoint can stand in for the model, and `_Command` says so if both are missing.
        kwargs["required"] = False
        return super().add_lightning_class_args(*args, **kwargs)

    def add_function_arguments(self, *args: Any, **kwargs: Any) -> list[str]:
        # jsonargparse hands a model's links down to a function such as `pretrained`, and then
        # refuses them itself.
        kwargs.pop("linked_targets", None)
        return super().add_function_arguments(*args, **kwargs)

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ValueError(message) from ex


class _SaveConfig(SaveConfigCallback):
    """Records the settings of a training run beside its logs, unless they were read from there."""

    def __init__(self, parser: Any, config: Any, sources: Sequence[Path]) -> None:
        super().__init__(parser, config, overwrite=True)
        self._sources = sources

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit" and trainer.loggers:
            target = Path(str(trainer.log_dir), self.config_filename)
            if not any(same_file(target, source) for source in self._sources):
                super().setup(trainer, pl_module, stage)


class _Command(LightningCLI):
    def __init__(self, argv: Sequence[str], cleanup: ExitStack) -> None:
        self._cleanup = cleanup
        words, self._sources = inline_configs(argv)
        self._name = words[0]
        for name in learned.__all__:  # the parser knows a class by its short name once it is loaded
            getattr(learned, name)
        register_tensors()
        super().__init__(
            Estimator,
            InverseData,
            subclass_mode_model=True,
            subclass_mode_data=True,
            save_config_callback=_SaveConfig,
            save_config_kwargs={"sources": self._sources},
            trainer_defaults={
                "enable_progress_bar": show_progress(),
                "num_sanity_val_steps": 0,
                "enable_model_summary": False,
            },
            seed_everything_default=0,
            parser_class=_Parser,
            parser_kwargs={"prog": "torchsparse"},
            args=words,
            load_from_checkpoint_support=False,
        )

    def subcommands(self) -> dict[str, set[str]]:  # type: ignore[override]
        # Building the parsers of the other three would only take time.
        fixed = {"weights_only", "return_predictions"}
        return {self._name: LightningCLI.subcommands()[self._name] | fixed}

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        for name in ("operator", "shape", "bounds"):
            parser.link_arguments(f"data.{name}", f"model.init_args.{name}", apply_on="instantiate")
        add_threads_option(parser)
        if self._name == "predict":
            text = (
                "the .npy file to write, or the folder for a folder of images; "
                "predictions.npy or predictions/ in default_root_dir by default"
            )
            parser.add_argument("-o", "--output", type=str | None, default=None, help=text)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        self.config = parser.parse_args(args)
        options = self.config[self._name]
        self._cleanup.enter_context(limited_threads(options.threads))
        self._root = str(options.trainer.default_root_dir or ".")
        # Kept from LightningCLI, which would build whatever classes the file names.
        self._checkpoint = self._find_checkpoint(options.ckpt_path, run_folder(options.trainer))
        options.ckpt_path = None
        if options.get("data") is None or (options.get("model") is None and not self._checkpoint):
            missing = "data" if options.get("data") is None else "model"
            raise ValueError(f"no {missing} is given; use for example --config lista.yaml")

    def _find_checkpoint(self, given: object, folder: str) -> str | None:
        if given is None:
            return None
        path = str(given)
        if str(given) in ("last", "best"):
            last = find_last(folder)
            if last is None and (self._name, str(given)) == ("fit", "last"):
                warnings.warn(f"{folder} has no last.ckpt, so training starts anew", stacklevel=1)
                return None
            if last is None:
                raise ValueError(f"{folder} has no last.ckpt; run torchsparse fit first")
            path = last if str(given) == "last" else find_best(last)
        if "optimizer_states" not in read_checkpoint(path) and self._name == "fit":
            raise ValueError(f"{path} holds a model and no training state, so it cannot resume")
        return path

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        settings = self.config_init[self._name].trainer
        given = settings.callbacks or []
        callbacks = list(given) if isinstance(given, list) else [given]
        if settings.enable_checkpointing is not False and self._name == "fit":
            callbacks = with_checkpoints(callbacks)
        if self._name == "predict":
            writer = ImageWriter if self._writes_images else PredictionWriter
            callbacks.append(writer(self._output()))
        return super().instantiate_trainer(callbacks=callbacks, **kwargs)

    @property
    def _writes_images(self) -> bool:
        return isinstance(self.datamodule, ImageData) and bool(self.datamodule.files)

    def _output(self) -> Path:
        options = self.config[self._name]
        if is_url(options.output or self._root):
            raise ValueError("predict writes to a local disk; give -o")
        if self._writes_images:
            return Path(options.output or Path(self._root, "predictions"))
        if options.output is None:
            Path(self._root).mkdir(parents=True, exist_ok=True)
        output = Path(options.output or Path(self._root, "predictions.npy"))
        given = [getattr(v, "setting", v) for v in options.data.get("init_args", {}).values()]
        files = [value for value in given if isinstance(value, str)]
        check_outputs([output], [*files, *self._sources, self._checkpoint])
        return output

    def after_instantiate_classes(self) -> None:
        if self.model is None and self._checkpoint is not None:
            self.model = load(self._checkpoint).train()
            if not isinstance(self.model, Estimator):
                raise ValueError(f"{self._checkpoint} holds no Lightning module; give --config")
            self.datamodule.operator = getattr(self.model, "operator", None)
            if self.datamodule.shape is not None and isinstance(self.model, Inversion):
                self.model.shape = tuple(self.datamodule.shape)

    def fit(self, **arguments: Any) -> None:
        self._call(self.trainer.fit, arguments)
        if self.trainer.is_global_zero:
            for name, value in self.trainer.callback_metrics.items():
                print(f"{name}: {float(value):.4g}")
            savers = self.trainer.checkpoint_callbacks
            if savers and (path := getattr(savers[-1], "best_model_path", None)):
                print(f"checkpoint: {path}")

    def validate(self, **arguments: Any) -> None:
        self._call(self.trainer.validate, arguments)

    def test(self, **arguments: Any) -> None:
        self._call(self.trainer.test, arguments)

    def predict(self, **arguments: Any) -> None:
        self._call(self.trainer.predict, arguments | {"return_predictions": False})
        if self.trainer.is_global_zero:
            print(f"estimates: {self._output()}")

    def _call(self, method: Any, arguments: dict[str, Any]) -> None:
        if self._checkpoint is None and self._name != "fit":
            warnings.warn("no --ckpt_path is given, so the model is untrained", stacklevel=1)
        elif self._checkpoint is not None and self.trainer.is_global_zero:
            print(f"from: {self._checkpoint}")
        handler = signal.getsignal(signal.SIGINT)
        try:
            method(**arguments | {"ckpt_path": self._checkpoint, "weights_only": True})
        except SystemExit as error:
            # Lightning answers Ctrl-C by ignoring any further one, and with a silent status 1.
            if isinstance(error.__context__, KeyboardInterrupt) or self.trainer.received_sigterm:
                signal.signal(signal.SIGINT, handler)
                raise KeyboardInterrupt from error
            raise


def run(argv: Sequence[str]) -> None:
    """Run the subcommand ``argv[0]``. Bad input raises ``ValueError``."""
    # Lightning's notes would come between a mistake and the one line that names it.
    logs = {logging.getLogger(name): 0 for name in _LOGGERS}
    for log in logs:
        logs[log] = log.level
        log.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings(), ExitStack() as cleanup:
            warnings.filterwarnings("ignore", category=DeprecationWarning)
            for message in _ADVICE if argv[0] == "fit" else (*_ADVICE, _ADVICE_FOR_FIT):
                warnings.filterwarnings("ignore", message)
            _Command(argv, cleanup)
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise ValueError(reworded(str(error))) from error
    finally:
        for log, level in logs.items():
            log.setLevel(level)
