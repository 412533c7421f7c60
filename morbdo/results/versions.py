"""The versions of the software that makes a result."""

import platform
from functools import cache
from importlib import metadata

from morbdo.version import __version__

_LIBRARIES = ("numpy", "scipy", "pymoo", "moocore")


@cache
def current_versions() -> dict[str, str]:
    """Package → version."""
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    return {"morbdo": __version__, "python": platform.python_version(), **libraries}
