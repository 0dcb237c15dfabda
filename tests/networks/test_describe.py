"""First tables. The expected values come from R by way of ../shared/data/README.md, and from pandas and SciPy."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from orthofit.client import InputError
from orthofit.client.studies.analyses.describe import Describe
from orthofit.client.studies.protocol.requests import Nothing, finish, share
from orthofit.client.studies.tallies import quartiles
from orthofit.client.studies.tallies.summaries import join_rare_levels
from support.ledgers import Sites, secure_sums, trial_sites
from support.networks import Members
from support.studies import HEART_COLUMNS, Circle, hospital_files, people, pooled_hospitals, split

PEOPLE = people(300)
TABLES = dict(zip(("north", "east", "south"), split(PEOPLE), strict=True))


def assert_shows(found, frame):
    """Every number that a group shows is the frame's, and no count of a level is small."""
    assert found["rows"] == len(frame)
    for name, shown in found["columns"].items():
        values = frame[name].dropna()
        assert (shown["n"], shown["missing"]) == (len(values), len(frame) - len(values))
        if counts := shown.get("counts"):
            tally = values.map(lambda each: each if isinstance(each, str) else f"{each:g}").value_counts()
            named = {level: tally.get(level, 0) for level in counts if level != "other"}
            assert counts == named | ({"other": len(values) - sum(named.values())} if "other" in counts else {})
            assert (sum(counts.values()), {1, 2} & set(counts.values())) == (len(values), set())
        elif shown.get("mean") is not None:
            np.testing.assert_allclose([shown["mean"], shown["sd"]], [values.mean(), values.std()], rtol=1e-12)
            assert (shown["quartiles"] is None) == (len(values) < 20)
            allowed = 1e-12 if (values.round(1) == values).all() else values.std() / 1000
            assert len(values) < 20 or shown["quartiles"] == pytest.approx(
                list(values.quantile([0.25, 0.5, 0.75])), abs=allowed
            )


@pytest.mark.parametrize("by", ["RXASP", "RCONSC"])
@pytest.mark.sweep
def test_fifteen_columns_of_the_trial_take_eight_sums_at_most_and_agree_with_scipy(shared_data, tmp_path, by):
    trial = pd.read_csv(shared_data / "trial" / "ist.csv")
    names = [name for name in trial if name not in ("COUNTRY", "HOSPNUM", "FDEAD", "RXASP", "RCONSC")]
    with Sites(tmp_path, trial_sites(trial)) as sites:
        reply = sites.ask(Describe.of(names, by))
    found, groups = reply.result, dict(list(trial.groupby(by)))
    assert (len(names), secure_sums(reply.circle) <= 8 + (by != "RXASP"), reply.warnings) == (15, True, [])
    for name, frame in {"all": trial, **groups}.items():
        assert_shows(found.groups[name], frame)
    if by == "RXASP":
        control, aspirin = (found.groups[arm]["columns"]["AGE"] for arm in "NY")
        published = [71.69747813, 11.60356721, 71.73333333, 11.63639903, 65, 73, 80]
        assert [control["mean"], control["sd"], aspirin["mean"], aspirin["sd"], *control["quartiles"]] == pytest.approx(
            published, abs=5e-9
        )
        assert found.tests["AGE"]["smd"] == pytest.approx(
            0.0358552 / np.sqrt((11.60356721**2 + 11.63639903**2) / 2), rel=1e-5
        )
        male = [(frame.SEX == "M").mean() for frame in groups.values()]
        assert found.tests["SEX"]["smd"] == pytest.approx(
            abs(male[0] - male[1]) / np.sqrt(np.mean([p * (1 - p) for p in male]))
        )
    for name in names:
        shown, samples = found.groups["all"]["columns"][name], [frame[name].dropna() for frame in groups.values()]
        if (by, name) == ("RCONSC", "RCT"):  # nearly all unconscious patients had a scan
            assert (name in found.tests, len(shown["counts"])) == (False, 2)
            continue
        if "counts" in shown:
            merged = trial[name].where(trial[name].astype(str).isin(shown["counts"]) | trial[name].isna(), "other")
            expected = stats.chi2_contingency(pd.crosstab(trial[by], merged.map(str, na_action="ignore")))
        else:
            expected = stats.ttest_ind(*samples, equal_var=False) if len(samples) == 2 else stats.f_oneway(*samples)
        test = found.tests[name]
        assert [test["statistic"], test["p_value"]] == pytest.approx([expected.statistic, expected.pvalue], rel=1e-8), (
            name
        )


def test_hospitals_first_table_matches_pandas_and_no_site_counts_a_tail(shared_data, tmp_path, monkeypatch):
    files, names, tails = hospital_files(shared_data, tmp_path), HEART_COLUMNS.split(",")[:-1], []
    narrow = quartiles._Search.narrow

    def watch(search, counts):
        tails.extend(min(count, search._sample.rows - count) for count in counts)
        narrow(search, counts)

    monkeypatch.setattr(quartiles._Search, "narrow", watch)
    with Sites(tmp_path, files) as sites:
        found, pooled = sites.answer(Describe.of(names, "num > 0")), pooled_hospitals(files)
    for name, frame in {"all": pooled, "False": pooled.query("num == 0"), "True": pooled.query("num > 0")}.items():
        assert_shows(found.groups[name], frame)
    assert len(found.tests) >= 12
    assert (len(tails) > 500, {1, 2} & set(tails)) == (True, set())


