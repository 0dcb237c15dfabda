"""Questions and their answers, with the sites in threads. The expected values come from statsmodels."""

import json
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from table_support import Loaded

from orthofit.client import InputError, LocalNetwork, Model, OrthofitError, OrthofitWarning
from orthofit.client.inputs.reading import read_options
from orthofit.client.inputs.tables.kept import KeptTable
from orthofit.client.networks.serving import SiteServer
from orthofit.client.runtime.asking import agreed_already
from orthofit.common import limits
from support.networks import Members
from support.peers import peer_fit
from support.processes import PATIENCE, until
from support.studies import assert_matches, assert_result, people, pooled_fit, split

PEOPLE = people(450).assign(home=lambda frame: frame.index // 3, note="fine")
SITES = dict(zip(("north", "east", "south"), split(PEOPLE), strict=True))


@pytest.fixture(scope="module")
def running(in_process_master, tmp_path_factory):
    """East has a stray word, and lacks a column."""
    odd = SITES["east"]
    tables = {name: frame.assign(height=170.0, extra=frame.age) for name, frame in SITES.items()}
    tables["east"] = odd.assign(height=[f"{150 + k % 40}" if k != 7 else "Mr Tall" for k in range(len(odd))])
    with Members(in_process_master.url, tmp_path_factory.mktemp("network"), list(SITES), ["ana", "north"]) as members:
        yield members.serve_all(tables)


@pytest.fixture(scope="module")
def network(running):
    return running.analyst()


@pytest.fixture
def ask(command, running):
    return lambda *arguments: command("ask", *arguments, "--home", running.homes["ana"])


@pytest.mark.parametrize(
    "model",
    [
        {"formula": "y ~ center(age) + ward * smoker", "errors": "HC3"},
        {"formula": "ill ~ poly(age, 2) + np.log(dose)", "family": "binomial", "where": "ward != 'east'"},
        {"formula": "visits ~ age + offset(np.log(w))", "family": "poisson", "cluster": ("home",)},
        {"target": "y", "features": ("age", "smoker"), "categorical": ("smoker",), "ridge": 30.0},
        {"formula": "y ~ age + dose + w", "lasso": "auto"},
        {"formula": "ward ~ age", "family": "binomial", "where": "ward != 'west'", "event": "east"},
    ],
    ids=lambda model: model.get("formula", "features"),
)
@pytest.mark.sweep
def test_question_gives_what_a_study_gives(network, model):
    found, expected = network.fit(**model), pooled_fit(SITES, **model)
    assert re.sub(r"\d", "", found.summary()) == re.sub(r"\d", "", expected.summary())
    for name in ("coefficients", "std_errors"):
        values = (np.array(list(getattr(each, name).values()), float) for each in (found, expected))
        np.testing.assert_allclose(*values, rtol=1e-10)
    assert (found.events, found.rows_used) == (expected.events, expected.rows_used)


def test_command_prints_saves_and_draws_a_fit_and_shows_it_again(ask, tmp_path):
    flags = ["--formula", "ill ~ age + ward", "--family", "binomial", "--label", "main model", "--json"]
    result = json.loads(ask("fit", *flags, "--output", tmp_path / "m.json", "--plot", tmp_path / "p.svg").stdout)
    assert_result(result, expected := peer_fit(PEOPLE, "ill ~ age + ward", "binomial"), 1e-8)
    np.testing.assert_allclose(Model.load(tmp_path / "m.json").predict(PEOPLE), expected.fittedvalues, rtol=1e-8)
    assert "<svg" in (tmp_path / "p.svg").read_text()
    assert json.loads(ask("result", result["number"], "--json").stdout) == result
    listed = {each["number"]: each for each in json.loads(ask("list", "--json").stdout)}[result["number"]]
    assert (listed["label"], listed["state"], "ill ~ age + ward" in listed["question"]) == (
        "main model",
        "answered",
        True,
    )
    assert "main model: logistic regression" in ask("list").stdout
    assert [ask(verb, number).returncode for verb, number in [("cancel", result["number"]), ("result", 10**12)]] == [
        2,
        2,
    ]


def test_columns_are_listed_with_their_common_levels(ask, network):
    found = network.columns()
    assert found["ward"] == {"kind": "text", "levels": ["east", "north", "west"], "absent_at": []}
    assert (found["extra"]["absent_at"], found["height"]["kind"]) == (["east"], "number or other")
    assert re.search(r"^extra +number \(not at east\)$", ask("columns").stdout, re.MULTILINE)


def test_listing_has_no_rare_level_and_no_identifier(cluster):
    tables = {
        name: frame.assign(name=frame.index.map("person {}".format), ward=frame.ward.mask(frame.index < 2, "rare"))
        for name, frame in SITES.items()
    }
    with LocalNetwork(tables, master=cluster) as network:
        found = network.columns()
    assert ("name" in found, found["ward"]["levels"]) == (False, ["east", "north", "west"])


def test_site_can_be_an_analyst_too(running):
    fit = running.analyst("north").fit(formula="y ~ age")
    assert_matches(fit.coefficients, fit.std_errors, smf.ols("y ~ age", PEOPLE).fit(), 1e-9)


def test_analyst_gets_no_sums_for_other_models(network):
    with pytest.raises(InputError, match="an analyst gets only the result"):
        network.fit(formula="y ~ age + dose").refit(drop=["dose"])


@pytest.mark.parametrize(
    ("model", "words", "detail"),
    [
        ({"formula": "y ~ height"}, 'by east: its column "height" has a value that cannot be read', "Mr Tall"),
        (
            {"formula": "y ~ extra"},
            'by east: its table has no column "extra" that questions may read',
            "Its columns are",
        ),
        ({"formula": "age ~ log(y)"}, 'its term "log(y)" is not a finite number in some row', ", row "),
        ({"formula": "ward ~ age"}, 'its column "ward" holds words', '"north", "west"'),
        ({"formula": f"y ~ I(age >= {PEOPLE.age.max()})"}, "fewer than 3 rows stand apart", None),
    ],
    ids=lambda each: each["formula"] if isinstance(each, dict) else "",
)
@pytest.mark.sweep
def test_refusal_names_the_site_and_the_column_and_only_its_steward_sees_more(running, network, model, words, detail):
    with pytest.raises(InputError, match=re.escape(words)) as raised:
        network.fit(**model)
    number, site = re.match(r"question (\d+) was refused by (\w+)", str(raised.value)).groups()
    ended = until(lambda: [each for each in running.log(site, "refused") if each.number == int(number)])
    if detail:
        assert (detail in ended[0].text, detail in str(raised.value)) == (True, False)
    assert network.fit(formula="y ~ 1").rows_used == 450


def test_refusal_is_exit_status_2_and_stays_in_the_list(ask):
    run = ask("fit", "--formula", "y ~ agee")
    assert (run.returncode, run.stdout) == (2, "")
    assert "refused by" in ask("list").stdout.splitlines()[-1]


def test_site_log_has_the_question_each_message_and_the_end(command, running, network):
    number = network.fit(formula="y ~ dose", label="for the log").number
    entries = json.loads(command("site", "log", "--home", running.homes["south"], "--json").stdout)
    own = [each for each in entries if each["number"] == number and each["kind"] != "admitted"]
    assert [each["kind"] for each in own] == ["asked", *["sent"] * (len(own) - 2), "answered"]
    assert own[0]["text"] == 'ana asks for least squares: y ~ dose (label: "for the log")'
    assert "cross-products" in command("site", "log", "--home", running.homes["south"]).stdout
    assert command("site", "log", "--home", running.homes["ana"]).returncode == 2


def test_master_and_sites_keep_nothing_of_a_question_that_all_have_finished(running, network):
    network.fit(formula="y ~ age")
    until(lambda: not running.client("ana").network().questions)
    until(lambda: not [path for home in running.homes.values() for path in home.glob("*.journal")])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"formula": "y ~ age +"}, "cannot parse"),
        ({"formula": "y ~ age", "label": "x" * 201}, "at most 200 characters"),
        ({"formula": "y ~ age", "timeout": -1}, "--timeout must be"),
        (
            {"target": "y", "features": [f"{k:0>90}" for k in range(3000)]},
            f"at most {limits.MAX_QUESTION_BYTES:,} bytes",
        ),
    ],
)
def test_faulty_question_is_never_sent(running, network, options, words):
    before = running.client("ana").network().asked
    with pytest.raises(InputError, match=words):
        network.fit(**options)
    assert running.client("ana").network().asked == before


