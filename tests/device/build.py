"""Compiles the stand-in, once for each version of its source and of torch."""

import hashlib
import os
import shlex
import shutil
import subprocess
from pathlib import Path

import torch

SOURCE = Path(__file__).with_name("standin.cpp")
CACHE = Path(__file__).parents[2] / "build" / "standin"


def library(source=SOURCE, cache=CACHE):
    """The path of the shared library, which is built if the cache lacks it."""
    key = hashlib.sha256(source.read_bytes()).hexdigest()[:16]
    target = cache / f"{key}-torch-{torch.__version__}.so"
    if target.exists():
        return target
    compiler = shlex.split(os.environ.get("CXX") or "c++")
    if shutil.which(compiler[0]) is None:
        raise RuntimeError(
            f"the stand-in device needs a C++20 compiler, and {compiler[0]} was not found; "
            "install g++, or name a compiler in CXX"
        )
    cache.mkdir(parents=True, exist_ok=True)
    root, partial = Path(torch.__file__).parent, target.with_suffix(f".{os.getpid()}.part")
    abi = f"-D_GLIBCXX_USE_CXX11_ABI={int(torch.compiled_with_cxx11_abi())}"
    flags = ["-std=c++20", "-O1", "-shared", "-fPIC", abi, f"-I{root / 'include'}"]
    links = [f"-L{root / 'lib'}", "-ltorch_cpu", "-lc10", f"-Wl,-rpath,{root / 'lib'}"]
    command = [*compiler, *flags, source, "-o", partial, *links]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(
            f"the stand-in device did not compile against torch {torch.__version__}; it is written "
            f"for the version in constraints.txt\n{done.stderr}"
        )
    return partial.replace(target)