@given(arrays(np.int64, (3, 5), elements=st.sampled_from([0, 0, 1, 2, 3, 7, 40])), st.integers(1, 4))
def test_joined_levels_leave_no_small_count_even_by_subtraction(by_group, enough):
    by_group[:, 0] += enough * (by_group.sum(axis=1) < enough)  # a group with few values is never counted
    counts = np.vstack([by_group.sum(axis=0), by_group])
    joined = join_rare_levels(["a", "b", "other", "d"], counts, enough)
    shown = np.array([list(each.values()) for each in joined])
    assert (shown.sum(axis=1).tolist(), shown[1:].sum(axis=0).tolist()) == (
        counts.sum(axis=1).tolist(),
        shown[0].tolist(),
    )
    assert not ((shown > 0) & (shown < enough)).any()


@given(
    st.lists(st.integers(-50, 50) | st.sampled_from([0, 0, 10**6]), min_size=20, max_size=150),
    st.sampled_from([1, 0.1, np.pi * 1e-7, 1e9]),
    st.integers(2, 5),
)
@pytest.mark.long
def test_quartiles_are_numpys_however_the_values_lie_among_the_sites(numbers, scale, seats):
    values = np.array(numbers) * float(scale)
    figures = len(values), values.mean(), values.std(ddof=1), bool((values == values.round()).all())

    def program(own):
        yield from share("a public key", Nothing())
        found = yield from quartiles.pool_quartiles([quartiles.Sample(lambda: own, *figures)], 3, seats)
        yield from finish()
        return found[0]

    found = Circle([program(own) for own in np.array_split(np.sort(values), seats)]).run().seats[0].result
    assert found == pytest.approx(
        np.quantile(values, [0.25, 0.5, 0.75]), abs=0 if scale == 1 else figures[2] / 1000, rel=1e-12
    )


@pytest.fixture
def odd(tmp_path):
    """A rare ward, a column that is nearly constant, one that a group nearly lacks, and gaps in a grouping column."""
    frame = PEOPLE.assign(
        ward=PEOPLE.ward.mask(PEOPLE.index == 150, "secret"),
        flat=np.where(PEOPLE.index == 7, 0.25, 0.5),
        scarce=PEOPLE.y.where((PEOPLE.smoker == 1) | (PEOPLE.index == PEOPLE.smoker.idxmin())),
        arm=PEOPLE.ill.where(PEOPLE.index % 10 > 0),
    )
    with Sites(tmp_path, dict(zip(TABLES, split(frame), strict=True))) as sites:
        sites.frame = frame
        yield sites


def test_what_is_rare_is_joined_or_left_out_and_its_name_never_leaves(odd):
    reply = odd.ask(Describe.of(["ward", "flat", "scarce"], "smoker"), approved=["outlier", "near None"])
    overall, smokers = (reply.result.groups[name]["columns"] for name in ("all", "1"))
    assert (len(overall["ward"]["counts"]), "other" in overall["ward"]["counts"]) == (3, True)
    assert (overall["flat"]["mean"], smokers["scarce"]["mean"], overall["scarce"]["mean"] is None) == (
        None,
        None,
        False,
    )
    assert_shows(reply.result.groups["0"], odd.frame.query("smoker == 0"))
    assert not reply.circle.sent("secret")
    assert "scarce is described only overall" in reply.result.summary()


def test_rare_group_is_joined_to_another_and_rows_without_a_group_make_one(odd):
    found = odd.ask(Describe.of(["age"], "ward")).result
    kept = [name for name in found.groups if name not in ("all", "other")]
    assert len(kept) == 2
    assert_shows(found.groups["other"], odd.frame[~odd.frame.ward.isin(kept)])
    found = odd.answer(Describe.of(["age"], "arm", "dose > 2"))
    chosen = odd.frame.query("dose > 2")
    assert_shows(found.groups["(missing)"], chosen[chosen.arm.isna()])
    assert found.tests["age"]["test"] == "Welch's t"


@pytest.mark.parametrize(
    ("question", "words"),
    [
        (Describe.of(["agee"]), 'no column "agee"'),
        (Describe.of(["age"], "dose"), 'as in "dose > 0"'),
        (Describe.of(["age"], where="age > 500"), "no site has a row"),
        (Describe.of(["age"], where=f"age >= {PEOPLE.age.max()}"), "fewer than 3 rows"),
        (Describe.of(["y"], f"age >= {PEOPLE.age.max()}"), "no group of"),
    ],
    ids=range(5),
)
def test_description_that_cannot_be_given_is_refused_with_the_cause(odd, question, words):
    assert words in odd.ask(question).refusal


