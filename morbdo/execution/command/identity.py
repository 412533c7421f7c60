"""What the results of a `Command` depend on, for the cache."""

import os
from pathlib import Path
from typing import Any

from morbdo.execution.audit import whole_paths
from morbdo.execution.command.command import Command
from morbdo.execution.command.template import has_placeholder
from morbdo.execution.digests import sha256


def identify(command: Command) -> tuple[dict[str, Any], dict[str, Path]]:
    """Its settings and its files, each by what a message would call it.

    Neither changes when the problem's folder is moved, except where a file is named within other text.
    """
    portable, program, texts = command._places.portable, command.program(), command.texts()
    arguments = list(command.arguments)
    files = {f"the program {program.name}": program}
    if os.path.isabs(arguments[0]):
        arguments[0] = portable(program)
    for position, (key, path) in command.named().items():
        if not path.is_dir():
            arguments[position] = key + portable(path)
            files[f"the file {path.name} (argument {position})"] = path
        else:
            arguments[position] = f"{key}{path}"
    for name, path in command.sources().items():
        files[f"the {'template' if name in texts else 'file'} {name!r}"] = path
    files |= {str(path): path for path in _mentioned(command, texts) if path not in files.values()}
    settings = {
        "the arguments": arguments,
        "the command's inputs": command.inputs,
        "the reader": command.read,
        "the list of files": sorted(command.files),
        "stdin": command.stdin,
        "env": command.env,
    }
    return settings | {f"the template {name!r}": sha256(text) for name, text in texts.items()}, files


def _mentioned(command: Command, texts: dict[str, str]) -> list[Path]:
    """The files named by their whole path inside a template, an argument or an environment variable.

    In the last two that may be a file that is not there yet.
    """
    lines = [*command.arguments[1:], *command.env.values()]
    given = [
        *(path for line in lines for path in whole_paths(line)),
        *filter(os.path.isabs, command.env.values()),
    ]
    found = [
        path
        for path in given
        if not has_placeholder(path)
        and (os.path.isfile(path) or (not os.path.exists(path) and os.path.isdir(os.path.dirname(path))))
    ]
    found += [path for text in texts.values() for path in whole_paths(text) if os.path.isfile(path)]
    return [Path(os.path.normpath(path)) for path in found]


def added_state(command: Command) -> dict[str, Any]:
    """The attributes that a subclass has added."""
    usual = vars(Command(["true"], []))
    return {name: value for name, value in vars(command).items() if name not in usual}
