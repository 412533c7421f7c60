"""The commands put together, and what becomes of their errors."""

import os
import sys
from collections.abc import Callable, Sequence

from cyclopts import App, CycloptsError, MissingArgumentError, Parameter

import morbdo
from morbdo.cli import terminal
from morbdo.cli.check import check
from morbdo.cli.plot import plot
from morbdo.cli.problems import list_problems, new
from morbdo.cli.results import choose, compare, report
from morbdo.cli.run import run
from morbdo.cli.runs import runs
from morbdo.cli.sensitivity import sensitivity
from morbdo.cli.terminal import ExitStatus
from morbdo.cli.verify import verify
from morbdo.errors import BudgetError, InfeasibleError, MorbdoError, RunsNeeded
from morbdo.execution.signals import unwinding_on_signals
from morbdo.text import on_command_line

_COMMANDS: dict[str, Callable[..., ExitStatus | None]] = {
    "check": check,
    "run": run,
    "verify": verify,
    "sensitivity": sensitivity,
    "report": report,
    "choose": choose,
    "compare": compare,
    "plot": plot,
    "runs": runs,
    "list": list_problems,
    "new": new,
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, by default the one in `sys.argv`, and return its exit status."""
    tokens = list(sys.argv[1:] if arguments is None else arguments)
    try:
        with unwinding_on_signals(), on_command_line(), terminal.tidy_warnings():
            status = _app()(tokens, print_error=False, exit_on_error=False)
        sys.stdout.flush()
        return int(status or ExitStatus.DONE)
    except CycloptsError as error:
        command = f"morbdo {tokens[0]}" if tokens and tokens[0] in _COMMANDS else "morbdo"
        # In `run --beta 2 3 NAME` the list of targets takes the name too.
        listed = isinstance(error, MissingArgumentError) and len(tokens) > 3
        hint = " Put it before the options." if listed else ""
        terminal.complain("error", f"{error}{hint}\nSee: {command} --help")
        return ExitStatus.BAD_INPUT
    except RunsNeeded as need:
        if "--json" in tokens:
            terminal.show_json({"runs_needed": [str(path) for path in need.paths], "message": str(need)})
        else:
            print(terminal.printable(str(need), sys.stdout.encoding))
        return ExitStatus.RUNS_NEEDED
    except MorbdoError as error:
        terminal.report(error, str(error))
        return ExitStatus.MISSED if isinstance(error, InfeasibleError | BudgetError) else ExitStatus.BAD_INPUT
    except KeyboardInterrupt as interrupt:
        terminal.complain("stopped", str(interrupt) or "Interrupted.")
        return ExitStatus.INTERRUPTED
    except BrokenPipeError:
        # The reader has seen enough. Without this, Python would complain as it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return ExitStatus.CLOSED_PIPE
    except Exception as error:
        if os.environ.get("MORBDO_TRACEBACK"):
            raise
        terminal.report(
            error, f"Unexpected {type(error).__name__}: {error}\nSet MORBDO_TRACEBACK=1 to see where."
        )
        return ExitStatus.FAULT


def _app() -> App:
    app = App(
        name="morbdo",
        help="Pareto fronts on which every design meets its reliability target.\n\n"
        "Try: morbdo run two-bar-truss --beta 2 2.6 3",
        version=f"morbdo {morbdo.__version__}",
        help_format="plaintext",
        default_parameter=Parameter(negative=()),
        result_action="return_value",
        suppress_keyboard_interrupt=False,
    )
    for place, (name, command) in enumerate(_COMMANDS.items()):
        app.command(command, name=name, sort_key=place)
    return app