@pytest.fixture
def members(cluster, tmp_path):
    with Members(cluster, tmp_path, list(SITES)) as members:
        yield members


@pytest.mark.long
def test_question_waits_for_an_absent_site_and_a_cancelled_one_blocks_no_other(command, members):
    members.serve_all({name: SITES[name] for name in ("north", "east")})
    home = "--home", members.homes["ana"]
    for number in (1, 2):
        run = command("ask", "fit", "--formula", "y ~ age", "--timeout", 0.3, *home)
        assert (run.returncode, f"`orthofit ask result {number}`" in run.stderr) == (1, True)
    until(lambda: "question 1 of ana: waiting for south" in command("network", "status", *home).stdout)
    assert "waiting for south" in command("ask", "list", *home).stdout
    assert command("ask", "cancel", 1, *home).returncode == 0
    members.serve("south", SITES["south"])
    assert_result(
        json.loads(command("ask", "result", 2, "--json", *home).stdout), smf.ols("y ~ age", PEOPLE).fit(), 1e-9
    )
    assert "has been cancelled" in command("ask", "result", 1, *home).stderr
    assert [(each.number, each.kind) for each in members.log("east", "ended", "answered")] == [
        (1, "ended"),
        (2, "answered"),
    ]
    assert "a public key" in members.log("east", "sent")[0].text


