"""What a study by columns refuses, when, and in which words. The master is real, but in this process."""

import functools
import json
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
import statsmodels.formula.api as smf

from orthofit.client import InputError, OrthofitError, create_study, join_study
from orthofit.client.stored.journal import journal_path
from orthofit.common import wire
from support.columns import FORMULA, SHARES, cut, invite, join_together, joined, owners_tables, run_study
from support.peers import assert_term_tests
from support.proxy import Proxy, reply
from support.studies import assert_matches, people, write_sites

pytestmark = pytest.mark.long

TABLES = owners_tables()


@pytest.fixture
def study(cluster, tmp_path):
    return functools.partial(run_study, cluster, tmp_path)


@pytest.fixture
def invitations(cluster, tmp_path):
    return invite(cluster, tmp_path, TABLES, "y")


def through(proxy, invitations):
    for path in invitations.values():
        path.write_text(json.dumps(json.loads(path.read_text()) | {"master": proxy.url}))


def port(url):
    return url.rpartition(":")[2]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--weights", "w"], "cannot have --weights: each row's weight would have to pass between the owners"),
        (["--robust"], "cannot have --robust: each row's residual"),
        (["--family", "binomial"], "cannot have --family binomial: each row's fitted value"),
        (["--owner-effects"], "every row belongs to all of its owners"),
        (["--formula", "y ~ . ** 2"], "span owners"),
        (["--formula", "y ~ age * ."], "span owners"),
        (["--formula", "y ~ eval(age)"], "eval is not allowed"),
        (["--split", "rows"], "only --split columns"),
        (["--split", "both"], "rows"),
    ],
)
def test_model_that_cannot_be_fitted_by_columns_is_refused_at_creation(command, tmp_path, flags, words):
    flags = "--owners", "a,b", "--target", "y", "--split", "columns", "--id", "id", *flags
    done = command("study", "create", tmp_path / "study", *flags)
    assert (done.returncode, words in done.stderr, (tmp_path / "study").exists()) == (2, True, False), done.stderr


def test_invitation_that_was_edited_to_such_a_model_is_refused(invitations):
    content = json.loads(invitations["bank"].read_text())
    content["model"]["weights"] = "age"
    invitations["bank"].write_text(json.dumps(content))
    with pytest.raises(InputError, match="cannot have --weights"):
        join_study(invitations["bank"], TABLES["bank"])


@pytest.mark.parametrize(
    ("own", "words"),
    [
        ({"id": "person"}, 'no column "person" in the data frame.* Name its identifier with --id'),
        ({"features": ["dose"]}, 'no column "dose"'),
        ({"drop": ["Agee"]}, 'Did you mean "age"'),
        ({"formula": "age * dose"}, 'no column "dose".* one owner only'),
        ({"formula": "age - 1"}, "cannot take it out"),
        ({"formula": "log(age - 60)"}, "row [0-9]+: the term .* is not a finite number"),
        ({"formula": "age ~ 1"}, "the formula's left side is"),
        ({"features": ["age", "id"]}, '"id" is the identifier'),
        ({"features": ["y"]}, '"y" is the target'),
        ({"features": ["age"], "drop": ["y"]}, "either --features or --drop"),
    ],
)
def test_fault_in_an_owners_own_choice_stops_it_before_anything_is_sent(invitations, own, words):
    with pytest.raises(InputError, match=words):
        join_study(invitations["bank"], TABLES["bank"], **own)
    assert not journal_path(invitations["bank"]).exists()


def test_identifier_is_named_at_creation_or_by_each_owner(cluster, tmp_path):
    invitations = invite(cluster, tmp_path, TABLES, "y", id=None)
    with pytest.raises(InputError, match="name the column that identifies a row, with --id"):
        join_study(invitations["bank"], TABLES["bank"])
    tables = {owner: table.rename(columns={"id": f"{owner} no"}) for owner, table in TABLES.items()}
    fit = join_together(invitations, tables, {owner: {"id": f"{owner} no"} for owner in tables}).fit
    assert fit.rows_used == len(joined(TABLES))


