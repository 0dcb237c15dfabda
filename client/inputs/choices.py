"""A model's penalty and kind of standard error, and which of them go with which family and kind of fit.

`check_combination` is the table in docs/statistics.md.
"""

import math
import numbers
from dataclasses import dataclass
from typing import Literal, Self

from orthofit.client.runtime.arguments import check_choice
from orthofit.common.errors import InputError

from .tables.formulas.survival import COX, family_of, is_cox
from .tables.options import ModelSpec

AUTO = "auto"
FAMILY_NAMES = ("gaussian", "binomial", "poisson")
ROBUST_KINDS = ("HC0", "HC1", "HC2", "HC3")

KindOfFit = Literal["fit", "steps", "rows", "columns"]  # the last two are studies


def check_strength(name: str, value: object) -> float | str:
    if isinstance(value, str) and value == AUTO:
        return AUTO
    if not (isinstance(value, numbers.Real) and 0 <= float(value) < math.inf):
        raise InputError(f'{name} must be a finite number, 0 or more, or "auto", not {value!r}')
    return float(value)


@dataclass(frozen=True)
class Penalty:
    """At most one of `ridge` and `lasso` is set, to a number or to "auto". It is false if neither is."""

    ridge: float | str = 0.0
    lasso: float | str = 0.0
    l1_ratio: float = 1.0

    @classmethod
    def of(cls, ridge: object, lasso: object = None, l1_ratio: object = None) -> Self:
        """From a user's values, which are checked. None means that one was not given."""
        if l1_ratio is not None and lasso is None:
            raise InputError("--l1-ratio divides the penalty that --lasso sets, so it needs --lasso")
        ratio = 1.0 if l1_ratio is None else l1_ratio
        if not (isinstance(ratio, numbers.Real) and 0 < float(ratio) <= 1):
            advice = ". For a penalty on the squares alone, use --ridge" * (
                isinstance(ratio, numbers.Real) and ratio == 0
            )
            raise InputError(f"--l1-ratio must be above 0 and at most 1, not {ratio!r}{advice}")
        penalty = cls(
            check_strength("ridge", ridge), check_strength("lasso", 0 if lasso is None else lasso), float(ratio)
        )
        if penalty.ridge and penalty.lasso:
            raise InputError("give either --ridge or --lasso. For both kinds of penalty, give --lasso with --l1-ratio")
        return penalty

    def __bool__(self) -> bool:
        return bool(self.ridge or self.lasso)

    @property
    def name(self) -> str:
        return "ridge" if self.ridge else "lasso" if self.l1_ratio == 1 else "elastic net"

    @property
    def in_rows(self) -> float:
        """The ridge that is encoded as extra rows, so that the workers' point has it already."""
        return 0.0 if isinstance(self.ridge, str) else self.ridge

    @property
    def needs_factor(self) -> bool:
        """Whether it is applied to the table's factor, after the workers have solved the fit without it."""
        return bool(self.lasso) or self.ridge == AUTO


def penalty_of(spec: ModelSpec) -> Penalty:
    return Penalty.of(spec.ridge, spec.lasso, spec.l1_ratio)


def errors_of(spec: ModelSpec) -> str:
    """The kind of standard error: "classical", one of `ROBUST_KINDS`, or "cluster"."""
    if spec.errors is not None:
        check_choice("errors", spec.errors, "classical", *ROBUST_KINDS)
    if spec.robust and spec.errors not in (None, "HC1"):
        raise InputError(f"--robust means --errors HC1, so it cannot go with --errors {spec.errors}")
    if not spec.cluster:
        return spec.errors or ("HC1" if spec.robust else "classical")
    if len(spec.cluster) > 2:
        raise InputError(f"--cluster takes one column or two, not {len(spec.cluster)}")
    if spec.errors not in (None, "HC1"):
        raise InputError(
            f"--cluster is a kind of standard error of its own, with the small-sample factor of HC1. "
            f"Leave --errors {spec.errors} out"
        )
    return "cluster"


def check_combination(spec: ModelSpec, kind: KindOfFit) -> None:
    """Raise, with the reason, for options that do not go together in this kind of fit."""
    if is_cox(spec):
        _check_cox(spec, kind)
    elif isinstance(spec.family, str) and spec.family == COX:
        raise InputError('a Cox model is asked for by its formula, as in --formula "Surv(time, event) ~ x"')
    else:
        check_choice("family", spec.family, *FAMILY_NAMES)
    penalty, errors = penalty_of(spec), errors_of(spec)
    if kind == "steps" and (spec.family != "gaussian" or errors != "classical"):
        raise InputError(
            "a fit in steps is for least squares with classical errors. Other families and errors need the table "
            "after the job has started, so use `fit`."
        )
    if kind == "columns":
        _check_by_columns(spec, penalty, errors)
    if penalty and errors != "classical":
        raise InputError(
            f"{'clustered' if errors == 'cluster' else 'robust'} standard errors are not valid under "
            f"a{'n' * (penalty.name[0] == 'e')} {penalty.name} penalty. Choose one or the other."
        )
    if penalty.needs_factor and family_of(spec) != "gaussian":
        raise InputError(
            f"{_flag(penalty)} is for least squares, where one factor of the table gives the fit under every penalty. "
            f"The {family_of(spec)} family has no such factor. It takes --ridge with a number."
        )
    if penalty.needs_factor and kind == "steps":
        raise InputError(f"{_flag(penalty)} is applied after the job. Encode without it, and give it to `result`.")


def _check_cox(spec: ModelSpec, kind: KindOfFit) -> None:
    if kind != "rows":
        cause = (
            "a study by columns cannot have Surv(): each row's risk would have to pass between the owners"
            if kind == "columns"
            else "Surv() cannot be fitted on workers: a Cox model needs the rows in order of time, which encoding hides"
        )
        raise InputError(
            f"{cause}. Cox models are for sites that hold different people. Use `orthofit ask fit` in a network, or a "
            "study by rows, which `orthofit study rehearse` runs on one machine."
        )
    if spec.family not in ("gaussian", COX):  # the first is the flag's default
        raise InputError(f"Surv() makes this a Cox model, so it cannot have --family {spec.family}. Leave that out")
    if (errors := errors_of(spec)) in ("HC2", "HC3"):
        raise InputError(f"--errors {errors} needs leverages, which a Cox model's rows do not have. Use --robust")


def _flag(penalty: Penalty) -> str:
    return "--lasso" if penalty.lasso else "--ridge auto"


def refuse_offset_by_columns() -> InputError:
    return InputError(
        "a study by columns cannot have an offset: each row's value would have to pass to the target's owner. "
        "If one owner holds both, write the target as I(y - offset)."
    )


def _check_by_columns(spec: ModelSpec, penalty: Penalty, errors: str) -> None:
    sandwich = "--cluster" if spec.cluster else "--robust" if spec.robust else f"--errors {errors}"
    per_row = {
        "--weights": (spec.weights is not None, "weight"),
        sandwich: (errors != "classical", "residual"),
        f"--family {spec.family}": (spec.family != "gaussian", "fitted value"),
    }
    for flag, (given, value) in per_row.items():
        if given:
            raise InputError(
                f"a study by columns cannot have {flag}: each row's {value} would have to pass between the "
                "owners. It fits least squares with classical errors, and ridge."
            )
    if spec.offset is not None:
        raise refuse_offset_by_columns()
    if penalty.needs_factor:
        raise InputError(
            f"a study by columns cannot have {_flag(penalty)}: it would need the owners' cross-products unmasked. "
            "It takes --ridge with a number."
        )
