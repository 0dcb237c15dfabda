"""--where. The expected rows come from pandas."""

import json
import re

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.formula.api as smf
from table_support import Loaded, applied, shrink_batches

from orthofit.client import InputError
from orthofit.client.inputs.tables import ReadOptions, Recipe
from support.studies import assert_result, people, pooled_fit, split

TABLE = people(200).assign(
    day=pd.date_range("2023-06-01", periods=200, freq="3D"),
    flag=lambda frame: frame.dose > 3,
    code=lambda frame: frame.smoker.map({0: "07", 1: "12"}),
    bmi=lambda frame: frame.w.where(frame.index % 5 > 0),
)


@pytest.fixture
def table(tmp_path, monkeypatch):
    shrink_batches(monkeypatch)
    TABLE.to_csv(tmp_path / "t.csv", index=False)
    return tmp_path / "t.csv"


@pytest.mark.parametrize(
    ("where", "query"),
    [
        ("age >= 50", None),
        ("40 < age <= 55 and ward != 'east'", None),
        ("age > 50 & smoker == 1 | ward == 'west'", None),
        ("age > 50 && !(ward == 'west')", "age > 50 and ward != 'west'"),
        ("ward not in ['east', 'NORTH']", "ward == 'west'"),
        ("log(dose) + age^2 / 1000 > 4", "log(dose) + age**2 / 1000 > 4"),
        ("day >= '2024-01-01'", None),
        ("day != '2023-06-04' and day not in ['2023-06-07']", "index != 1 and index != 2"),
        ("day - day < 1 and '2024-01-01' > day + 3", "day < '2023-12-29'"),
        ("flag", None),
        ("not smoker", "smoker == 0"),
        ("flag == 1 and smoker == 'true'", "flag and smoker == 1"),
        ("code == '07'", None),
        ("bmi != 2", "bmi > 0"),
        ("not (bmi > 2)", "bmi <= 2"),
        ("bmi > 2 or age > 50", None),
    ],
)
@pytest.mark.sweep
def test_filter_keeps_the_rows_that_meet_it(table, where, query):
    expected = TABLE.query(query or where)
    for source in (table, TABLE):
        found = Loaded(source, features=("age",), where=where)
        assert (found.b.tolist(), found.design.rows_dropped) == (expected.y.tolist(), 0)
        assert ('for having no value in "bmi"' in found.notes) == ("bmi" in where)


def test_fit_learns_from_the_chosen_rows_alone_and_its_summary_shows_the_filter(command, table):
    formula, where = "y ~ center(age) + ward + bmi", "ward != 'east'"
    result = json.loads(command("fit", table, "--formula", formula, "--where", where, "--json").stdout)
    rows = TABLE.query(where)
    assert_result(result, smf.ols(formula, rows.dropna()).fit(), 1e-9)
    assert (result["where"], result["rows_dropped"]) == (where, rows.bmi.isna().sum())
    assert re.search(f"^where +{where}$", command("fit", table, "--formula", formula, "--where", where).stdout, re.M)


@pytest.mark.filterwarnings("ignore::orthofit.client.OrthofitWarning")
def test_category_is_filtered_or_named_by_its_label_or_by_its_code(tmp_path):
    frame = pd.DataFrame({"grade": [1, 2, 3] * 4, "y": range(12)})
    pyreadstat.write_dta(frame, tmp_path / "t", variable_value_labels={"grade": {1: "low", 2: "mid", 3: "high"}})
    for where in ("grade >= 2", "grade != 1", "grade != 'low'", "grade in [2, 'high']"):
        found = Loaded(tmp_path / "t", where=where)
        assert (found.names, found.b.tolist()) == (["grade[T.high]"], frame.y[frame.grade > 1].tolist())
    found = Loaded(tmp_path / "t", formula="y ~ C(grade, Treatment(3)) + I(grade == 2)")
    assert (found.names[0][-7:], found.A[:, -1].tolist()) == ("[T.low]", (frame.grade == 2).tolist())
    assert applied(Recipe.from_json(found.recipe.to_json()), frame)[0].tolist() == found.A.tolist()
    assert Loaded(frame, options=ReadOptions(categorical=("grade",)), where="grade > 1").names == ["grade[T.3]"]


@pytest.mark.filterwarnings("ignore::orthofit.client.OrthofitWarning")
def test_study_compares_dates_with_a_quoted_date_however_they_are_written():
    frame = TABLE.assign(day=pd.to_datetime([f"2024-01-{13 + row % 4}" for row in range(200)]))
    where, written = "day != '2024-01-15' and day > '2024-01-13'", frame.assign(day=frame.day.dt.strftime("%d.%m.%Y"))
    found = pooled_fit(split(written, 3), formula="y ~ age", where=where)
    expected = smf.ols("y ~ age", frame[frame.day.dt.day.isin([14, 16])]).fit()
    np.testing.assert_allclose(list(found.coefficients.values()), expected.params, rtol=1e-8)


def test_filter_and_clusters_can_share_a_column(alone):
    fit = alone(TABLE.assign(home=TABLE.index // 4), formula="y ~ age", cluster="home", where="home < 30")
    expected = smf.ols("y ~ age", TABLE[:120]).fit(cov_type="cluster", cov_kwds={"groups": np.arange(120) // 4})
    np.testing.assert_allclose(list(fit.std_errors.values()), expected.bse, rtol=1e-8)


@pytest.mark.parametrize(
    ("where", "words"),
    [
        ("smoker = 1", "with == and !="),
        ("", "must be a condition"),
        ("agee > 1", '--where "agee > 1": no column "agee" in the data frame. Did you mean "age"?'),
        ("ward == 'wset'", '"wset" is not among the values'),
        *(
            (where, "as in day > '2024-01-31'")
            for where in ("day > 2023-12-15", "day > 2024", "day > 12/15/2023", "day + 1 > 2024", "day > '1/2/2024'")
        ),
        ("age > 1 and 2024 <= day", "as in '2024-01-31' <= day"),
        ("day in [2023, 2024]", "as in day == '2024-01-31'"),
        ("day > 2024-01-15", "Write a date in quotes"),
        ("age > '2024-01-15'", '"age" holds numbers, but is compared with a date'),
        ("ward > 1", "arithmetic on text"),
        ("age", "must be true or false"),
        ("age > 200", "no row of the data frame passes --where"),
        ("center(age) > 0", "each row by its own values"),
        ("1 == 1", "uses no column"),
        ("__import__('os').getcwd()", "is not allowed"),
        ("age > open('other.csv').read()", "is not allowed"),
        ("[x for x in age]", "not a valid expression"),
    ],
)
def test_faulty_filter_is_refused_with_its_cause(where, words):
    with pytest.raises(InputError, match=re.escape(words)):
        Loaded(TABLE, features=("age",), where=where)


def test_term_that_compares_a_date_with_a_number_counts_days_with_a_warning():
    found = Loaded(TABLE, formula="y ~ I(day >= 19723)")
    assert found.A[:, 0].tolist() == (TABLE.day >= "2024-01-01").tolist()
    assert "as in day >= '2024-01-31'" in found.notes
    assert "in quotes" not in Loaded(TABLE, formula="y ~ I(day >= '2024-01-01')").notes
