"""Powers of a calendar year, and columns in tiny units. statsmodels gets the same models in well-scaled columns."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from orthofit.client import OrthofitWarning

RNG = np.random.default_rng(0)
YEARS = pd.DataFrame({"year": RNG.integers(2010, 2021, 3000) * 1.0, "x": RNG.standard_normal(3000)})
YEARS["y"] = (RNG.random(3000) < 1 / (1 + np.exp(-YEARS.x - 0.1 * (YEARS.year - 2015)))) * 1


@pytest.mark.parametrize(("hide", "degree"), [("model", 3), ("rows", 3), ("all", 4), ("model", 4)])
@pytest.mark.sweep
def test_robust_errors_of_a_polynomial_in_years_keep_their_digits_and_accuse_no_master(alone, hide, degree):
    formula = "y ~ x + year" + "".join(f" + I(year ** {power})" for power in range(2, degree + 1))
    centred = np.column_stack([YEARS.x, *((YEARS.year - 2015) ** power for power in range(degree + 1))])
    expected = sm.Logit(YEARS.y, centred).fit(cov_type="HC0", disp=0).bse.to_numpy()
    errors = list(alone(YEARS, formula=formula, family="binomial", errors="HC0", hide=hide).std_errors.values())
    assert [errors[1], errors[-1]] == pytest.approx([expected[0], expected[-1]], rel=1e-6 if degree == 3 else 1e-4)


def test_refit_says_that_a_ridge_may_have_drowned_a_column_in_tiny_units(alone):
    first = alone(YEARS.assign(x=YEARS.x * 1e-11), "y", ridge=1.0)
    with pytest.warns(OrthofitWarning) as caught:
        first.refit(ridge=0.0)
    assert any("drowns it" in str(each.message) for each in caught)
