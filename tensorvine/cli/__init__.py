"""The `tensorvine` command. A command imports torch only when it runs, so `--help` is quick."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from typing import Annotated, Any, NoReturn

import typer

from tensorvine import __version__
from tensorvine.cli.download import download
from tensorvine.cli.evaluate import evaluate
from tensorvine.cli.options import report, warn_of_repeats
from tensorvine.cli.parse import parse
from tensorvine.cli.show import show
from tensorvine.cli.train import train
from tensorvine.errors import UserError, is_out_of_memory
from tensorvine.process import unwinding_on_termination

app = typer.Typer(
    help="Train, score and run fast chart parsers.",
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (train, evaluate, parse, show, download):
    app.command()(command)


def _say_version(asked: bool) -> None:
    if asked:
        typer.echo(f"tensorvine {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_say_version, is_eager=True, help="Print the version."),
    ] = False,
) -> None:
    pass


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run a command. A user's mistake is one line on standard error, and exit status 2."""
    arguments = sys.argv[1:] if arguments is None else arguments
    # A corpus makes millions of objects and no cycles; at the default, collecting takes as long
    # as parsing.
    gc.set_threshold(200_000)
    warnings.formatwarning = lambda message, *_, **__: f"tensorvine: warning: {message}\n"
    commands: Any = typer.main.get_command(app)
    if arguments and arguments[0] in commands.commands and os.environ.get("RANK", "0") == "0":
        warn_of_repeats(commands.commands[arguments[0]], arguments[1:])
    try:
        # A rank may be waiting for the others, where Python would never see the signal.
        with nullcontext() if "LOCAL_RANK" in os.environ else unwinding_on_termination():
            status = commands(list(arguments) or ["--help"], "tensorvine", standalone_mode=False)
        sys.exit(status or 0)
    except UserError as error:
        _refuse(str(error))
    except typer.TyperException as error:
        if "LOCAL_RANK" in os.environ and list(arguments[:1]) == ["train"]:
            _refuse_once(error.format_message())
        _refuse(error.format_message())
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        _refuse("out of memory; shorter sentences need less, as does a smaller k or batch_words")


def _refuse_once(problem: str) -> None:
    """Under torchrun, every rank has the same wrong arguments."""
    from tensorvine.training.ranks import joined

    with suppress(UserError), joined(report):
        raise UserError(problem)


def _refuse(problem: str) -> NoReturn:
    report(problem)
    sys.exit(2)
