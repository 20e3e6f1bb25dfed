"""Bring scikit-multiflow's Hoeffding tree into sps/_vendor/ at build time. setup.py runs this.

The package's last release does not install on Python 3.11 or later, but its tree is pure Python. The modules that the
tree needs are taken from a published wheel. Only their import prefix changes, and each `__init__` is cut down to them.
"""

import ast
import hashlib
import os
import re
import subprocess
import sys
import tempfile
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Mapping
from importlib.util import resolve_name
from pathlib import Path

SHA256 = "3472ad086b55be4791a245905bc9e0b98f788296b6409c39756287fb7d6752bc"
DOWNLOAD = (
    "download --no-deps --only-binary=:all: --python-version=3.8 --platform=manylinux2010_x86_64 "
    "scikit-multiflow==0.5.3"
)
LICENCE = "scikit_multiflow-0.5.3.dist-info/LICENSE"
TREE = "skmultiflow/trees/hoeffding_tree.py"
WHEEL_VARIABLE = "SPS_MULTIFLOW_WHEEL"


def vendor(target: Path) -> None:
    """Fill `target` unless that is done. A wheel that the user named must be right; a failed download only warns."""
    if (target / TREE).is_file():
        return
    try:
        if named := os.environ.get(WHEEL_VARIABLE):
            unpack(Path(named), target)
        else:
            with tempfile.TemporaryDirectory() as folder:
                unpack(download(Path(folder)), target)
    except (OSError, subprocess.TimeoutExpired) as error:
        if named:
            raise SystemExit(f"error: {WHEEL_VARIABLE}: {error}") from None
        print(
            f"warning: building without scikit-multiflow ({error}). Searches will work, but training will not. "
            f"To train, fetch its wheel with `pip {DOWNLOAD}` and build again with {WHEEL_VARIABLE} set to its path.",
            file=sys.stderr,
        )


def download(folder: Path) -> Path:
    command = [sys.executable, "-m", "pip", *DOWNLOAD.split(), "--retries=1", "--no-input", f"--dest={folder}"]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=300, check=False)
    for wheel in folder.glob("*.whl"):
        return wheel
    raise OSError(done.stderr.strip().rpartition("\n")[2] or "pip fetched nothing")


def unpack(wheel: Path, target: Path) -> None:
    digest = hashlib.sha256(wheel.read_bytes()).hexdigest()
    if digest != SHA256:
        raise OSError(f"{wheel.name} has SHA-256 {digest}, not {SHA256}")
    with zipfile.ZipFile(wheel) as archive:
        sources = {name: archive.read(name).decode() for name in archive.namelist() if name.endswith(".py")}
        files = {"__init__.py": "", "skmultiflow/LICENSE": archive.read(LICENCE).decode(), **needed_modules(sources)}
    # The tree goes last: it is the mark of a finished job.
    for name in sorted(files, key=TREE.__eq__):
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        text = re.sub(r"(?m)^(\s*from )skmultiflow\b", r"\1sps._vendor.skmultiflow", files[name])
        (target / name).write_text(text, encoding="utf-8")


def needed_modules(sources: Mapping[str, str]) -> dict[str, str]:
    """The tree's module, all that it imports, and `__init__` files that offer no more than that."""
    modules: dict[str, str] = {}
    offered: defaultdict[str, set[str]] = defaultdict(set)
    queue = [TREE]
    while queue:
        if (path := queue.pop()) in modules:
            continue
        modules[path] = sources[path]
        for origin, name in imports(path, sources):
            if origin.endswith("__init__.py"):
                offered[origin].add(name)
                queue += [home for home, offer in imports(origin, sources) if offer == name]
            else:
                queue.append(origin)
    for init in {f"{folder.as_posix()}/__init__.py" for path in modules for folder in Path(path).parents[:-1]}:
        kept = [(home, name) for home, name in imports(init, sources) if name in offered[init]]
        modules[init] = "".join(f"from .{Path(home).stem} import {name}\n" for home, name in kept)
    return modules


def imports(path: str, sources: Mapping[str, str]) -> Iterator[tuple[str, str]]:
    """Each name that a file imports from its own package, with the file that it comes from."""
    package = ".".join(Path(path).parent.parts)
    for node in ast.walk(ast.parse(sources[path])):
        if isinstance(node, ast.ImportFrom):
            stem = resolve_name("." * node.level + (node.module or ""), package).replace(".", "/")
            for origin in {f"{stem}.py", f"{stem}/__init__.py"} & sources.keys():
                yield from ((origin, alias.name) for alias in node.names)
