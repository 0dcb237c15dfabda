"""Held questions from end to end, with the sites in threads: the stewards' commands, the log, and a damaged ledger."""

import csv
import io
import json
import shutil
import sqlite3
from contextlib import closing
from unittest import mock

import numpy as np
import pytest
import statsmodels.formula.api as smf

from orthofit.client import InputError, OrthofitError, OrthofitWarning
from orthofit.client.networks import asking
from orthofit.client.remote.network import MemberClient
from support.networks import Members
from support.processes import PATIENCE, until
from support.studies import assert_matches, assert_result, people, split

PEOPLE = people(300)
SITES = dict(zip(("north", "south"), split(PEOPLE, 2), strict=True))
FIRST, SECOND, THIRD = (f"age < {np.sort(PEOPLE.age)[rank]}" for rank in (150, 151, 152))


@pytest.fixture
def members(cluster, tmp_path):
    with Members(cluster, tmp_path, list(SITES), ["ana", "bo"]) as members:
        yield members.serve_all(SITES)


@pytest.fixture
def at(command, members):
    return lambda name, *arguments: command(*arguments, "--home", members.homes[name])


@pytest.mark.long
def test_question_is_held_until_every_steward_approves_and_blocks_no_other(members, at, monkeypatch):
    network = members.analyst()
    network.fit(formula="y ~ dose", where=FIRST)
    number = members.hold("bo", "y ~ dose", SECOND, "=1+1 <b>")
    waiting = at("bo", "ask", "result", number, "--timeout", 0)
    assert (waiting.returncode, "the stewards of north, south, where it is held" in waiting.stderr) == (1, True)
    assert "differ" not in waiting.stderr + at("bo", "ask", "list").stdout + at("bo", "network", "status").stdout
    assert network.fit(formula="y ~ smoker").number == 3
    (held,) = json.loads(at("north", "site", "pending", "--json").stdout)
    assert (held["number"], held["analyst"], "Question 1 (ana: " in held["reasons"][0]) == (2, "bo", True)
    screen = at("north", "site", "pending").stdout
    assert [words in screen for words in ("from bo", "What would leave", "orthofit site approve 2")] == [True] * 3

    assert at("north", "site", "approve", 2).returncode == 0
    assert "needs nothing from you" in at("north", "site", "approve", 2).stdout
    assert "question 2 of bo: held by south" in at("bo", "network", "status").stdout
    monkeypatch.setattr(asking, "_QUIET_SECONDS", 0.01)
    with pytest.warns(OrthofitWarning, match="steward of south"), pytest.raises(OrthofitError, match="time is up"):
        members.analyst("bo").result(2, timeout=0.2)
    at("south", "site", "approve", 2)
    result = json.loads(at("bo", "ask", "result", 2, "--json").stdout)
    assert_result(result, smf.ols("y ~ dose", PEOPLE.query(SECOND)).fit(), 1e-9)
    assert at("north", "site", "pending").stdout == "No question waits for you.\n"
    assert [at("north", "site", *each).returncode for each in [("refuse", 2), ("approve", 9), ("approve", 10**30)]] == [
        2
    ] * 3

    rows = list(csv.DictReader(io.StringIO(at("north", "site", "log", "--format", "csv").stdout)))
    kinds = [row["kind"] for row in rows if row["question"] == "2" and row["kind"] != "sent"]
    assert kinds == ["asked", "held", "approved", "resumed", "admitted", "answered"]


def test_refused_question_sends_nothing_more_and_ends_at_every_site(members, at):
    members.analyst().fit(formula="y ~ dose", where=FIRST)
    refused, cancelled = (members.hold("ana", "y ~ dose", where) for where in (SECOND, THIRD))
    before = [members.log(name, "sent") for name in SITES]
    at("north", "site", "approve", refused)
    assert at("south", "site", "refuse", refused).returncode == 0
    run = at("ana", "ask", "result", refused)
    assert (run.returncode, "refused by south: its steward has decided against it" in run.stderr) == (2, True)
    at("ana", "ask", "cancel", cancelled)
    assert [at(name, "site", "pending", "--json").stdout for name in SITES] == ["[]\n"] * 2
    until(lambda: not members.client("ana").network().questions)
    assert [members.log(name, "sent") for name in SITES] == before
    assert not [each for each in before[0] if each.number == refused and "counts of rows" in each.text]


def test_approved_question_is_held_again_for_one_that_was_answered_meanwhile(members, at):
    free = members.hold("ana", "y ~ dose", SECOND.replace("age", "age + 0"))
    members.analyst().fit(formula="y ~ dose", where=FIRST)
    for name in SITES:
        at(name, "site", "approve", free)
    (held,) = until(lambda: json.loads(at("south", "site", "pending", "--json").stdout))
    assert "Question 2" in held["reasons"][0]


def test_master_that_lets_a_held_question_go_gets_no_answer(members):
    number = members.hold("ana", "y ~ exp(age / 50)")
    for name in SITES:
        members.client(name).pause(number, 1, holds=False)
    until(lambda: all(len(members.log(name, "held")) == 2 for name in SITES))
    assert not [each for each in members.log("north", "sent") if "columns" in each.text]


def test_decision_that_the_master_missed_is_posted_by_the_site(members, at, monkeypatch):
    (members.homes["south"] / "policy.toml").write_text('answer = "ask"')
    number = members.hold("ana", "y ~ dose")
    members.stop("south")
    with monkeypatch.context() as patched:
        patched.setattr(MemberClient, "pause", mock.Mock(side_effect=OrthofitError("it is away")))
        assert "your decision is stored" in at("south", "site", "approve", number).stderr
    members.serve("south", SITES["south"])
    fit = members.analyst().result(number, timeout=PATIENCE)
    assert_matches(fit.coefficients, fit.std_errors, smf.ols("y ~ dose", PEOPLE).fit(), 1e-9)


