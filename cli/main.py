"""The command's entry point, and the one place where errors become exit codes."""

import errno
import os
import signal
import stat
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer

import orthofit.common.startup  # noqa: F401
from orthofit.common.errors import OrthofitError, OrthofitWarning
from orthofit.common.process import POSIX
from orthofit.common.version import VERSION

from . import ask, fitting, groups, network, research, serving, site, stepwise, study
from .display import say

_COMMANDS: Sequence[Callable[..., None]] = (
    fitting.fit,
    fitting.predict,
    stepwise.encode,
    stepwise.submit,
    stepwise.status,
    stepwise.result,
    stepwise.cancel,
    serving.master,
    serving.worker,
    research.sketch,
    research.experiment,
)
_GROUPS: dict[str, tuple[str, Sequence[Callable[..., None]]]] = {
    "network": (
        "Join sites and analysts once, for as many questions as the work needs.",
        (network.create, network.join, network.confirm, network.status, network.delete, network.rehearse),
    ),
    "site": (
        "Answer a network's questions about your table.",
        (site.serve, site.pending, site.approve, site.refuse, site.log, site.health),
    ),
    "ask": (
        "Put a question to a network.",
        (ask.columns, ask.describe, ask.fit, ask.survival, ask.list_, ask.result, ask.cancel, ask.report),
    ),
    "study": (
        "Fit one model with other owners, without pooling your tables.",
        (study.create, study.join, study.status, study.log, study.delete, study.rehearse),
    ),
}


def build_app(arguments: Sequence[str] = ()) -> typer.Typer:
    """Typer takes a while to read each command's flags. So if `arguments` name a command, the others are left out."""
    app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False, no_args_is_help=True)
    app.callback()(_about)
    commands = [(app, [each.__name__], each) for each in _COMMANDS]
    for name, (about, members) in _GROUPS.items():
        app.add_typer(group := typer.Typer(no_args_is_help=True, rich_markup_mode=None), name=name, help=about)
        commands += [(group, [name, each.__name__.removesuffix("_")], each) for each in members]
    named = [(group, words, each) for group, words, each in commands if list(arguments[: len(words)]) == words]
    for group, words, command in named or commands:
        group.command(words[-1])(groups.expand(command))
    return app


def _print_version(asked: bool) -> None:
    if asked:
        from orthofit.common import compiled

        print(f"orthofit {VERSION} ({'with' if compiled.kernels else 'without'} the C kernels)")
        if not compiled.kernels:
            say(f"Without the C kernels, encoding takes up to five times as long. {compiled.WAY_OUT}")
        raise typer.Exit


def _about(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, help="Print the version, and whether the C kernels are installed."
        ),
    ] = False,
) -> None:
    """Regression for owners who may not pool their tables, on machines that they neither trust nor wait for.

    Sites join a `network` once, and an analyst can then `ask` them for many models. Several owners fit one model with
    `study`, whether they hold different rows or different columns. One owner alone starts with `fit`.
    """


def _show_warning(message: Warning | str, *details: Any) -> None:
    say(f"warning: {message}")


def _unwind(number: int, frame: object) -> None:
    signal.signal(number, signal.SIG_IGN)  # a second one must not cut the clean-up short
    sys.exit(128 + number)


def _is_broken_pipe(error: OSError) -> bool:
    """Windows calls a write to a pipe that nobody reads an invalid argument."""
    if not POSIX and error.errno == errno.EINVAL and error.filename is None:
        return stat.S_ISFIFO(os.fstat(sys.stdout.fileno()).st_mode)
    return isinstance(error, BrokenPipeError)


def main() -> None:
    warnings.showwarning = _show_warning  # type: ignore[assignment]
    warnings.simplefilter("always", OrthofitWarning)
    signal.signal(signal.SIGTERM, _unwind)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        # On Windows, Typer would expand the * of a formula or of --na into file names.
        build_app(sys.argv[1:])(prog_name="orthofit", windows_expand_args=False)
    except OrthofitError as error:
        say(f"error: {error}")
        sys.exit(error.exit_code)
    except MemoryError:
        say("error: this machine ran out of memory")
        sys.exit(1)
    except OSError as error:
        if _is_broken_pipe(error):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit complains
        else:
            say(f"error: {error.filename or 'a system call'}: {error.strerror or error}")
        sys.exit(1)
