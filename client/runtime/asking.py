"""Asking the user for a yes, from the command or from Python."""

from collections.abc import Callable

from orthofit.common.errors import InputError

# Shows a text, puts a question about it, and returns the reply. It raises `EOFError` if there is nobody to ask.
Ask = Callable[[str, str], str]


def agreed_already(text: str, question: str) -> str:
    return "yes"


def ask_by_input(text: str, question: str) -> str:
    """`input` works in a notebook too, which is no terminal."""
    try:
        return input(f"{text}\n{question}")
    except EOFError:
        raise EOFError("There is nobody to ask: to go on, give yes=True.") from None


def confirm(ask: Ask, text: str, question: str, refusal: str) -> None:
    """Return if the user says yes. If not, raise with `refusal`."""
    try:
        reply = ask(text, f"{question} [y/N] ")
    except EOFError as nobody:
        raise InputError(f"{refusal} {nobody}") from None
    if reply.strip().lower() not in ("y", "yes"):
        raise InputError(refusal)
