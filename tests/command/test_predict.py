import io
import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from orthofit.client import InputError, Model
from support.data import problem
from support.in_process import call_command

A, B = problem(90, 2)
FRAME = pd.DataFrame({"a": A[:, 0], "b": A[:, 1], "kind": ["x", "y", "z"] * 30, "out": B})
FORMULA = "out ~ a + center(b) + kind"
EXPECTED = smf.ols(FORMULA, FRAME).fit().fittedvalues


@pytest.fixture(scope="module")
def model(in_process_master, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.json"
    arguments = "--formula", FORMULA, "--output", path, "--master", in_process_master.url
    done = call_command("fit", "-", *arguments, input=FRAME.to_csv(index=False))
    assert done.returncode == 0, done.stderr
    return path


def predict(model, frame):
    return call_command("predict", model, "-", input=frame.to_csv(index=False))


@pytest.mark.parametrize("rows", [90, 1])
def test_columns_match_by_name(model, rows):
    found = pd.read_csv(io.StringIO(predict(model, FRAME[["kind", "b", "a"]][:rows]).stdout))
    assert list(found) == ["prediction"]
    np.testing.assert_allclose(found["prediction"], EXPECTED[:rows], rtol=1e-10)


def test_row_with_a_missing_value_gets_an_empty_prediction(model):
    found = pd.read_csv(io.StringIO(predict(model, FRAME[:3].assign(a=[1, None, 3])).stdout))
    assert found["prediction"].isna().tolist() == [False, True, False]


def test_unseen_category_is_named_and_nothing_is_printed(model):
    done = predict(model, FRAME.assign(kind=["x"] * 89 + ["novel"]))
    assert (done.returncode, done.stdout, '"novel"' in done.stderr) == (2, "", True)


def test_python_loads_the_same_model(model):
    np.testing.assert_allclose(Model.load(model).predict(FRAME), EXPECTED, rtol=1e-10)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 4}, "format version 4"),
        ({"separation": {"solution": [1.0], "directions": [[1.0]]}}, "damaged"),
        (
            {"uncertainty": {"root": [[1.0]], "negative": 0, "df": 3, "residual_std_error": 1, "weights": None}},
            "damaged",
        ),
        ({"format": "other"}, "not an orthofit model"),
        ({"coefficients": {"a": 1}}, "damaged"),
        ({"family": ["gamma"]}, "damaged"),
    ],
)
def test_spoilt_model_is_refused(model, tmp_path, change, cause):
    (tmp_path / "m.json").write_text(json.dumps({**json.loads(model.read_text()), **change}))
    with pytest.raises(InputError, match=cause):
        Model.load(tmp_path / "m.json")


def test_code_in_a_model_file_is_refused_and_not_run(model, tmp_path):
    text = model.read_text()
    assert "center(b)" in text
    (tmp_path / "m.json").write_text(text.replace("center(b)", "open('ran', 'w')"))
    done = call_command("predict", "m.json", "-", input=FRAME.to_csv(index=False), cwd=tmp_path)
    assert (done.returncode, (tmp_path / "ran").exists()) == (2, False)
