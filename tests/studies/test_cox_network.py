"""A Cox model as a question to a network."""

import pytest
from cox_support import TERMS, assert_like_r, assert_like_statsmodels, by_site, patients

from orthofit.client import InputError, LocalNetwork

FRAME = patients()
MODEL = f"Surv(month, died) ~ {TERMS}"


@pytest.mark.long
def test_question_to_a_network_gives_the_figures_of_r(in_process_master):
    """Its strata are named like an identifier, which a site hides from any question that would show its values."""
    sites = by_site(FRAME.assign(case_id=FRAME.family))
    with LocalNetwork(
        dict(zip(("north", "east", "south"), sites, strict=True)), master=in_process_master.url
    ) as network:
        fit = network.fit(formula=MODEL)
        paired = network.fit(formula="Surv(month, died) ~ age + smoker + strata(case_id)")
        with pytest.raises(InputError, match='the time "time - 1" is negative') as refusal:
            network.fit(formula="Surv(time - 1, died) ~ age")
    assert_like_r(fit, "heavy ties")
    assert_like_statsmodels(paired, FRAME.assign(site=FRAME.family))
    assert (fit.events, fit.rounds <= 14, paired.strata) == (FRAME.died.sum(), True, ["case_id"])
    assert "The first is row" not in str(refusal.value)
