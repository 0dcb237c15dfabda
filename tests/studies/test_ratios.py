"""Odds and rate ratios, and the number of events, against statsmodels."""

import json

import numpy as np
import pytest
import statsmodels.formula.api as smf

from orthofit.client.results.fit import as_json
from support.studies import people, pooled_fit, split

FRAME = people()


@pytest.mark.parametrize(
    ("family", "target", "peer"), [("binomial", "ill", smf.logit), ("poisson", "visits", smf.poisson)]
)
def test_ratios_are_the_exponentials_of_the_slopes_and_their_intervals(family, target, peer):
    formula = f"{target} ~ age + ward"
    fit, expected = pooled_fit(split(FRAME), formula=formula, family=family), peer(formula, FRAME).fit(disp=0)
    assert set(fit.ratios) == set(expected.params.index) - {"Intercept"}
    for name, ratio in fit.ratios.items():
        logs = [expected.params[name], *expected.conf_int().loc[name]]
        np.testing.assert_allclose([ratio["estimate"], ratio["low"], ratio["high"]], np.exp(logs), rtol=1e-7)
    assert fit.events == FRAME[target].sum()


def test_least_squares_has_no_ratios_and_weighted_counts_are_no_events():
    assert pooled_fit(split(FRAME), formula="y ~ age").ratios == {}
    assert pooled_fit(split(FRAME), formula="visits ~ age", family="poisson", weights="w").events is None


def test_ratio_too_large_for_a_float_is_null_in_json():
    fit = pooled_fit(split(FRAME.assign(age=FRAME.age / 1e6)), formula="ill ~ age", family="binomial")
    assert json.loads(json.dumps(as_json(fit), allow_nan=False))["ratios"]["age"]["estimate"] is None
