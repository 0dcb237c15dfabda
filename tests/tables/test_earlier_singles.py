"""f444aca read Stata's 0.2 as 0.200000003. What it stored of such a table must still fit that table."""

import numpy as np
import pandas as pd
import pytest

from support.first_release import first_release
from support.processes import PATIENCE
from support.studies import common_result, join_all

pytestmark = [pytest.mark.processes, pytest.mark.long]
DOSES = pd.DataFrame(
    {"dose": np.resize(np.float32([0.1, 0.2, 0.7]), 90), "y": np.random.default_rng(0).normal(size=90)}
)


@pytest.fixture
def old(working_site, tmp_path):
    """Runs a command of that release, and gives its exit status."""
    command = first_release(tmp_path / "old", "f444aca")
    DOSES.to_stata(tmp_path / "doses.dta", write_index=False)
    return lambda *arguments: working_site.spawn(*command, *arguments).wait(PATIENCE)


def test_model_with_such_levels_still_predicts(old, command, tmp_path):
    table, model = tmp_path / "doses.dta", tmp_path / "model.json"
    assert old("fit", table, "--formula", "y ~ C(dose)", "--output", model) == 0
    run = command("predict", model, table)
    assert run.returncode == 0, run.stderr
    predicted = np.array(run.stdout.split()[1:], float)
    np.testing.assert_allclose(predicted, DOSES.groupby("dose").y.transform("mean"), rtol=1e-8)


def test_seat_that_joined_with_such_a_table_goes_on(old, working_site, tmp_path):
    assert old("study", "create", tmp_path, "--owners", "a,b", "--target", "y", "--master", working_site.url) == 0
    assert old("study", "join", tmp_path / "a.invite", tmp_path / "doses.dta", "--yes", "--timeout", 3) == 1
    assert list(tmp_path.glob("a.*journal*"))
    runs = join_all({name: tmp_path / f"{name}.invite" for name in "ab"}, dict.fromkeys("ab", tmp_path / "doses.dta"))
    assert common_result(runs)["rows_used"] == 180
