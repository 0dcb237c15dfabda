"""What the master receives, and what the owner accepts from it."""

import re

import numpy as np
import pytest

from orthofit.client import OrthofitError, encode, fit, lstsq
from orthofit.client.solvers import least_squares
from orthofit.common import wire
from support.data import problem, stacked, write_csv
from support.processes import OWNER_TOKEN, WORKER_TOKEN
from support.proxy import Proxy, reply


def words(data):
    """Every run of eight bytes, at any offset."""
    return np.concatenate([np.frombuffer(data, "<u8", (len(data) - at) // 8, at) for at in range(8)])


@pytest.mark.parametrize("hide", ["all", "model", "rows"])
def test_master_receives_no_raw_value_name_or_key(site, tmp_path, monkeypatch, hide):
    a, b = problem(2000, 3)
    names = ["salary_of_staff", "blood_pressure", "secret_dose"]
    table, encodings, real = write_csv(tmp_path / "patients.csv", a, b, names), [], least_squares.encode_problem

    def encode_and_keep(*arguments, **keywords):
        encodings.append(real(*arguments, **keywords))
        return encodings[0]

    monkeypatch.setattr(least_squares, "encode_problem", encode_and_keep)
    with Proxy(site.port) as proxy:
        site.workers(2, "--verbose", url=proxy.url)
        result = fit(table, "y", master=proxy.url, token=OWNER_TOKEN, hide=hide)
    received, key = b"".join(proxy.requests), encodings[0].key
    assert len(received) > a.nbytes
    assert b"/v1/work/answer" in received
    secrets = [a, b, key.mask, key.offsets, key.columns.shift, list(result.coefficients.values())]
    secrets += [key.steps.triangle, key.steps.rotation] if key.steps else []
    values = np.concatenate([np.ravel(secret) for secret in secrets])
    values = values[np.frexp(values)[0] % 0.5 != 0]  # zeros and powers of two are nobody's secret
    for form in ("<f8", ">f8"):
        assert not np.isin(values.astype(form).view("<u8"), words(received)).any()
    assert not set(re.findall(rb"\d\.\d{6}", received)) & {f"{abs(value):.9f}"[:8].encode() for value in values}
    assert encodings[0].transform._stream._seed not in received
    for name in [*names, "patients"]:
        assert name.encode() not in received
        assert name not in site.logs()
    assert OWNER_TOKEN not in site.logs()
    assert WORKER_TOKEN not in site.logs()
    assert not any(OWNER_TOKEN.encode() in request.split(b"\r\n")[0] for request in proxy.requests)


def test_encoded_spectrum_does_not_depend_on_the_columns_correlation():
    rng = np.random.default_rng(0)
    independent = rng.standard_normal((4000, 10))
    correlated = 0.999**0.5 * rng.standard_normal((4000, 1)) + 0.001**0.5 * independent

    def gap(hide):
        """Between the mean spectra, in standard errors."""
        spectra = [
            np.array(
                [
                    np.linalg.svdvals(stacked(encode(a, a[:, 0] ** 2, seed=seed, hide=hide))[:, :-1]) ** 2
                    for seed in seeds
                ]
            )
            for a, seeds in ((independent, range(25)), (correlated, range(25, 50)))
        ]
        noise = np.sqrt((spectra[0].var(axis=0) + spectra[1].var(axis=0)) / 25)
        return np.max(np.abs(spectra[0].mean(axis=0) - spectra[1].mean(axis=0)) / noise)

    assert gap("all") < 3.5
    assert gap("rows") > 10


def test_each_encoding_has_a_fresh_key_unless_seeded():
    a, b = problem(200, 3)
    assert not np.allclose(stacked(encode(a, b)), stacked(encode(a, b)))
    with pytest.warns(match="seed makes the key guessable"):
        assert np.array_equal(stacked(encode(a, b, seed=1)), stacked(encode(a, b, seed=1)))


def tamper(dimensions):
    def rewrite(request, response):
        if b"/result " not in request.split(b"\r\n")[0]:
            return response
        message = wire.unpack(response.partition(b"\r\n\r\n")[2])
        value = wire.array_field(message, "value")
        return reply(200, wire.pack({**message, "value": value * (1 + 1e-6 * (value.ndim == dimensions))}))

    return rewrite


def test_owner_catches_a_master_that_lies_about_the_point(working_site):
    with (
        Proxy(working_site.port, rewrite=tamper(1)) as proxy,
        pytest.raises(OrthofitError, match=r"off by .* raw data"),
    ):
        lstsq(*problem(), master=proxy.url, token=OWNER_TOKEN)


def test_owner_catches_a_master_that_lies_about_the_gram_matrix(working_site, tmp_path):
    with (
        Proxy(working_site.port, rewrite=tamper(2)) as proxy,
        pytest.raises(OrthofitError, match="owner's check"),
    ):
        fit(write_csv(tmp_path / "t.csv", *problem()), "y", master=proxy.url, token=OWNER_TOKEN)
