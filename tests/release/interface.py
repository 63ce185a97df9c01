"""Fails if the public interface of a release is broken: ``python -m tests.release.interface``.

griffe compares the sources. Many exports are lazy and modules move, so each public name is first
looked up in the running package, and the two definitions are compared wherever they stand.
"""

import ast
import contextlib
import io
import json
import pkgutil
import subprocess
import sys
import tarfile
import tempfile
from operator import attrgetter
from pathlib import Path

import griffe

ROOT = Path(__file__).parents[2]
# Calls still work after these. The stored files and the other tests watch what they compute.
HARMLESS = {
    griffe.BreakageKind.ATTRIBUTE_CHANGED_VALUE,
    griffe.BreakageKind.PARAMETER_CHANGED_DEFAULT,
    griffe.BreakageKind.CLASS_REMOVED_BASE,
}
# The functions that set an attribute, with the position of its name among their arguments.
SETTERS = {"register_buffer": 0, "register_parameter": 0, "store": 1}


class _AllAttributes(griffe.Extension):
    """Adds the attributes that a constructor sets by unpacking, or as buffers."""

    def on_class_members(self, *, node, cls, **_):
        constructors = [part for part in node.body if getattr(part, "name", "") == "__init__"]
        for part in (part for function in constructors for part in ast.walk(function)):
            name = None
            if isinstance(part, ast.Attribute) and isinstance(part.ctx, ast.Store):
                name = part.attr if ast.unparse(part.value) == "self" else None
            elif isinstance(part, ast.Call):
                position = SETTERS.get(ast.unparse(part.func).removeprefix("self."))
                name = None if position is None else getattr(part.args[position], "value", None)
            if isinstance(name, str) and name not in cls.members:
                cls.set_member(name, griffe.Attribute(name))


def load(package, folder):
    extensions = griffe.load_extensions(_AllAttributes())
    # By default griffe would prefer the working folder, and compare the checkout with itself.
    only_there = {"search_paths": [folder], "try_relative_path": False, "allow_inspection": False}
    return griffe.load(package, extensions=extensions, **only_there)


def _is_promised(kind, name):
    """Attributes are, and so are the calls and the methods that the reference describes."""
    if name in ("__init__", "__call__", "forward"):
        return True
    versions = [base.members[name] for base in (kind, *kind.mro()) if name in base.members]
    return name[0] != "_" and any(v.is_attribute or v.has_docstring for v in versions)


def _flattened(package, paths):
    """A module of the public names, each class holding its promised members, inherited or not."""
    module = griffe.Module("interface")
    for name, path in paths.items():
        item = package[path.partition(".")[2]]
        members = {name: item}
        if item.is_class:
            members = {name: griffe.Class(name)}
            members |= {f"{name}.{key}": member for key, member in item.all_members.items()}
        for key, member in members.items():
            module.members[key] = _copy(key, member, module)
            module.members[key].public = key == name or _is_promised(item, key[len(name) + 1 :])
    return module


def _copy(name, member, parent):
    if member.is_function:
        return griffe.Function(name, parameters=member.parameters, parent=parent)
    return (griffe.Class if member.is_class else griffe.Attribute)(name, parent=parent)


def breaks(old, old_paths, new, new_paths):
    """One line for each break. The paths map public names to their definitions."""
    found = griffe.find_breaking_changes(_flattened(old, old_paths), _flattened(new, new_paths))
    return [
        f"{b.obj.name}: {b.kind.value} {_parameter(b)}".strip()
        for b in found
        if b.kind not in HARMLESS
    ]


def _parameter(breakage):
    values = breakage.old_value, breakage.new_value
    return next((f"({v.name})" for v in values if isinstance(v, griffe.Parameter)), "")


def missing_flags(old, new):
    return [
        f"torchsparse {command} {flag}: Flag was removed"
        for command, flags in old.items()
        for flag in flags
        if flag not in new.get(command, ())
    ]


def look_up(package, name):
    """A name of the reference as an attribute, and one from a submodule as it is imported."""
    module, _, short = name.rpartition(".")
    if "." in module:
        return pkgutil.resolve_name(f"{package.__name__}.{module}:{short}")
    return attrgetter(name)(package)


def present_paths(package, names):
    """Where the running package defines those of the names that it still exports."""
    paths = {}
    for name in names:
        with contextlib.suppress(AttributeError, ImportError):
            item = look_up(package, name)
            paths[name] = f"{item.__module__}.{item.__name__}"
    return paths


def released_sources(commit):
    command = ["git", "archive", commit, "torchsparse"]
    archive = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE)
    if archive.returncode:
        sys.exit(f"This check needs commit {commit}; in a shallow clone, git fetch --unshallow.")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as sources:
            sources.extractall(folder, filter="data")
        return load("torchsparse", folder)


def main():
    import torchsparse
    from tests.release.cases import RELEASES
    from tests.release.flags import command_flags

    new, flags = load("torchsparse", ROOT), command_flags()
    for release, commit in RELEASES.items():
        path = ROOT / "tests/release/stored" / release / "interface.json"
        released = json.loads(path.read_text("utf-8"))
        names = released["names"]
        found = breaks(released_sources(commit), names, new, present_paths(torchsparse, names))
        found += missing_flags(released["flags"], flags)
        if found:
            sys.exit("\n".join([f"The interface of release {release} is broken:", *found]))
        print(f"The {len(names)} public names and the flags of release {release} are kept.")


if __name__ == "__main__":
    main()