@pytest.mark.long
def test_policy_is_read_for_each_question(members):
    network = members.serve_all(SITES).analyst()

    def set_policy(text, *names):
        for name in names:
            (members.homes[name] / "policy.toml").write_text(text)

    set_policy('per_site = "yes"', *SITES)
    pooled = pd.concat(frame.assign(owner=name) for name, frame in SITES.items())
    fit = network.fit(formula="y ~ owner + age", owner_effects=True)
    assert_matches(fit.coefficients, fit.std_errors, smf.ols("y ~ owner + age", pooled).fit(), 1e-9)
    for text, words in {"min_cell = 120": "fewer than 120 rows", "min_cel = 3": "its policy cannot be read"}.items():
        set_policy(text, "south")
        with pytest.raises(InputError, match=words):
            network.fit(formula="y ~ ward")
    assert 'Did you mean "min_cell"?' in members.log("south", "refused")[-1].text


def test_changed_table_is_served_only_once_its_steward_agrees_again(members):
    def screens(table, **reading):
        shown = []
        with SiteServer(members.homes["north"], table, read_options(reading)) as server:
            server.seek_consent(lambda text, question: shown.append(" ".join(text.split())) or "yes")
        return shown

    assert "NOT THE TABLE" not in screens(SITES["north"])[0]
    assert screens(SITES["north"].copy()) == []
    assert "had 150 rows. 0 rows are new and 1 are gone" in screens(SITES["north"][1:])[0]
    assert "CAN HIDE A CHANGE IN ONE OR TWO" in screens(SITES["north"][2:].assign(exported=1))[0]
    assert len(screens(SITES["north"][1:].assign(note="changed")) + screens(SITES["north"][1:], na=["fine"])) == 2


@pytest.mark.long
def test_one_home_is_served_by_one_process(command, members):
    assert command("site", "health", "--home", members.homes["north"]).returncode == 1
    members.serve("north", SITES["north"])
    until(lambda: command("site", "health", "--home", members.homes["north"]).returncode == 0)
    with pytest.raises(OrthofitError, match="another `site serve`"):
        SiteServer(members.homes["north"], SITES["north"], read_options({})).seek_consent(agreed_already)


def test_local_network_takes_files_and_dictionaries(cluster, tmp_path):
    odd = SITES["east"].rename(columns={"smoker": "SMK"}).assign(SMK=lambda frame: 2 - frame.SMK)
    pd.concat([odd, odd.assign(note="old")]).to_csv(tmp_path / "east.csv", sep=";", decimal=",", index=False)
    dictionary = {"where": "note == 'fine'", "columns": {"smoker": {"from": "SMK", "recode": {1: 1, 2: 0}}}}
    tables = SITES | {"east": tmp_path / "east.csv", "south": SITES["south"].astype({"smoker": bool})}
    with (
        pytest.warns(OrthofitWarning, match="east: east.csv was read with a decimal comma"),
        LocalNetwork(tables, dictionaries={"east": dictionary}, master=cluster) as network,
    ):
        fit = network.fit(formula="y ~ smoker + age", timeout=PATIENCE)
    assert_matches(fit.coefficients, fit.std_errors, smf.ols("y ~ smoker + age", PEOPLE).fit(), 1e-9)
    np.testing.assert_allclose(
        fit.model.predict(PEOPLE), smf.ols("y ~ smoker + age", PEOPLE).fit().fittedvalues, rtol=1e-9
    )


@pytest.mark.parametrize("term", ["C(zip)", "share", "day", "flag", "C(gaps)", "I(gaps > 1)", "kind"])
@pytest.mark.sweep
def test_kept_table_gives_what_its_file_gives(tmp_path, term):
    frame = pl.DataFrame(
        {
            "y": range(6),
            "zip": ["00501", "00501", "90210"] * 2,
            "share": ["5%", "7.5%", "NA"] * 2,
            "day": ["31.01.2024", "01.02.2024", ""] * 2,
            "flag": ["TRUE", "false"] * 3,
            "gaps": ["1", "-9", "2"] * 2,
            "kind": ["a", "b", "c"] * 2,
            "broken": ["1", "2", "3", "4", "5", "six"],
        }
    )
    (tmp_path / "t.csv").write_text(frame.write_csv().replace("\n3,", "\n,,,,,,,\n3,"))
    options = read_options({"na": ["gaps=-9"], "dictionary": {"columns": {"share": {"scale": 100}}}})
    kept, read = (
        Loaded(source, options=options, formula=f"y ~ {term}")
        for source in (KeptTable(tmp_path / "t.csv", options).view(), tmp_path / "t.csv")
    )
    assert (kept.names, kept.A.tolist(), kept.b.tolist()) == (read.names, read.A.tolist(), read.b.tolist())


@pytest.mark.long
def test_local_network_says_why_a_question_would_be_held_and_can_approve_it(cluster):
    with LocalNetwork(SITES, master=cluster) as network:
        with pytest.raises(InputError, match=r"would wait for the stewards.*It uses.*approve=True"):
            network.fit(formula="y ~ age", weights="w")
        assert network.fit(formula="y ~ age").number == 2
    with LocalNetwork(SITES, master=cluster, approve=True) as network, pytest.warns(match="would wait"):
        fit = network.fit(formula="y ~ age", weights="w", timeout=PATIENCE)
    assert_matches(fit.coefficients, fit.std_errors, smf.wls("y ~ age", PEOPLE, weights=PEOPLE.w).fit(), 1e-9)
