"""Files that hold a model as tensors and primitives. Reading one never runs code from it."""

import io
import os
import pickle
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import fsspec
import torch
from torch import Tensor, nn

from torchsparse import __version__
from torchsparse.core.checks import check_memory
from torchsparse.io.atomic import PathLike, atomic_path
from torchsparse.learned.description import describe, differences, rebuild

FORMAT = 1
KEY = "torchsparse"


def save(model: nn.Module, path: PathLike) -> None:
    """Write a module so that :func:`load` rebuilds it; the file appears whole or not at all."""
    write_checkpoint({KEY: header(model), "state_dict": dict(model.state_dict())}, path)


def load(path: PathLike, *, classes: Iterable[type] = (), into: nn.Module | None = None) -> Any:
    """Rebuild the model of a checkpoint from :func:`save` or ``torchsparse fit``, on the CPU.

    Args:
        path: The file, or its URL.
        classes: Your own modules in the model. Each must keep its constructor's arguments as
            attributes of the same names. Those of ``torch.nn`` and this library need no mention.
        into: A model that you built, to take the tensors in place of a rebuilt one.

    Example:
        >>> import pathlib, tempfile
        >>> from torchsparse import learned, solvers
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save(learned.Unrolled(solvers.FISTA(), 8), pathlib.Path(folder, "network.ckpt"))
        ...     load(pathlib.Path(folder, "network.ckpt")).depth
        8
    """
    checkpoint = read_checkpoint(path)
    with _named(path):
        if into is not None:
            check_fit(checkpoint, into)
            into.load_state_dict(checkpoint["state_dict"])
            return into
        try:
            with torch.device("cpu"), torch.random.fork_rng([]):
                model = rebuild(checkpoint[KEY]["model"], {c.__name__: c for c in classes})
            model.load_state_dict(checkpoint["state_dict"], assign=True)
        except (TypeError, LookupError, AttributeError, RuntimeError) as error:
            raise ValueError(
                f"its model cannot be rebuilt ({error!s:.300}); build it yourself and use "
                "learned.load(path, into=model)"
            ) from error
    return model.eval()


def header(model: nn.Module) -> dict[str, Any]:
    """What a checkpoint holds under ``KEY``."""
    return {"format": FORMAT, "version": __version__, "model": describe(model)}


def write_checkpoint(checkpoint: Mapping[str, Any], path: PathLike) -> None:
    """Replace ``path`` in one step, so that a killed run leaves the previous file."""
    if is_url(path):
        content, (files, name) = io.BytesIO(), fsspec.url_to_fs(str(path))
        torch.save(checkpoint, content)
        with files.transaction, files.open(name, "wb") as stream:
            stream.write(content.getbuffer())
        return
    with atomic_path(path) as partial, partial.open("wb") as stream:
        torch.save(checkpoint, stream)


def is_url(path: PathLike) -> bool:
    """Whether it names a file system of fsspec, as ``s3://bucket/run`` does."""
    return "://" in str(path)


@contextmanager
def _named(path: PathLike) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _opened(path: PathLike) -> Any:
    files, name = fsspec.url_to_fs(str(path)) if is_url(path) else (None, path)
    if not (files.isfile(name) if files else os.path.isfile(name)):
        raise ValueError("not a regular file" if os.path.exists(path) else "no such file")
    return files.open(name) if files else open(name, "rb")


def read_checkpoint(path: PathLike) -> dict[str, Any]:
    """The content of a checkpoint in a format that this version knows, on the CPU."""
    with _named(path), _opened(path) as file:
        try:
            with zipfile.ZipFile(file) as archive:
                size = sum(member.file_size for member in archive.infolist())
            check_memory("loading it", size, "use a larger machine")
            file.seek(0)
            checkpoint = torch.load(file, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError as error:
            raise ValueError(
                "it holds pickled objects, which are never loaded; give a checkpoint from "
                "torchsparse fit or learned.save"
            ) from error
        except (zipfile.BadZipFile, RuntimeError, EOFError, LookupError) as error:
            raise ValueError("it is not a checkpoint, or it is damaged or cut short") from error
        found = checkpoint.get(KEY) if isinstance(checkpoint, dict) else None
        if not (isinstance(found, dict) and isinstance(checkpoint.get("state_dict"), dict)):
            raise ValueError("it is not a checkpoint from torchsparse fit or learned.save")
        if found.get("format") != FORMAT:
            raise ValueError(
                f"it has format {found.get('format')!r:.20} and this version reads {FORMAT}; "
                f"install torchsparse {found.get('version')!s:.20}, which wrote it"
            )
    # Lightning would import the classes named there.
    checkpoint.pop("hyper_parameters", None)
    return checkpoint


def check_fit(checkpoint: Mapping[str, Any], model: nn.Module) -> None:
    """Refuse a model that cannot take the saved tensors, and warn of other differences."""
    saved, own = (
        {name: tuple(t.shape) for name, t in tensors.items() if isinstance(t, Tensor)}
        for tensors in (checkpoint["state_dict"], model.state_dict())
    )
    for name in {**saved, **own}:
        if saved.get(name) != own.get(name):
            raise ValueError(
                f"the checkpoint is of another model: {name} is {saved.get(name, 'absent')} in it "
                f"and {own.get(name, 'absent')} here; use the settings that it was trained with"
            )
    if changed := list(differences(checkpoint[KEY].get("model"), describe(model))):
        warnings.warn(
            f"The checkpoint was saved with another {', '.join(changed[:5])}. Tensors, such as "
            "the operator's matrix and the penalty's weight, come from the checkpoint.",
            stacklevel=3,
        )
