"""A module as the arguments of its constructor, in tensors and primitives, and back."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from importlib import import_module
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, relu

from torchsparse.core.runtime.torch_private import child_table

_PACKAGES = (
    "covariances",
    "operators",
    "penalties",
    "losses",
    "dynamics",
    "solvers",
    "spikes",
    "learned",
)
_KNOWN = {"torch.nn", *(f"torchsparse.{name}" for name in _PACKAGES)}
# Constants that differ by less than this are the same, computed at another precision.
_SAME = 1e-4

# Arguments that a module derives from its tensors unless they were given.
_DERIVED = {"widths": ["Lines"], "origin": ["Sinusoids"], "domain": ["Lines", "Sinusoids"]}
# The arguments that these classes do not keep under their own name.
_RENAMED: dict[tuple[str, str], Callable[[Any], Any]] = {
    ("Downsample", "factor"): lambda m: m.factor[0] if m._every_axis else m.factor,
    ("GroupL1", "groups"): lambda m: m.size if m.labels is None else m.labels,
    ("Lorenz96", "size"): lambda m: m.input_shape and m.input_shape[0],
    **{
        (name, "background"): lambda m: m.baseline
        for name in ("Fourier", "GaussianPSF", "Kernel", "Lines", "Sinusoids")
    },
}
_TRANSFORMER_LAYER: dict[str, Callable[[Any], Any]] = {
    "d_model": lambda m: m.self_attn.embed_dim,
    "nhead": lambda m: m.self_attn.num_heads,
    "batch_first": lambda m: m.self_attn.batch_first,
    "dim_feedforward": lambda m: m.linear1.out_features,
    "dropout": lambda m: m.dropout.p,
    "activation": lambda m: {relu: "relu", gelu: "gelu"}.get(m.activation, m.activation),
    "layer_norm_eps": lambda m: m.norm1.eps,
    "bias": lambda m: m.linear1.bias is not None,
}
# The same for torch's layers.
_IN_TORCH: dict[type, dict[str, Callable[[Any], Any]]] = {
    nn.MultiheadAttention: {
        "bias": lambda m: m.in_proj_bias is not None,
        "add_bias_kv": lambda m: m.bias_k is not None,
    },
    nn.Embedding: {"_weight": lambda m: None, "_freeze": lambda m: not m.weight.requires_grad},
    nn.TransformerEncoderLayer: _TRANSFORMER_LAYER,
    nn.TransformerDecoderLayer: _TRANSFORMER_LAYER,
    nn.TransformerEncoder: {"encoder_layer": lambda m: m.layers[0]},
    nn.TransformerDecoder: {"decoder_layer": lambda m: m.layers[0]},
}


def _argument_names(module: nn.Module) -> list[str]:
    if type(module) in (nn.RNN, nn.GRU, nn.LSTM):  # their signatures are (*args, **kwargs)
        own = {nn.RNN: ["nonlinearity"], nn.LSTM: ["proj_size"]}.get(type(module), [])
        return [
            *[
                "input_size",
                "hidden_size",
                "num_layers",
                "bias",
                "batch_first",
                "dropout",
                "bidirectional",
            ],
            *own,
        ]
    parameters = inspect.signature(type(module)).parameters.values()
    return [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]


def class_name(kind: type) -> str:
    """The public name of a class of torch or torchsparse, and the full name of any other."""
    package = ".".join(kind.__module__.split(".")[:2])
    return f"{package if package in _KNOWN else kind.__module__}.{kind.__qualname__}"


def describe(value: Any) -> Any:
    """``value`` in tensors and primitives; what has no such form becomes ``{"opaque": what}``."""
    if value is None or type(value) in (bool, int, float, complex, str):
        return value
    if isinstance(value, Tensor):
        return {"parameter": value.detach()} if isinstance(value, nn.Parameter) else value.detach()
    if isinstance(value, list | tuple | nn.ModuleList):
        items = [describe(item) for item in value]
        return tuple(items) if isinstance(value, tuple) else items
    if type(value) is nn.Sequential:
        return {"sequence": {name: describe(child) for name, child in child_table(value).items()}}
    if not isinstance(value, nn.Module):
        return {"opaque": f"a {type(value).__name__}"}
    name, arguments = class_name(type(value)), {}
    if name == "torchsparse.dynamics.Wrapped":
        return {"opaque": "a function"}
    for key in _argument_names(value):
        if key in _IN_TORCH.get(type(value), ()):
            arguments[key] = describe(_IN_TORCH[type(value)][key](value))
        elif name.startswith("torch.nn.") and key in ("device", "dtype"):
            arguments[key] = None
        elif name.startswith("torch.nn.") and key == "bias" and hasattr(value, key):
            arguments[key] = value.bias is not None and value.bias is not False
        elif name.startswith("torchsparse.") and (type(value).__name__, key) in _RENAMED:
            arguments[key] = describe(_RENAMED[type(value).__name__, key](value))
        elif type(value).__name__ in _DERIVED.get(key, ()):
            arguments[key] = describe(vars(value).get(key))
        elif hasattr(value, key):
            arguments[key] = describe(getattr(value, key))
        elif key == "shape" and hasattr(value, "input_shape"):
            arguments[key] = describe(value.input_shape)
        else:
            return {"opaque": f"{name}, which does not keep its argument {key} as an attribute"}
    return {"class": name, "arguments": arguments}


def rebuild(description: Any, classes: Mapping[str, type]) -> Any:
    """Undo :func:`describe`. Only ``classes`` and the libraries' public modules are ever built."""
    if isinstance(description, list | tuple):
        return type(description)(rebuild(item, classes) for item in description)
    if not isinstance(description, dict):
        return description
    if "parameter" in description:
        return nn.Parameter(description["parameter"])
    if "sequence" in description:
        sequence = nn.Sequential()
        for name, child in description["sequence"].items():
            sequence.add_module(name, rebuild(child, classes))
        return sequence
    if "opaque" in description:
        raise ValueError(
            f"its model holds {description['opaque']}; build the model yourself and use "
            "learned.load(path, into=model), or give --config"
        )
    kind = _allowed(description["class"], classes)
    return kind(**{key: rebuild(item, classes) for key, item in description["arguments"].items()})


