"""The descent knows no family. Here it fits a Cox model that is stratified by site, from that model's sums alone."""

import numpy as np
from statsmodels.duration.hazard_regression import PHReg

from orthofit.client.studies.protocol.requests import Nothing, Refusal, finish, share
from orthofit.client.studies.rows.descent import Objective, descend
from orthofit.client.studies.rows.moves import Stepper, Sums
from support.studies import Circle

SITES, ROWS = 3, 200


class PartialLikelihood(Objective):
    """Everyone has the event, in the order of the rows. So a row's risk set is itself and the later rows."""

    def __init__(self, rows):
        self.rows = rows

    def own_sums(self, point):
        x, risks = self.rows, np.exp(self.rows @ point)
        shares = np.triu(np.tile(risks, (ROWS, 1)))
        shares /= shares.sum(axis=1, keepdims=True)
        means = shares @ x
        hessian = (x.T * shares.sum(axis=0)) @ x - means.T @ means
        sums = -2 * np.log(shares.diagonal()).sum(), (means - x).sum(axis=0), hessian
        return Sums(*(each / (SITES * ROWS) for each in sums))

    def stepper(self):
        return Stepper(np.zeros((2, 2)), SITES * ROWS, 0)


def run(objectives):
    def program(objective):
        yield from share("a public key", Nothing())
        descent = yield from descend(objective, 2)
        yield from finish()
        return descent

    return Circle([program(each) for each in objectives]).run()


def sites():
    rng = np.random.default_rng(0)
    tables = rng.standard_normal((SITES, ROWS, 2))
    return [x[np.argsort(rng.exponential(np.exp(-x @ [0.8, -0.4])))] for x in tables]


def test_stratified_cox_model_reaches_the_fit_of_statsmodels():
    peer = PHReg(np.tile(np.arange(1.0, ROWS + 1), SITES), np.vstack(sites()), strata=np.repeat(range(SITES), ROWS))
    expected, circle = peer.fit(), run(map(PartialLikelihood, sites()))
    assert circle.errors == []
    for descent in (seat.result for seat in circle.seats):
        assert descent.move.failure is None
        np.testing.assert_allclose(descent.point, expected.params, rtol=1e-8)
        np.testing.assert_allclose(np.linalg.inv(descent.sums.hessian * SITES * ROWS), expected.cov_params(), rtol=1e-6)
        np.testing.assert_allclose(descent.first_deviance * SITES * ROWS, -2 * peer.loglike(np.zeros(2)), rtol=1e-12)


def test_sums_that_overflow_at_the_start_end_every_seat_in_the_objectives_words():
    class Overflowing(PartialLikelihood):
        overflow = "the times are too large."

    first, *others = sites()
    errors = run(map(Overflowing, [first * 1e30, *others])).errors
    assert [error.endswith("the times are too large.") for error in errors] == [True] * SITES


def test_objective_can_refuse_on_the_pooled_sums():
    class Hopeless(PartialLikelihood):
        def refusal(self, sums):
            return Refusal("there is no minimum.")

    assert run(map(Hopeless, sites())).errors == ["site1 ended the study: there is no minimum."] * SITES
