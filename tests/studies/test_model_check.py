"""What `study create` makes of a model without a table."""

import warnings

import httpx
import pytest

from orthofit.client import InputError, create_study
from orthofit.client.inputs.tables import ModelSpec
from orthofit.client.studies.creating import Split, study_model
from support.studies import people, split, write_sites

SPLITS = Split(), Split("columns", "id")


def warnings_of(spec, division):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        study_model(spec, (), False, division)
    return " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        ("y + ~ x", "cannot parse the formula"),
        ("y + z ~ x", "must be one target"),
        ("y*z ~ x", "must be one target"),
        (". ~ x", "must be one target"),
        ("poly(y, 2) ~ x", "must be one target"),
        ("`y ~ x", "cannot parse the formula"),
        ("log(y ~ x", "brackets or quotes before its ~ do not match"),
        ("y) ~ x", "brackets or quotes before its ~ do not match"),
        ("y ~ x + (z", "cannot parse the formula"),
        ("y ~ x ~ z", "cannot parse the formula"),
        ("ln(y) ~ x", "ln is not allowed.*put `back quotes` around it"),
        ("np.foo(y) ~ x", "foo is not allowed"),
        ("cbind(a, b) ~ x", "cbind is not allowed"),
        ("y ~ foo(x)", "foo is not allowed"),
        ("log(y, 2) ~ x", "takes 1 unnamed argument"),
        ("I(y >) ~ x", "not a valid expression"),
        ("I(y + 'a') ~ x", "arithmetic on text"),
        ("y ~ I(x + None)", "where a number belongs"),
        ("y ~ I(x in 3)", "needs a list"),
        ("y ~ C(x, levels=[])", "levels is empty"),
        ("y ~ C(x, Treatment('c'), levels=['a', 'b'])", "not among the values"),
        ("y ~ bs(x, knots=[50], lower_bound=0, upper_bound=10)", "knots must lie within"),
        ("y ~ " + ":".join(f"C({name})" for name in "abcdefghi"), "at most 8"),
        ("y ~ x:offset(z)", "offset"),
        ("y ~ x + offset(y)", "offset"),
        ("y ~ x + `y`", "cannot be a feature too"),
        ("log(y) ~ x + log( y )", "cannot be a feature too"),
        ("body mass ~ x + `body mass`", "cannot be a feature too"),
        (ModelSpec("y", features=("x", "y")), "cannot be a feature too"),
        (ModelSpec("y", formula="z ~ x"), "but the formula's left side is"),
        (ModelSpec("y", formula="foo(y) ~ x"), "but the formula's left side is"),
        (ModelSpec("y", weights="y"), "weights"),
        (ModelSpec("y", cluster=("a", "a")), "--cluster"),
        (ModelSpec(""), "--target is empty"),
    ],
)
def test_model_that_no_table_could_make_right_is_refused_by_rows_and_by_columns(model, cause):
    for division in SPLITS:
        with pytest.raises(InputError, match=cause):
            study_model(ModelSpec(None, formula=model) if isinstance(model, str) else model, (), False, division)


@pytest.mark.parametrize(
    ("formula", "division", "cause"),
    [
        ("y ~ 0", SPLITS[0], "nothing to fit"),
        ("y ~ .:offset(z)", SPLITS[0], "part of an interaction"),
        ("C(center(y)) ~ x", SPLITS[0], "cannot be pooled"),
        ("y ~ x + log(id)", SPLITS[1], "is the identifier"),
    ],
)
def test_model_that_one_split_cannot_fit_is_refused(formula, division, cause):
    with pytest.raises(InputError, match=cause):
        study_model(ModelSpec(None, formula=formula), (), False, division)


@pytest.mark.parametrize(
    "model",
    [
        *(f"{left} ~ x" for left in ("body mass", "price ($)", "% fat", "owner's age", "2020", "`y + z`", "log(pi)")),
        "y ~ Y + I(y > 0):x + `2` + 2020",
        "y ~ 0 + .",
        "y ~ I(x == 'a') + I(z in [1, 'b']) + C(w, Treatment(2), levels=[1, 2.0])",
        ModelSpec("Y", formula="log(y) ~ x"),
        ModelSpec("y + z", formula="y + z ~ x"),
    ],
)
def test_unusual_model_passes_without_a_word(model):
    spec = ModelSpec(None, formula=model) if isinstance(model, str) else model
    assert [warnings_of(spec, division) for division in SPLITS] == ["", ""]


@pytest.mark.parametrize("formula", ["weight(kg) ~ x", "Q1 - age ~ x", "mg/dl ~ x", "CD4+ ~ x", "y ~ 2 * x"])
def test_what_may_be_a_name_or_a_mistake_passes_with_a_warning(formula):
    assert all("taken for" in warnings_of(ModelSpec(None, formula=formula), division) for division in SPLITS)


def test_unusual_name_on_the_left_is_fitted(command, cluster, tmp_path):
    sites = split(people(120).rename(columns={"y": "weight(kg)"}), 2)
    tables = write_sites(tmp_path, dict(zip("ab", sites, strict=True))).values()
    run = command("study", "rehearse", *tables, "--formula", "weight(kg) ~ age", "--master", cluster, "--timeout", 30)
    assert (run.returncode, "Least squares for weight(kg)" in run.stdout) == (0, True), run.stderr


def test_faulty_formula_leaves_no_study_and_no_file(command, cluster, tmp_path):
    studies = httpx.get(f"{cluster}/v1/studies", trust_env=False).json()
    with pytest.raises(InputError, match="cannot parse"):
        create_study(tmp_path / "study", ["a", "b"], formula="y + ~ x", master=cluster)
    for arguments in (["create", tmp_path / "study", "--owners", "a,b"], ["rehearse", "a.csv", "b.csv"]):
        run = command("study", *arguments, "--formula", "y + ~ x", "--master", cluster)
        assert (run.returncode, "cannot parse" in run.stderr) == (2, True)
    assert (httpx.get(f"{cluster}/v1/studies", trust_env=False).json(), list(tmp_path.iterdir())) == (studies, [])