def _allowed(name: str, classes: Mapping[str, type]) -> type:
    package, _, short = name.rpartition(".")
    # The list of torch.nn itself leaves out most layers.
    home = (
        import_module(package.replace("torch.nn", "torch.nn.modules"))
        if package in _KNOWN
        else None
    )
    if home is not None and short in home.__all__:
        kind = getattr(home, short)
        if isinstance(kind, type) and issubclass(kind, nn.Module):
            return kind
    if short in classes:
        return classes[short]
    raise ValueError(
        f"it names the class {name!r:.80}, and a checkpoint may import nothing; if that class is "
        "yours, use learned.load(path, classes=[...]), or give --config"
    )


def differences(old: Any, new: Any, name: str = "model") -> Iterator[str]:
    """The names of the settings and constants in which two descriptions differ."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in [key for key in old if key in new and key != "parameter"]:
            if key in _DERIVED and new[key] is None:  # release 0.2 stored what it had derived
                continue
            inner = name if key in ("arguments", "sequence") else f"{name}.{key}"
            yield from differences(old[key], new[key], inner)
    elif isinstance(old, list | tuple) and isinstance(new, list | tuple) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, f"{name}.{index}")
    elif isinstance(old, Tensor) and isinstance(new, Tensor):
        one, other = (tensor.cpu().to(torch.complex128) for tensor in (old, new))
        if one.shape != other.shape or (one - other).norm() > _SAME * one.norm():
            yield name
    elif isinstance(old, Tensor) or isinstance(new, Tensor) or old != new:
        yield name