def test_descriptions_are_in_the_ledger_and_under_the_policy(odd):
    first, second = (f"age < {age}" for age in sorted(PEOPLE.age)[150:152])
    odd.answer(Describe.of(["y"], first))
    assert "Question 1 (ana: a description of" in odd.fit("y ~ 1", second).reasons
    assert "one of your values of" in odd.ask(Describe.of(["flat"])).reasons
    assert "goes beyond" in odd.ask(Describe.of(["y"], "age * dose > 100")).reasons
    assert 'per_site = "ask"' in odd.ask(Describe.of(["y"], "owner")).reasons
    odd.set_policy('per_site = "yes"')
    odd.set_policy('per_site = "no"', "east")
    found = odd.answer(Describe.of(["y"], "owner"))
    assert list(found.groups) == ["all", "north", "south"]
    assert_shows(found.groups["south"], TABLES["south"])


@pytest.mark.parametrize(
    "pair",
    [
        (Describe.of(["sex"], "num"), Describe.of(["num"], where="sex == 1")),  # two women have num 4
        (Describe.of(["cp"]), Describe.of(["cp"], where="num < 4")),  # one patient has cp 1 and num 4
    ],
    ids=range(2),
)
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.sweep
def test_second_table_is_held_if_a_hidden_count_would_follow(shared_data, tmp_path, pair, order):
    with Sites(tmp_path, hospital_files(shared_data, tmp_path)) as sites:
        assert [sites.ask(each).state for each in pair[::order]] == ["answered", "held"]


def test_counts_of_two_columns_that_nearly_coincide_hold_nothing(tmp_path):
    frame = PEOPLE.assign(twin=PEOPLE.smoker.mask(PEOPLE.index == 9, 1 - PEOPLE.smoker))
    with Sites(tmp_path, dict(zip(TABLES, split(frame), strict=True))) as sites:
        sites.answer(Describe.of(["smoker", "twin"]))
        assert [sites.fit(f"y ~ {name}").state for name in ("twin", "smoker")] == ["answered", "held"]


def test_column_of_words_that_one_site_lacks_can_be_asked_for_and_never_shows_that_site(tmp_path):
    tables = TABLES | {"east": TABLES["east"].assign(ward=None)}
    rest = pd.concat([tables["north"], tables["south"]])
    with Sites(tmp_path, tables) as sites:
        groups = sites.answer(Describe.of(["y"], "ward")).groups
        assert sites.fit("y ~ ward").result.rows_used == len(rest)
        assert sites.fit("y ~ 1", "ward == 'west'").result.rows_used == (rest.ward == "west").sum()
    assert set(groups) == {"all", *rest.ward}
    assert_shows(groups["all"], rest)


def test_tiny_values_keep_their_digits(tmp_path):
    with Sites(tmp_path, {name: each.assign(y=each.y * 1e-15) for name, each in TABLES.items()}) as sites:
        assert f"{PEOPLE.y.mean() * 1e-15:.3g} (" in sites.answer(Describe.of(["y"])).summary()


def test_sites_that_code_a_column_differently_are_counted_together(tmp_path):
    tables = TABLES | {"east": TABLES["east"].astype({"smoker": bool}).assign(ward=TABLES["east"].ward.str.upper())}
    with Sites(tmp_path, tables) as sites:
        found = sites.answer(Describe.of(["smoker", "WARD", "visits"], categorical=["visits"]))
    assert_shows(found.groups["all"], PEOPLE)


@pytest.mark.long
def test_command_and_python_give_the_table_in_every_format(cluster, command, tmp_path):
    hostile = {name: frame.replace({"east": "=1+1", "west": "<b>"}) for name, frame in TABLES.items()}
    with Members(cluster, tmp_path, list(hostile)) as members:
        found, home = members.serve_all(hostile).analyst().describe("age", "ward", by="smoker"), members.homes["ana"]
        printed = json.loads(
            command("ask", "describe", "age", "ward", "--by", "smoker", "--json", "--home", home).stdout
        )
        as_csv = command("ask", "result", 1, "--format", "csv", "--home", home).stdout
    assert (printed["groups"], printed["tests"], printed["number"]) == (found.groups, found.tests, 2)
    assert f'"age, mean (SD)",,{PEOPLE.age.mean():.1f} ({PEOPLE.age.std():.1f}),' in as_csv
    assert (",'=1+1," in as_csv, "<b>" in found._repr_html_()) == (True, False)
    frame = found.to_frame().set_index(["group", "column", "level"])
    assert frame.loc[("1", "ward", "<b>"), "count"] == len(PEOPLE.query("smoker == 1 and ward == 'west'"))
    for faulty in (
        {"columns": []},
        {"columns": ["a"] * 101},
        {"columns": ["a"], "where": "a = 1"},
        {"columns": ["a"], "by": 3},
    ):
        with pytest.raises(InputError):
            Describe.of(**faulty)