@pytest.mark.long
def test_ten_refusals_in_a_day_hold_that_analysts_questions_and_no_others(members, at):
    network = members.analyst()
    for formula in ["y ~ misspelt"] * 2 + [f"y ~ I(age >= {PEOPLE.age.max()})"] * 10:
        with pytest.raises(InputError, match="was refused"):
            network.fit(formula=formula, timeout=PATIENCE)
    members.hold("ana", "y ~ dose")
    assert "10 or more of ana's questions" in at("north", "site", "pending").stdout
    assert members.analyst("bo").fit(formula="y ~ dose").rows_used == 300
    for name in SITES:
        with closing(sqlite3.connect(members.homes[name] / "ledger.db")) as ledger, ledger:
            ledger.execute("UPDATE questions SET counted = counted - 86400")
    assert network.fit(formula="y ~ dose", timeout=PATIENCE).rows_used == 300


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        ("older", "lacks 1 of the questions"),
        ("missing", "the ledger that the site began with is missing"),
        ("UPDATE events SET text = 'nothing' WHERE entry = 4", "entry 4 has been altered"),
        ("DELETE FROM events WHERE entry = 4", "entries are missing after entry 3"),
        ("DELETE FROM events WHERE entry > 5", "entries are missing after entry 5"),
    ],
    ids=range(5),
)
@pytest.mark.sweep
def test_site_whose_ledger_is_not_whole_answers_nothing_until_its_steward_has_dealt_with_it(
    members, at, tmp_path, damage, words
):
    path, network = members.homes["south"] / "ledger.db", members.analyst()
    with closing(sqlite3.connect(path)) as ledger, closing(sqlite3.connect(tmp_path / "backup.db")) as backup:
        ledger.backup(backup)
    network.fit(formula="y ~ dose", where=FIRST)
    assert "the log is whole" in at("south", "site", "log").stderr
    members.stop("south")
    if damage == "older":
        shutil.copy(tmp_path / "backup.db", path)
    elif damage == "missing":
        path.unlink()
    else:
        with closing(sqlite3.connect(path)) as ledger, ledger:
            ledger.execute(damage)
    shown = at("south", "site", "log")
    assert (shown.returncode, words in shown.stderr) == ((0, False) if damage == "older" else (1, True))
    members.serve("south", SITES["south"])
    number = members.hold("ana", "y ~ smoker")
    assert words in json.loads(at("south", "site", "pending", "--json").stdout)[0]["reasons"][0]
    at("south", "site", "approve", number)
    assert network.result(number, timeout=PATIENCE).rows_used == 300
    members.hold("ana", "y ~ dose", SECOND)
    (held,) = json.loads(at("south", "site", "pending", "--json").stdout)
    assert [reason for reason in held["reasons"] if "Question 1" not in reason] == []


def test_held_question_comes_again_to_a_site_whose_backup_does_not_know_it(members, at, tmp_path):
    members.analyst().fit(formula="y ~ dose", where=FIRST)
    members.stop("south")
    shutil.copytree(members.homes["south"], tmp_path / "backup")
    members.serve("south", SITES["south"])
    number = members.hold("ana", "y ~ dose", SECOND)
    members.stop("south")
    shutil.rmtree(members.homes["south"])
    shutil.copytree(tmp_path / "backup", members.homes["south"])
    members.serve("south", SITES["south"])
    at("north", "site", "approve", number)
    until(lambda: json.loads(at("south", "site", "pending", "--json").stdout), 30)
    at("south", "site", "approve", number)
    assert members.analyst().result(number, timeout=PATIENCE).rows_used == len(PEOPLE.query(SECOND))


def test_question_that_was_cancelled_as_one_site_entered_it_needs_no_steward(members):
    network = members.analyst()
    network.fit(formula="y ~ dose", where=FIRST)
    for name, statement in {"north": "UPDATE questions SET state = 'ended'", "south": "DELETE FROM entries"}.items():
        members.stop(name)
        with closing(sqlite3.connect(members.homes[name] / "ledger.db")) as ledger, ledger:
            ledger.execute(statement)
    members.serve_all(SITES)
    assert network.fit(formula="y ~ smoker", timeout=PATIENCE).rows_used == 300
    assert len(members.log("south", "copied")) == 1


@pytest.mark.long
def test_ledger_with_altered_entries_is_refused_and_one_that_is_removed_stops_the_site(members):
    network = members.analyst()
    network.fit(formula="y ~ dose", where=FIRST)
    members.stop("south")
    with closing(sqlite3.connect(path := members.homes["south"] / "ledger.db")) as ledger, ledger:
        ((content,),) = ledger.execute("SELECT content FROM entries")
        ledger.execute("UPDATE entries SET content = ?", [content.replace(b"age <", b"age >")])
    thread = members.serve("south", SITES["south"])
    with pytest.raises(InputError, match="its ledger disagrees with that of north"):
        network.fit(formula="y ~ dose", where=SECOND, timeout=PATIENCE)
    until(lambda: not members.client("ana").network().questions)
    path.unlink()
    with pytest.raises(OrthofitError, match="time is up"):
        network.columns(timeout=0)
    thread.join(PATIENCE)
    assert not thread.is_alive()
