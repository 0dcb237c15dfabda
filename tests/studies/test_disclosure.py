"""Models that would give one person away. East has the only 50-year-old, and the oldest and costliest person."""

import json

import pandas as pd
import pytest
import statsmodels.formula.api as smf

from orthofit.client import InputError, OrthofitError, create_study, join_study
from orthofit.client.studies.protocol import integers
from orthofit.client.studies.protocol.keys import Pads
from orthofit.common import wire
from support.columns import cut, invite, join_together, run_study
from support.first_release import first_release
from support.peers import CASES
from support.processes import PATIENCE
from support.studies import assert_matches, assert_result, join_all, people, study

FOLDER = CASES / "disclosure"
SITES = {name: FOLDER / f"{name}.csv" for name in ("north", "east", "south")}
MODELS = [
    {"formula": formula}
    for formula in (
        "sbp ~ I(age>=50) + I(age>=51)",
        "sbp ~ stage + I(stage**2)",
        "sbp ~ exp(age-94)",
        "sbp ~ I((age/94)**40)",
        "sbp ~ I(1/(age-49.9999))",
        "sbp ~ bs(age, knots=[48.9,50,51.1], degree=1, lower_bound=18, upper_bound=100)",
        "sbp ~ offset(1e9*(age==50)) + chol + hiv",
        "I(age + sbp*(age==50)/1000) ~ 1",
        "sbp ~ I(1+sbp*(age==50))",
        "sbp ~ center(chol*(age==50))",
        "sbp ~ C(age>90):C(hiv)",
        "sbp ~ C(chol*(age==50))",
        "I(age + sbp*exp(-100*(age-50)**2)/1000) ~ 1",
        "I(age>=51) ~ I(age>=50)",
        "sbp ~ I(age + 0*center(cost))",
    )
] + [{"formula": "sbp ~ 1", "weights": "cost"}, {"formula": "visits ~ offset(log(cost))", "family": "poisson"}]
each_model = pytest.mark.parametrize("model", MODELS, ids=lambda model: " ".join(model.values()))


def opened(circle):
    """Each message's content, with its summand as a seat that knew all pads would read it."""
    bodies = {place: wire.unpack(circle.seal.open(*place, each.sealed)) for place, each in circle.posted.items()}
    for (step, seat), body in bodies.items():
        if padded := body.pop("padded"):
            pads = Pads(circle.keys[seat - 1], seat, circle.seal.terms)
            pads.meet([bodies[1, number]["public_key"] for number in range(1, len(circle.seats) + 1)])
            plain = (int.from_bytes(padded, "little") - pads.net(step, len(padded))) % 256 ** len(padded)
            body["summand"] = integers.unpack(plain.to_bytes(len(padded), "little"), 2)
    return bodies


def leaves(content):
    inner = content.values() if isinstance(content, dict) else content
    return [leaf for each in inner for leaf in leaves(each)] if isinstance(content, dict | list) else [content]


@each_model
@pytest.mark.sweep
def test_every_seat_refuses_and_only_names_and_clipped_counts_have_left(model):
    circle = study(SITES, **model)
    assert ["in a new study" in error for error in circle.errors] == [True] * 3
    names = {*pd.read_csv(SITES["east"]).columns, "number", "text", "0", "1", "2"}  # codes that many rows have
    for (step, _), body in opened(circle).items():
        assert set(leaves(body["shown"])) <= (names | {3, False, True} if step == 1 else set())  # 3 is --min-cell
        assert (set(body.get("summand", ())) <= {0, 1}, body["decisions"]) == (True, [])
        assert not any(word in (body["refusal"] or "") for word in ("7.77", "187.3", "east.csv", "You have", "Here"))
    assert ["(" in error.rpartition("new study.")[2] for error in circle.errors][::2] == [False, False]
    assert (circle.notes["north"], circle.notes["south"]) == ([], [])


def test_the_recording_would_show_a_value():
    summands = [body.get("summand", ()) for body in opened(study(SITES, formula="sbp ~ age")).values()]
    assert not all(set(each) <= {0, 1} for each in summands)


@each_model
@pytest.mark.sweep
def test_earlier_invitation_is_no_way_round(model):
    circle = study(SITES, version=3, **model)
    assert (len(circle.errors), circle.sent("padded")) == (3, False)


@pytest.mark.parametrize("version", [3, 4, 5])
@pytest.mark.sweep
def test_min_cell_0_turns_the_guards_off(version):
    assert [study(SITES, min_cell=0, version=version, **model).errors for model in MODELS[:4]] == [[]] * 4


@pytest.mark.parametrize(
    "model",
    [
        {"formula": "sbp ~ exp(center(age))"},
        {"formula": "sbp ~ center(exp(center(age)))"},
        {"formula": "I(age + sbp * (center(age) > 35) / 1000) ~ 1"},
        {"formula": "hiv ~ offset(1000 * (age - 50.2))", "family": "binomial"},
    ],
    ids=lambda model: model["formula"],
)
def test_what_depends_on_a_pooled_value_is_checked_before_its_own_sum(model):
    circle = study(SITES, **model)
    easts = [words for (_, seat), words in sorted(circle.words.items()) if seat == 2]
    assert (len(circle.errors), easts[-1].startswith("a refusal")) == (3, True)
    assert sum("needs" in words for words in easts) == ("center" in model["formula"])
    assert not any(("Hessian" if "family" in model else "sum of squares") in words for words in easts)


