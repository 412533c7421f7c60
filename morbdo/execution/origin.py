"""Telling the user's own code from installed code."""

import functools
import os
import sys
import sysconfig
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

_MORBDO = Path(__file__).resolve().parents[1]
_PACKAGE_FOLDERS = {"site-packages", "dist-packages"}


@functools.cache
def _libraries() -> tuple[Path, ...]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    return tuple(Path(folder).resolve() for folder in folders)


@functools.cache
def is_morbdo(file: str) -> bool:
    """Whether a file is part of morbdo itself. The example problems are written as a user's are."""
    path = Path(file).resolve()
    return path.is_relative_to(_MORBDO) and not path.is_relative_to(_MORBDO / "problems")


@functools.cache
def is_installed(file: str) -> bool:
    """Whether a file belongs to Python or to an installed package."""
    if file.startswith("<"):  # code without a file: a frozen module, or else a prompt's or exec's
        return file.startswith("<frozen")
    path = Path(file).resolve()
    if path.is_relative_to(_MORBDO):
        return is_morbdo(file)
    in_packages = not _PACKAGE_FOLDERS.isdisjoint(path.parts)
    return in_packages or any(map(path.is_relative_to, _libraries()))


def is_users(module: object) -> bool:
    """Whether `module` is Python source of the user's own. One without a file is, if it was made by hand."""
    if not issubclass(type(module), ModuleType):
        return False
    # Past any __getattribute__, with which a lazy module would load itself.
    namespace = object.__getattribute__(module, "__dict__")
    file = namespace.get("__file__")
    if namespace.get("__name__") == "__main__":
        return True
    if isinstance(file, str):
        return os.path.splitext(file)[1] not in {".so", ".pyd"} and not is_installed(file)
    spec = namespace.get("__spec__")
    if spec is None:
        return "__builtins__" in namespace
    try:
        return any(
            not is_installed(folder) for folder in getattr(spec, "submodule_search_locations", None) or ()
        )
    except KeyError:  # a namespace package whose parent is not imported
        return False


def places_of(package: str) -> list[str]:
    """The file or folders of a top-level module, without importing it; none if built in or absent."""
    try:
        spec = find_spec(package)
    except (ImportError, ValueError):
        return []
    if spec is None:
        return []
    return list(
        spec.submodule_search_locations or ([spec.origin] if spec.has_location and spec.origin else [])
    )


def is_users_package(package: str) -> bool:
    """Whether a top-level module is the user's own, whether or not it has been imported."""
    return is_users(sys.modules.get(package)) or not all(map(is_installed, places_of(package)))


def package_of(file: str) -> str | None:
    """The top-level name of the installed package that a file is in; None for Python's own and morbdo's."""
    parts = Path(file).parts
    inside = [i + 1 for i, part in enumerate(parts[:-1]) if part in _PACKAGE_FOLDERS]
    return parts[inside[-1]].partition(".")[0] if inside and not is_morbdo(file) else None
