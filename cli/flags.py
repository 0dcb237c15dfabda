"""Single flags and arguments that several commands share, and the parsing of their values."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from orthofit.common.errors import InputError
from orthofit.common.limits import ID_PATTERN


def flag(help: str, metavar: str | None = None, *names: str, env: str | None = None) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, envvar=env and f"ORTHOFIT_{env}", show_default=False)


Table = Annotated[str, typer.Argument(metavar="TABLE", help="CSV, Parquet, xlsx, dta, sav, SAS, R, NumPy; - is stdin.")]
Job = Annotated[str, typer.Argument(metavar="JOB", help="The id that `submit` printed.")]

Question = Annotated[int, typer.Argument(metavar="N", help="The question's number.")]

Master = Annotated[str, flag("The master's URL.", "URL", env="MASTER")]
Ca = Annotated[str | None, flag("Trust the master's certificate if this authority signed it.", "FILE", env="CA")]
Home = Annotated[Path | None, flag("Your folder of keys, from `network join`.", "HOME", "--home", env="HOME")]
Yes = Annotated[bool, flag("Go on without asking.", None, "--yes")]
Categorical = Annotated[list[str] | None, flag("Every owner treats these columns as categories.", "A,B")]
OwnerEffects = Annotated[
    bool,
    flag(
        "Give each owner its own intercept. All owners can then work out each other's means.", None, "--owner-effects"
    ),
]
Json = Annotated[bool, flag("Print one JSON object.", None, "--json")]
FORMATS = ("text", "json", "csv", "markdown", "latex", "html")
Format = Annotated[
    str | None,
    flag(f"How to print the result: {', '.join(FORMATS[:-1])} or {FORMATS[-1]}. Default: text.", "FORMAT", "--format"),
]
Where = Annotated[str | None, flag('Use only the rows that meet this, such as "age >= 18".', "EXPR")]
Output = Annotated[Path | None, flag("Write the model here, for `predict`.", "MODEL")]
Plot = Annotated[Path | None, flag("Draw the result into this .png, .svg or .pdf file.", "FILE")]
Verbose = Annotated[bool, flag("Log workers and jobs as they come and go.", None, "--verbose", env="VERBOSE")]
LogJson = Annotated[bool, flag("Log one JSON object per line.", None, "--log-json", env="LOG_JSON")]


def names(values: list[str] | None) -> tuple[str, ...]:
    """Comma-separated, with CSV's quotes around a name that holds a comma."""
    import csv

    rows = csv.reader((value.replace("\n", " ") for value in values or ()), skipinitialspace=True)
    return tuple(name for row in rows for name in row if name.strip())


def choose_format(format: str | None, as_json: bool, known: Sequence[str]) -> str:
    if as_json and format not in (None, "json"):
        raise InputError(f"give either --json or --format {format}, not both")
    if format not in (None, *known):
        raise InputError(f'--format must be {", ".join(known[:-1])} or {known[-1]}, not "{format}"')
    return "json" if as_json else format or "text"


def strength(text: str | None) -> float | str | None:
    """A penalty's. Anything but a number is left for the client, which knows "auto" and names the fault in the rest."""
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def size(text: str | None, name: str) -> int | None:
    if text is None:
        return None
    match = re.fullmatch(r"(\d{1,15}(?:\.\d+)?) ?(?:([kmgt])(i?))?b?", text.strip().lower())
    power = " kmgt".index(match[2] or " ") if match else 0
    if not match or not 1 <= (count := int(float(match[1]) * (1024 if match[3] else 1000) ** power)) <= 2**60:
        raise InputError(f'{name} must be a size such as 500MB or 8GiB, not "{text}"')
    return count


def lifetime(text: str, name: str) -> float | None:
    """In seconds, or None for "forever"."""
    if (given := text.strip().lower()) == "forever":
        return None
    match = re.fullmatch(r"(\d{1,9}(?:\.\d+)?) ?(s|min|h|d)", given)
    if not match or (seconds := float(match[1]) * {"s": 1, "min": 60, "h": 3600, "d": 86400}[match[2]]) < 1:
        raise InputError(f'{name} must be "forever", or a time of 1s or more such as 90min, 12h or 7d, not "{text}"')
    return seconds


def job_id(text: str) -> str:
    if not re.fullmatch(ID_PATTERN, text):
        raise InputError(f'"{text}" is not a job\'s id. `orthofit status` lists the jobs.')
    return text
