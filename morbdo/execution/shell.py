"""The files that a command line may name, whether a program gets it as a list or a shell as one string.

Any word may be a program, as after ``timeout 10``, or a whole line for another shell, as after ``sh -c``. So
every word is tried as each. A word that is wrongly taken for a file can cost runs, but never a right value.
"""

import glob
import os
import re
import shlex
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import pairwise, product
from string import Template

# A word with its quotes, or a redirection of output. `shlex` would refuse a quote that is left open.
_TOKEN = re.compile(r""">>?|(?:"(?:\\.|[^"\\])*"|'[^']*'|\\.|[^\s;&|<>()`])+""", re.DOTALL)
# How `subprocess` hands a line to the shell on Windows, without escaping the quotes in it.
_CMD = re.compile(r'\s/c "(.*)"$', re.DOTALL | re.IGNORECASE)
_CHANGE_FOLDER = ("cd", "pushd", "/d")  # the last as in "cd /d" on Windows
_NUMBER = re.compile(r"[-+]?\d*\.\d+(e[-+]\d+)?")  # a line may have thousands, too many to look for


def files_named(arguments: Iterable[str], folder: str, env: Mapping[str, str]) -> list[str]:
    """The files that a program may run or read, if it starts in `folder` with the variables `env`.

    A file to which output is redirected is left out, unless the line has named it before.
    """
    found: list[str] = []
    replaced: set[str] = set()

    def read(words: Iterable[str], here: str, variables: dict[str, str]) -> None:
        folders = {here}
        for previous, text in pairwise(["", *words]):
            word = os.path.expanduser(_expanded(text, variables))
            name, _, value = word.rpartition("=")
            if previous in _CHANGE_FOLDER:
                folders |= {os.path.join(each, word) for each in (here, folder)}  # the last may be undone
                here = os.path.join(here, word)
            elif previous == ">":
                replaced.add(os.path.abspath(os.path.join(here, word)))
            elif previous != ">>" and not _NUMBER.fullmatch(word):
                for place, each in product(folders, {word, value}):
                    paths = _places(each, place, variables)
                    found.extend(path for path in paths if os.path.abspath(path) not in replaced)
                read([inner for inner in _words(text) if len(inner) < len(text)], here, dict(variables))
            if name.isidentifier():
                variables[name] = value

    read(arguments, folder, dict(env))
    return found


def _expanded(text: str, variables: Mapping[str, str]) -> str:
    return Template(text).safe_substitute(variables) if os.name == "posix" else os.path.expandvars(text)


def _words(line: str) -> Iterator[str]:
    """The words in a line, without their quotes."""
    for token in _TOKEN.findall(_CMD.sub(r" \1", line)):
        words = [token.replace('"', "")]  # on Windows, where a backslash is part of a path
        with suppress(ValueError):
            words = shlex.split(token) if os.name == "posix" else words
        yield from words


def _places(word: str, folder: str, variables: Mapping[str, str]) -> Iterator[str]:
    """The files that a word stands for in a folder: as a path, a pattern, or a program on the PATH."""
    if os.path.isfile(path := os.path.join(folder, word)):
        yield path
    elif "*" in word and any(map(str.isalnum, word)):  # a bare one is more often a product
        yield from glob.glob(os.path.join(glob.escape(folder), word))
    search = os.pathsep.join(os.path.join(folder, each) for each in os.get_exec_path(variables))
    if program := shutil.which(path if os.path.dirname(word) else word, path=search):
        yield program
