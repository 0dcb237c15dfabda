"""Sets of flags that several commands share. Each flag is declared once, as a field of a group.

A command takes a group by naming it as a parameter's type, and `expand` turns the fields into flags.
The client is imported only when a group is used, so that `--help` is quick.
"""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .flags import Where, flag, names, strength

if TYPE_CHECKING:
    from orthofit.client.inputs.tables import ModelSpec, ReadOptions
    from orthofit.client.solvers.options import Options


def expand(command: Callable[..., None]) -> Callable[..., None]:
    """The command as Typer needs it, with a parameter for each field of each group."""
    own = inspect.signature(command).parameters
    grouped = [name for name, each in own.items() if is_dataclass(each.annotation)]
    groups = {name: inspect.signature(own[name].annotation).parameters for name in grouped}

    @functools.wraps(command)
    def expanded(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = own[name].annotation(**{field: given.pop(field) for field in group})
        command(**given)

    assert not any(name in group for name in groups for group in groups.values()), "a flag has the name of a group"
    flags = [each for name in own for each in groups.get(name, {name: own[name]}).values()]
    expanded.__signature__ = inspect.Signature([each.replace(kind=each.KEYWORD_ONLY) for each in flags])  # type: ignore[attr-defined]
    expanded.__annotations__ = {each.name: each.annotation for each in flags}
    return expanded


def _parsed(flags: dict[str, Any]) -> dict[str, Any]:
    """A model's flags, with lists of names split, and strengths as numbers."""
    lists = {name: names(flags[name]) for name in flags.keys() & {"features", "drop", "cluster"}}
    return flags | lists | {name: strength(flags[name]) for name in flags.keys() & {"ridge", "lasso"}}


_RIDGE = "Add L times the sum of the squared slopes to the loss."
_AUTO_RIDGE = "With auto, generalised cross-validation chooses L."

_HIDDEN = typer.Option(hidden=True)

Lasso = Annotated[
    str | None,
    flag(
        "The lasso's strength, which scikit-learn calls alpha. With auto, the Bayesian information criterion chooses "
        "it.",
        "L|auto",
    ),
]
L1Ratio = Annotated[float | None, flag("The lasso's share of the penalty, for an elastic net. Default: 1.", "R")]


@dataclass
class Columns:
    """Which columns play which part."""

    target: Annotated[str | None, flag("The column to predict.", "COL")] = None
    features: Annotated[list[str] | None, flag("Use only these columns.", "A,B")] = None
    drop: Annotated[list[str] | None, flag("Use all columns but these.", "A,B")] = None
    formula: Annotated[str | None, flag('A formula, such as "log(price) ~ carat * cut".', "F")] = None
    no_intercept: Annotated[bool, flag("Fit through the origin.", None, "--no-intercept")] = False
    weights: Annotated[str | None, flag("The column of row weights.", "COL")] = None
    offset: Annotated[str | None, flag("Add this column to the linear predictor as it is.", "COL")] = None
    where: Where = None

    def spec(self) -> "ModelSpec":
        from orthofit.client.inputs.tables import ModelSpec

        given = _parsed(vars(self))
        return ModelSpec(intercept=not given.pop("no_intercept"), **given)


@dataclass
class AnyModel(Columns):
    ridge: Annotated[str, flag(f"{_RIDGE} {_AUTO_RIDGE}", "L|auto")] = "0.0"
    lasso: Lasso = None
    l1_ratio: L1Ratio = None
    family: Annotated[
        str,
        flag(
            "Fit by least squares (gaussian, the default), or fit a logistic (binomial) or Poisson model.",
            "gaussian|binomial|poisson",
        ),
    ] = "gaussian"
    event: Annotated[
        str | None,
        flag(
            "The target's value that counts as the event, such as the one whose odds a logistic model gives.", "LEVEL"
        ),
    ] = None
    errors: Annotated[str | None, flag("The kind of standard error.", "classical|HC0|HC1|HC2|HC3")] = None
    robust: Annotated[bool, flag("The same as --errors HC1.", None, "--robust")] = False
    cluster: Annotated[list[str] | None, flag("Cluster the standard errors by one column or two.", "A[,B]")] = None


@dataclass
class PooledModel(AnyModel):
    """Owners who hold different rows can also fit a Cox model."""

    formula: Annotated[
        str | None,
        flag(
            'A formula, such as "log(price) ~ carat * cut". If the owners hold different rows, "Surv(time, event) ~ '
            'age + sex" gives a Cox model.',
            "F",
        ),
    ] = None


@dataclass
class EncodedModel(AnyModel):
    """What `encode` does not take is hidden. It is still understood, so that it can be refused with the reason."""

    ridge: Annotated[str, flag(_RIDGE, "L")] = "0.0"
    lasso: Annotated[str | None, _HIDDEN] = None
    l1_ratio: Annotated[float | None, _HIDDEN] = None
    family: Annotated[str, _HIDDEN] = "gaussian"
    event: Annotated[str | None, _HIDDEN] = None
    errors: Annotated[str | None, _HIDDEN] = None
    robust: Annotated[bool, _HIDDEN] = False
    cluster: Annotated[list[str] | None, _HIDDEN] = None


@dataclass
class Refit:
    """Another model of an encoded table."""

    features: Annotated[list[str] | None, flag("Use only these of the encoded terms.", "A,B")] = None
    drop: Annotated[list[str] | None, flag("Use all encoded terms but these.", "A,B")] = None
    ridge: Annotated[
        str | None, flag(f"{_RIDGE} {_AUTO_RIDGE} Give 0 to remove a ridge that was encoded.", "L|auto")
    ] = None
    lasso: Lasso = None
    l1_ratio: L1Ratio = None

    def keywords(self) -> dict[str, Any]:
        """Those of `Fit.refit` that were given. They are checked now, as the job may take long."""
        from orthofit.client.inputs.choices import Penalty

        given = _parsed(vars(self))
        Penalty.of(given["ridge"] or 0, given["lasso"], given["l1_ratio"])
        return {name: value for name, value in given.items() if value not in (None, ())}


@dataclass
class Reading:
    """How a file is written."""

    dictionary: Annotated[str | None, flag("A TOML file that renames, recodes and scales columns.", "FILE")] = None
    na: Annotated[
        list[str] | None,
        flag(
            "Read this text as a missing value, in one column or in all. You can give it several times.", "[COL=]TOKEN"
        ),
    ] = None
    delimiter: Annotated[str | None, flag("The character between cells.", "CHAR")] = None
    decimal: Annotated[str | None, flag("The decimal mark: . or ,", "CHAR")] = None
    encoding: Annotated[str | None, flag("The text encoding, such as cp1250.", "NAME")] = None
    sheet: Annotated[str | None, flag("The workbook's sheet, or an R workspace's data frame.", "NAME")] = None
    date_order: Annotated[str | None, flag("How to read 01/02/2024.", "dmy|mdy")] = None
    header_row: Annotated[int | None, flag("The row that holds the columns' names, counted from 1.", "N")] = None
    columns: Annotated[list[str] | None, flag("The columns' names, for a file with no header.", "A,B,...")] = None
    keep: Annotated[
        list[str] | None,
        flag(
            "Read this text as a category, although it looks like a missing value. You can give it several times.",
            "TOKEN",
        ),
    ] = None

    def keywords(self) -> dict[str, Any]:
        return vars(self) | {"columns": names(self.columns)}

    def files(self) -> list[str]:
        """Those that it reads, beside the table."""
        return [self.dictionary] if self.dictionary else []


@dataclass
class ReadingToFit(Reading):
    """A saved model knows its categories, so only a command that fits asks for them."""

    categorical: Annotated[list[str] | None, flag("Treat these columns as categories.", "A,B")] = None

    def options(self, **instead: Any) -> "ReadOptions":
        from orthofit.client.inputs.reading import read_options

        return read_options(self.keywords() | {"categorical": names(self.categorical)} | instead)


@dataclass
class ReadingToRehearse(ReadingToFit):
    dictionary: Annotated[
        list[str] | None,
        flag(
            "A TOML file that renames, recodes and scales this owner's columns. Give it once for each owner, or "
            "without OWNER= for all of them.",
            "OWNER=FILE",
        ),
    ] = None  # type: ignore[assignment]

    def files(self) -> list[str]:
        return [path for text in self.dictionary or () for path in (text, text.partition("=")[2])]


@dataclass
class Mixing:
    transform: Annotated[
        str, flag("The secret row transform. Default: mix.", "mix|garbled|srht|haar", env="TRANSFORM")
    ] = "mix"
    seed: Annotated[int | None, flag("Make the key from this number. For experiments only.", "S")] = None


@dataclass
class Encoding(Mixing):
    blocks: Annotated[
        int | None,
        flag("Cut the rows into this many blocks. The default is 8, and more for large tables.", "K", env="BLOCKS"),
    ] = None
    hide: Annotated[
        str,
        flag(
            "What to keep from the master. On a wide table `model` costs far less, and shows how collinear the columns "
            "are. `rows` shows their correlations and the model. Default: all.",
            "all|model|rows",
            env="HIDE",
        ),
    ] = "all"


@dataclass
class Job:
    quorum: Annotated[
        int | None,
        flag(
            "Close a round once this many blocks have been answered. The default is three quarters of them, rounded "
            "up.",
            "Q",
            env="QUORUM",
        ),
    ] = None
    replicas: Annotated[
        int, flag("Give each block to this many workers from the start. Default: 1.", "R", env="REPLICAS")
    ] = 1
    deadline: Annotated[
        float | None,
        flag(
            "Close a round after this many seconds, with the answers that have come by then.", "SECONDS", env="DEADLINE"
        ),
    ] = None
    method: Annotated[
        str,
        flag(
            "Search for the exact answer, which is the default, or take the paper's gradient steps.",
            "exact|paper",
            env="METHOD",
        ),
    ] = "exact"
    step: Annotated[
        float | None,
        flag(
            "The size of a step under --method paper, in units of 1/σ² for the largest singular value σ. Default: 0.5.",
            "S",
        ),
    ] = None
    step_decay: Annotated[float | None, flag("Under --method paper, divide each step by 1 + D·(round − 1).", "D")] = (
        None
    )
    tol: Annotated[
        float | None,
        flag(
            "Stop once the estimated error is this small. By default the search goes on until only rounding errors "
            "are left.",
            "T",
            env="TOL",
        ),
    ] = None
    max_rounds: Annotated[
        int | None,
        flag("Stop after this many rounds. The default is 10000, or 100 under --method paper.", "N", env="MAX_ROUNDS"),
    ] = None
    timeout: Annotated[
        float | None,
        flag(
            "End the job after this many seconds, and give the best estimates found by then.", "SECONDS", env="TIMEOUT"
        ),
    ] = None


def pipeline_options(*groups: Mixing | Job) -> "Options":
    from orthofit.client.solvers.options import Options

    return Options.from_keywords({name: value for group in groups for name, value in vars(group).items()})