def test_flags_for_columns_are_refused_in_a_study_by_rows(cluster, tmp_path):
    invitation = create_study(tmp_path, ["a", "b"], "y", master=cluster)["a"]
    assert (json.loads(invitation.read_text())["version"], "id" in json.loads(invitation.read_text())) == (5, False)
    with pytest.raises(InputError, match="--drop is for a study by columns"):
        join_study(invitation, people(), drop=["age"])


@pytest.mark.parametrize(
    ("model", "own", "words"),
    [
        ({"formula": "y ~ age * dose"}, {}, 'the term "age:dose" spans owners'),
        ({"formula": "y ~ I(age / w)"}, {}, "spans owners"),
        ({"formula": "I(y - w) ~ age"}, {}, "no owner holds the target"),
        ({"target": "z"}, {}, 'no owner holds the target. One of them must have "z"'),
        ({"target": "y"}, {"bank": {"drop": ["y"]}}, "no owner holds the target"),
        ({"target": "y", "features": ["age", "height"]}, {}, 'no owner has the column "height"'),
        ({"target": "y", "drop": ["smokre"]}, {}, 'no owner has the column "smokre"'),
        ({"formula": "y ~ . - smokre"}, {}, 'no owner has the column "smokre"'),
        ({"formula": "y ~ 1"}, {}, "nothing to fit"),
        ({"target": "y"}, {"clinic": {"formula": "log(y) ~ dose"}}, 'has the target "log(y)", but bank holds "y"'),
    ],
)
def test_model_that_the_tables_do_not_fit_ends_the_study_at_every_seat(study, model, own, words):
    assert study(TABLES, own=own, **model).refused(words)


def test_of_two_owners_with_the_target_one_must_drop_it(study):
    tables = cut(people(), SHARES | {"insurer": ["smoker", "w", "y"]})
    assert study(tables, "y").refused("bank and insurer each hold the target. In a new study, all but one")
    fit, expected = study(tables, "y", {"bank": {"drop": ["y"]}}).fit, smf.ols(FORMULA, joined(TABLES)).fit()
    assert_matches(fit.coefficients, fit.std_errors, expected, 1e-10)


def test_no_overlap_and_little_overlap_name_the_likely_causes(study):
    padded = TABLES | {"bank": TABLES["bank"].assign(id=lambda table: table.id.map("{:05}".format))}
    assert study(padded, "y").refused("no identifier is in every owner's table")
    many = owners_tables(10_499)
    ended = study(many | {"bank": many["bank"].assign(id=lambda table: table.id.map("{:05}".format))}, "y")
    assert ended.fit.rows_used == (joined(many).id >= 10_000).sum()
    assert ended.warnings.count(f"only {ended.fit.rows_used} of") == 3
    assert ended.warnings.count("leading zeros that one table has lost, letter case") == 2
    assert ended.warnings.count("with leading zeros matched") == 1


def with_rows(frame, column, value, count, matched=True):
    """The tables, with `value` in `count` rows that every owner has, or else that some owner lacks."""
    frame = frame.assign(id=np.arange(len(frame)) + 1)
    chosen = frame.id[frame.id.isin(joined(TABLES).id) == matched][:count].index
    frame.loc[chosen, column] = value
    return frame


