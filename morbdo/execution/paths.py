"""Finding the names of files in text."""

import re

# A whole path within other text: after a separator, or an option such as -I.
_WHOLE_PATH = re.compile(
    r"""(?:^|(?<=[\s=,;:@<>("'])|(?<=-[A-Za-z]))(?:/|[A-Za-z]:[\\/])[^\s,;:<>|&()"'\0]+"""
)
_QUOTED = re.compile(r"""(["'])((?:/|[A-Za-z]:[\\/])[^\n]*?)\1""")


def whole_paths(text: str) -> list[str]:
    """What may be whole paths in a command line or an input deck."""
    return [*_WHOLE_PATH.findall(text), *(path for _, path in _QUOTED.findall(text))]