def screen(command, invitation, table):
    run = command("study", "join", invitation, table)
    assert (run.returncode, "nothing has been sent" in run.stderr) == (2, True), run.stderr
    return " ".join(run.stderr.split())


def test_screen_marks_free_form_terms_warns_of_an_outlier_and_shows_one_code_for_one_study(command, cluster, tmp_path):
    def screens(name, formula):
        invitations = create_study(tmp_path / name, list(SITES), formula=formula, master=cluster)
        return [screen(command, invitations[owner], table) for owner, table in SITES.items()]

    def codes(shown):
        return {each.partition("Study code - ")[2].split()[0] for each in shown}

    free, plain, again = (
        screens("a", "sbp ~ age + I(chol / age)"),
        screens("b", "sbp ~ cost"),
        screens("c", "sbp ~ cost"),
    )
    assert all("FREE-FORM TERMS: read these closely - I(chol / age) - These" in each for each in free)
    assert [("FREE-FORM" in each, "WARNING: row 3 of" in each) for each in plain] == [(0, 0), (0, 1), (0, 0)]
    assert (len(codes(plain)), len(codes(free + plain + again))) == (1, 3)
    assert ["Your guards refuse" in each for each in screens("d", "sbp ~ exp(age - 94)")] == [False, True, False]


@pytest.mark.processes
def test_crafted_columns_end_a_study_by_columns_before_any_part_leaves(working_site, tmp_path):
    tables = {name: FOLDER / f"{name}.csv" for name in ("insurer", "clinic")}
    invitations = create_study(tmp_path, list(tables), "hiv", split="columns", id="person", **working_site.access)
    runs = join_all(invitations, tables)
    assert [(run.returncode, "matched rows stands out in its" in run.stderr) for run in runs] == [(2, True)] * 2
    for path in invitations.values():
        log = working_site.run("study", "log", path).stdout
        assert ("keyed hash" in log, "mixed and masked" in log, "matched rows and a digest" in log) == (
            True,
            False,
            False,
        )


def test_owner_by_columns_sees_the_others_columns_and_may_decline(cluster, tmp_path, monkeypatch):
    tables = cut(people(300), {"bank": ["age", "y"], "clinic": ["dose", "ward"]}, whole=True)
    invitations, asked = invite(cluster, tmp_path, tables, "y"), []
    monkeypatch.setattr("builtins.input", lambda text: asked.append(text) or ("y" if "Join?" in text else "n"))
    for _ in range(3):
        for owner, table in tables.items():
            with pytest.raises(OrthofitError, match=r"still waiting|your part has not been sent"):
                join_study(invitations[owner], table, yes=owner == "clinic", timeout=0)
    with pytest.raises(InputError, match="your part has not been sent") as stop:
        join_study(invitations["bank"], tables["bank"], yes=False, timeout=0)
    assert (stop.value.exit_code, 'clinic brings 3 columns: "dose", "ward"' in asked[-1]) == (2, True)
    expected = smf.ols("y ~ age + dose + ward", people(300)).fit()
    found = join_together(invitations, tables).fit
    assert_matches(found.coefficients, found.std_errors, expected, 1e-9)


@pytest.mark.parametrize("terms", ["I(age >= 50) + I(age >= 51)", "I(chol + sbp * (age == 50) / 1000)", "cost"])
def test_own_terms_by_columns_are_held_to_the_same_rules(cluster, tmp_path, terms):
    frame = pd.concat(map(pd.read_csv, SITES.values()), ignore_index=True)
    tables = cut(frame, {"insurer": ["age", "chol", "sbp", "cost"], "clinic": ["hiv"]}, whole=True)
    assert run_study(cluster, tmp_path, tables, "hiv", {"insurer": {"formula": terms}}).refused("matched rows")


@pytest.mark.processes
@pytest.mark.long
@pytest.mark.parametrize("split", ["rows", "columns"])
def test_study_of_the_last_release_finishes_beside_a_seat_of_that_release(working_site, tmp_path, split):
    old, frame = first_release(tmp_path / "old", "f444aca"), people(300)[["age", "dose", "y"]]
    tables = cut(frame, {"old": ["age"], "new": ["dose", "y"]}, whole=True)
    tables = tables if split == "columns" else {"old": frame[:150], "new": frame[150:]}
    for owner, table in tables.items():
        table.to_csv(tmp_path / f"{owner}.csv", index=False)
    flags = "--owners old,new --target y --master", working_site.url, "--split columns --id id" * (split == "columns")
    assert working_site.spawn(*old, "study", "create", tmp_path, *" ".join(flags).split()).wait(PATIENCE) == 0
    assert json.loads((tmp_path / "new.invite").read_text())["version"] < 4
    seat = working_site.spawn(*old, "study", "join", tmp_path / "old.invite", tmp_path / "old.csv", "--yes")
    (run,) = join_all({"new": tmp_path / "new.invite"}, {"new": tmp_path / "new.csv"}, "--timeout", PATIENCE)
    assert (run.returncode, seat.wait(PATIENCE)) == (0, 0), run.stderr
    assert "FROM AN EARLIER RELEASE" in run.stderr
    assert "It CANNOT" in " ".join(run.stderr.split())
    assert_result(json.loads(run.stdout), smf.ols("y ~ age + dose", frame).fit(), 1e-9)