@pytest.mark.parametrize(
    ("frame", "own", "words"),
    [
        (with_rows(people(), "ward", "zone", 2), {}, 'in its "ward"'),
        (with_rows(with_rows(people(), "ward", "zone", 30, False), "ward", "zone", 1), {}, 'in its "ward"'),
        (with_rows(people(), "ward", "annex", 2), {}, 'in its "ward"'),  # the reference level
        (with_rows(people(), "ward", "zone", 1), {"clinic": {"formula": 'I(ward == "east")'}}, 'in its "ward"'),
        (with_rows(people().assign(smoker=7), "smoker", 9, 2), {}, 'in its "smoker"'),
        (with_rows(people().assign(y=1.0), "y", 0, 1), {}, 'in its "y"'),
        (with_rows(people(), "dose", 99, 1), {"clinic": {"formula": "I(dose > 50)"}}, "I(dose > 50)"),
        (people(18).assign(ward=0.0, smoker=1), {}, "fewer than 3 for each of the 6 coefficients"),
    ],
)
def test_guards_apply_to_each_owners_columns_on_the_matched_rows(cluster, tmp_path, frame, own, words):
    tables = cut(frame, SHARES)
    with Proxy(port(cluster)) as proxy:
        assert run_study(proxy.url, tmp_path, tables, "y", own).refused(words)
    assert [request for request in proxy.requests if b"/part/" in request[:200]] == []
    assert run_study(cluster, tmp_path, tables, "y", own, min_cell=0).fit.rows_used == len(joined(tables))


def test_only_the_rare_levels_own_seat_is_told_which_it_is_and_the_strictest_guard_holds(study):
    tables = cut(with_rows(people(), "ward", "zone", 4), SHARES)
    assert "ward[T.zone]" in study(tables, "y").fit.coefficients
    ended = study(tables, "y", {"bank": {"min_cell": 5}, "clinic": {"min_cell": 0}})
    assert ended.refused("fewer than 5 of the matched rows")
    assert ["zone" in str(error) for error in ended.outcomes.values()] == [False, True, False]


def test_level_that_only_unmatched_rows_have_never_leaves(study, tmp_path):
    fit = study(cut(with_rows(people(), "ward", "zone", 40, matched=False), SHARES), "y").fit
    fit.model.save(tmp_path / "model.json")
    assert "zone" not in (tmp_path / "model.json").read_text() + fit.summary()


def test_fewer_matched_rows_than_columns_need_a_ridge(study):
    tables = cut(people(5), SHARES, whole=True)
    assert study(tables, "y", min_cell=0, drop=["ward"]).fit.std_errors["age"] is None
    assert study(tables, "y", min_cell=0).refused("fewer rows (5) than columns")
    assert study(tables, "y", min_cell=0, ridge=1.0).fit.rows_used == 5


@pytest.mark.parametrize(
    "change",
    [lambda table: table.assign(age=table.age + 1), lambda table: table.assign(id=table.id + 1), lambda t: t[1:]],
    ids=["value", "identifier", "row"],
)
def test_seat_that_resumes_refuses_a_changed_table_or_choice(invitations, change):
    with pytest.raises(OrthofitError, match="the time is up"):
        join_study(invitations["bank"], TABLES["bank"], timeout=0)
    for table, own in ((change(TABLES["bank"]), {}), (TABLES["bank"], {"formula": "center(age)"})):
        with pytest.raises(InputError, match="the table has changed"):
            join_study(invitations["bank"], table, **own)


@pytest.mark.filterwarnings("ignore:.*matched")
def test_seats_that_run_strictly_one_at_a_time_finish(invitations):
    fits = {}
    for owner in list(TABLES) * 30:
        try:
            fits[owner] = join_study(invitations[owner], TABLES[owner], timeout=0)
        except OrthofitError as error:
            assert "the time is up" in str(error)  # noqa: PT017
        if len(fits) == 3:
            break
    for owner in TABLES:
        assert_matches(fits[owner].coefficients, fits[owner].std_errors, smf.ols(FORMULA, joined(TABLES)).fit(), 1e-10)


def failures(invitations, tables=TABLES):
    """Each seat's error, where none is a refusal."""

    def attempt(owner):
        with pytest.raises(OrthofitError) as caught:
            join_study(invitations[owner], tables[owner])
        assert not isinstance(caught.value, InputError)
        return str(caught.value)

    with ThreadPoolExecutor(len(tables)) as pool:
        return list(pool.map(attempt, tables))


