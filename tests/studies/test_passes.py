"""A site's passes over its rows: what it keeps between them, and the digits of its reduced rows."""

import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from orthofit.client.inputs.problem import Problem
from orthofit.client.studies.rows import passes
from orthofit.client.studies.rows.passes import WhitenedRows
from orthofit.client.studies.rows.reduction import reduce_chunk
from support.studies import assert_matches, people, pooled_fit, split

ROWS, COLUMNS = 40_000, 6


def counting_rows(reads):
    """The features are their own whitened rows. `reads` grows with each pass over them."""
    features = np.random.default_rng(0).standard_normal((ROWS, COLUMNS))

    def chunks():
        reads.append(1)
        for part in np.array_split(features, 4):
            yield part, np.zeros((len(part), 1)), None

    problem = Problem(chunks, ROWS, list("abcdef"), 1)
    return features, WhitenedRows(problem, np.zeros(COLUMNS + 1), np.eye(COLUMNS))


@pytest.mark.parametrize(("budget", "expected_reads"), [(2**22, 1), (2**21, 4)])
def test_rows_are_read_once_if_they_fit_the_budget_and_are_never_kept_beyond_it(monkeypatch, budget, expected_reads):
    monkeypatch.setattr(passes, "KEPT_BYTES", budget)
    features, plain = counting_rows(reads := [])
    tracemalloc.start()
    try:
        with plain.kept(ROWS) as rows:
            for _ in range(3):
                total = rows.sum(lambda panel: panel.whitened @ panel.squared_lengths)
                np.testing.assert_allclose(total, np.square(features).sum(axis=1) @ features, rtol=1e-9)
            assert np.array_equal(np.hstack([panel.whitened for panel in rows]), features.T)
            held = tracemalloc.get_traced_memory()[0]
        left = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert len(reads) == expected_reads
    assert held <= budget
    assert left < features.nbytes / 10


@pytest.mark.parametrize("budget", [0, passes.KEPT_BYTES])
def test_separated_fit_with_weights_of_zero_matches_statsmodels_whether_or_not_rows_are_kept(monkeypatch, budget):
    monkeypatch.setattr(passes, "KEPT_BYTES", budget)
    frame = people(3000)
    frame = frame.assign(ill=frame.ill.where(frame.ward != "west", 1), w=frame.w.where(frame.index % 7 > 0, 0))
    found = pooled_fit(split(frame), formula="ill ~ age + dose + ward", family="binomial", weights="w", errors="HC0")
    left = frame[(frame.ward != "west") & (frame.w > 0)]
    peer = smf.glm("ill ~ age + dose + ward", left, family=sm.families.Binomial(), var_weights=left.w)
    known = {name: value for name, value in found.coefficients.items() if "west" not in name}
    assert_matches(known, found.std_errors, peer.fit(tol=1e-14, cov_type="HC0"), 1e-7)


def reduced(features, target):
    chunk = features, target[:, None], None
    return reduce_chunk(Problem(lambda: iter([chunk]), len(target), ["x"] * features.shape[1], 1), chunk)


@pytest.mark.parametrize("scale", [2.0**-600, 1.0, 2.0**600])
@pytest.mark.parametrize("noise", [1, 0.2, 0.1, 1e-3, 1e-9])
@pytest.mark.sweep
def test_reduced_rows_keep_the_residual_to_the_digits_that_a_qr_would(noise, scale):
    """The exact residual comes from fractions. A Gram matrix alone would lose twice as many digits."""
    x, errors = np.random.default_rng(0).standard_normal((2, 3000))
    y = x + noise * errors
    xx, xy, yy = (
        sum(Fraction(a) * Fraction(b) for a, b in zip(*pair, strict=True)) for pair in ((x, x), (x, y), (y, y))
    )
    triangle = np.linalg.qr(reduced(x[:, None] * scale, y), "r")
    assert abs(triangle[0, 0]) / scale == pytest.approx(float(xx) ** 0.5, rel=1e-14)
    assert abs(triangle[1, 1]) == pytest.approx(float(yy - xy**2 / xx) ** 0.5, rel=1e-14 / noise, abs=0)


def test_column_of_zeros_stays_exactly_zero():
    features = np.random.default_rng(0).standard_normal((3000, 3)) * [1, 0, 1]
    factor = reduced(features[:, :2], features[:, 2])
    assert not factor[:, 1].any()
    np.testing.assert_allclose(factor.T @ factor, features.T @ features, rtol=1e-12)
