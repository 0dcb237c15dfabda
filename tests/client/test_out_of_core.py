import os
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm

from orthofit.client import fit
from orthofit.client.encoding import mixing
from orthofit.client.encoding.keystream import Keystream
from orthofit.client.encoding.mixed_rows import ScratchRows
from orthofit.client.encoding.transforms import mix
from orthofit.client.inputs.arrays import array_problem
from orthofit.client.runtime.progress import silent
from support.data import excess_kurtosis, problem, relative_error


@pytest.fixture(autouse=True)
def _small_memory(monkeypatch):
    monkeypatch.setattr(mixing, "STREAMED_BYTES", 0)
    monkeypatch.setattr(mixing, "PANEL_BYTES", 2**16)
    monkeypatch.setattr(mix, "PANEL_ROWS", 2000)


@pytest.mark.parametrize("rows", [5003, 100_001])
@pytest.mark.sweep
def test_single_one_reaches_every_row_and_comes_out_gaussian(rows):
    a = np.zeros((rows, 4))
    a[[0, 1, rows // 2, rows - 1], range(4)] = 1
    scratch, transform = mixing.mix_rows(
        replace(array_problem(a, a[:, 0])[0], in_memory=False), "mix", Keystream(0), silent
    )
    mixed = scratch.read(slice(0, rows))[:, :4]
    scratch.close()
    np.testing.assert_allclose(mixed.T @ mixed, np.eye(4), atol=1e-13)
    assert mixed.all()
    assert transform.panels > 2
    np.testing.assert_allclose(transform.transpose(mixed.copy()), a, atol=1e-13)
    assert max(abs(excess_kurtosis(column)) for column in mixed.T) < 0.5


@pytest.mark.filterwarnings("ignore:dropped as redundant")
@pytest.mark.parametrize("hide", ["all", "model", "rows"])
@pytest.mark.sweep
def test_fit_through_scratch_files_matches_statsmodels(cluster, tmp_path, monkeypatch, hide):
    monkeypatch.setattr(mixing, "mix_in_memory", None)
    a, b = problem(30_011, 5)
    np.save(tmp_path / "table.npy", np.column_stack([b, a, a[:, 0] - a[:, 1]]))
    found = fit(tmp_path / "table.npy", "x0", master=cluster, hide=hide, robust=True)
    expected = sm.OLS(b, sm.add_constant(a)).fit(cov_type="HC1")
    assert relative_error(list(found.coefficients.values())[:-1], expected.params) < 1e-9
    assert relative_error(list(found.std_errors.values())[:-1], expected.bse) < 1e-9


def test_scratch_file_is_private_and_nameless():
    scratch = ScratchRows(1, 1)
    facts = os.fstat(scratch._file.fileno())
    scratch.close()
    assert (facts.st_mode & 0o077, facts.st_nlink) == (0, 0)
