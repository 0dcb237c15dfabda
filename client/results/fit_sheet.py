"""A fit as a journal prints it."""

from .figures import Figures
from .sheets import Interval, Row, Sheet, decimals_for, rounded, rounded_p


def fit_sheet(fit: Figures, title: str) -> Sheet:
    rows = []
    for name, estimate in fit.coefficients.items():
        decimals = decimals_for(fit.std_errors[name])
        interval = Interval(rounded(fit.conf_low[name], decimals), rounded(fit.conf_high[name], decimals))
        rows.append(Row(name, [rounded(estimate, decimals), interval, rounded_p(fit.p_values[name])]))
    return Sheet(title, ["Term", "Estimate", "95% CI", "P"], rows)


def fit_method(fit: Figures, title: str) -> str:
    return f"{title}, fitted exactly to the rows of all sites from their securely added sums."
