"""The `sparse4d` command."""

import atexit
import gc
import sys
from importlib import import_module
from typing import Annotated

import typer

import sparse4d

# Each module has a function of its own name, and imports what is heavy only when that runs.
_COMMANDS = (
    *("serve", "acquire", "plan", "reconstruct", "inpaint", "sweep", "simulate"),
    *("worker", "driver", "doctor", "keys"),
)


def _show_version(asked: bool) -> None:
    if asked:
        print(sparse4d.__version__)
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Acquisition control and live reconstruction for compressive 4D-STEM."""


def application() -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_root)
    for name in _COMMANDS:
        app.command(name)(getattr(import_module(f"sparse4d.service._cli.{name}"), name))
    return app


def main() -> None:
    # Imports make many objects and no garbage. Searching them would take a tenth of a short run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    try:
        application()(prog_name="sparse4d")
    except Exception as error:
        from pydantic import ValidationError

        from sparse4d._errors import InputError, one_line
        from sparse4d.drivers import DetectorError

        for_users = InputError | ValidationError | DetectorError | OSError | MemoryError
        if not isinstance(error, for_users):
            raise
        print(f"error: {one_line(error)}", file=sys.stderr)
        sys.exit(1)