@pytest.mark.filterwarnings("ignore:.*matched")
def test_master_without_room_ends_no_study(cluster, invitations):
    def refuse(request):
        if full and b'"id":"part"' in request:
            return reply(413, b'{"detail": "the disk has no room"}', f"{wire.MASTER_HEADER}: 1")

    with Proxy(port(cluster), intercept=refuse) as proxy:
        through(proxy, invitations)
        full = True
        assert failures(invitations) == ["the disk has no room"] * 3
        full = False
        assert join_together(invitations, TABLES).fit.rows_used == len(joined(TABLES))


@pytest.mark.filterwarnings("ignore:.*matched")
def test_point_that_does_not_solve_the_problem_is_refused(cluster, invitations):
    def spoil(request, response):
        if b"/gradient-1/result" not in request[:200]:
            return response
        return response[:-4] + bytes([response[-4] ^ 128]) + response[-3:]

    with Proxy(port(cluster), rewrite=spoil) as proxy:
        through(proxy, invitations)
        assert ["Do not trust it" in error for error in failures(invitations)] == [True] * 3


def test_master_that_tells_seats_of_different_matches_is_found_out(cluster, invitations):
    token = json.loads(invitations["bank"].read_text())["token"].encode()

    def spoil(request, response):
        return response[:-9] + bytes(9) if b"/matches" in request[:200] and token in request else response

    with Proxy(port(cluster), rewrite=spoil) as proxy:
        through(proxy, invitations)
        assert join_together(invitations, TABLES).refused("told the seats of different matches")


def test_owner_sees_its_share_and_the_risk_before_anything_is_sent(cluster, command, invitations, tmp_path):
    table = write_sites(tmp_path, TABLES)["bank"]
    with Proxy(port(cluster)) as proxy:
        through(proxy, invitations)
        done = command("study", "join", invitations["bank"], table, "--formula", "log(age)")
    shown = " ".join(done.stderr.split())
    assert (done.returncode, proxy.requests, "give --yes" in shown) == (2, [], True)
    for words in ("The terms: log(age)", "The target: y", f"{len(TABLES['bank'])} complete rows", 'rows of "age", "y"'):
        assert words in shown
    assert "IN LEAGUE WITH ONE OWNER, CAN READ YOUR MATCHED ROWS, person by person, up to your mask" in shown


def test_journal_moves_to_version_2_with_its_first_upload_and_keeps_its_steps(invitations):
    def version(owner):
        with closing(sqlite3.connect(journal_path(invitations[owner]))) as journal:
            return journal.execute("PRAGMA user_version").fetchone()[0], journal.execute(
                "SELECT sealed FROM steps"
            ).fetchone()

    with pytest.raises(OrthofitError, match="the time is up"):
        join_study(invitations["bank"], TABLES["bank"], timeout=0)
    before, hello = version("bank")
    assert join_together(invitations, TABLES).fit.converged
    assert (before, version("bank")) == (1, (2, hello))


def test_offset_in_a_formula_is_refused_in_the_invitation_and_at_a_seat(cluster, tmp_path, invitations):
    with pytest.raises(InputError, match="cannot have an offset"):
        invite(cluster, tmp_path, TABLES, formula="y ~ age + offset(dose)")
    owner = next(owner for owner, columns in SHARES.items() if "dose" in columns)
    with pytest.raises(InputError, match="cannot have an offset"):
        join_study(invitations[owner], TABLES[owner], formula="offset(dose)")


def test_result_has_tests_and_a_likelihood_but_no_refits_or_intervals(study):
    found, expected = next(iter(study(TABLES, "y").outcomes.values())), smf.ols(FORMULA, joined(TABLES)).fit()
    assert_term_tests(found, expected, 1e-8)
    assert (found.term_tests["ward"]["df"], found.aic) == (2, pytest.approx(expected.aic, rel=1e-10))
    with pytest.raises(InputError, match="cross-products unmasked"):
        found.refit(drop="age")
    with pytest.raises(InputError, match="nobody holds the whole covariance"):
        found.model.predict(joined(TABLES), interval="confidence")
