"""The numbers of a regression's result, as plain data. `Fit` explains each, and adds what can be done with them."""

from dataclasses import dataclass, field
from typing import Any

from .model import Model

ByName = dict[str, float | None]


@dataclass(frozen=True, repr=False)
class Figures:
    coefficients: ByName
    std_errors: ByName
    t_values: ByName
    p_values: ByName
    conf_low: ByName
    conf_high: ByName
    r_squared: float | None
    adjusted_r_squared: float | None
    residual_std_error: float | None
    residual_df: int | None
    f_statistic: float | None
    f_p_value: float | None
    deviance: float | None
    null_deviance: float | None
    rows_used: int
    rows_dropped: int
    missing_by_column: dict[str, int]
    rounds: int
    converged: bool
    seconds: dict[str, float]
    model: Model
    r_squared_centred: bool = True
    log_likelihood: float | None = None
    aic: float | None = None
    bic: float | None = None
    term_tests: dict[str, dict[str, float | None]] = field(default_factory=dict)
    errors: str = "classical"
    clusters: dict[str, int] = field(default_factory=dict)
    penalty: dict[str, Any] | None = None
    separated: list[str] = field(default_factory=list)
    rows_separated: int = 0
    event: str | None = None
    events: int | None = None
    where: str | None = None
    number: int | None = None
    ratios: dict[str, ByName] = field(default_factory=dict)
    tests: dict[str, ByName] = field(default_factory=dict)
    proportional_hazards: dict[str, ByName] = field(default_factory=dict)
    strata: list[str] = field(default_factory=list)
