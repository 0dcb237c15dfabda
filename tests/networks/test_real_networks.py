"""Networks with a real master, and a process for each site."""

import json
import re
import shutil
import signal
import subprocess
import threading
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from orthofit.client import InputError, Network, OrthofitError, OrthofitWarning
from orthofit.client.networks import envelopes
from orthofit.client.networks.asking import Analyst
from orthofit.client.networks.keys import SignedSeal, new_identity, public_keys
from orthofit.client.stored.home import Home
from orthofit.client.stored.membership import NetworkInvitation
from orthofit.common import wire
from orthofit.common.mailbox import pack_messages, unpack_messages
from orthofit.common.networks import Delivery, pack_delivery, unpack_delivery
from support.in_process import call_command
from support.ledgers import model
from support.networks import Members
from support.peers import peer_fit
from support.processes import COMMAND, OWNER_TOKEN, PATIENCE, environment, until
from support.proxy import Proxy, reply
from support.studies import assert_matches, assert_result, people, split, write_sites

pytestmark = [pytest.mark.processes, pytest.mark.filterwarnings("ignore::orthofit.client.OrthofitWarning")]

PEOPLE = people(450).rename(columns={"dose": "warfarin"}).assign(ward=lambda frame: frame.ward + "-oncology")
SITES = dict(zip(("aldermoor", "brightwell"), split(PEOPLE, 2), strict=True))
FORMULA = "y ~ warfarin + ward"
EXPECTED = smf.ols(FORMULA, PEOPLE).fit()

TRIAL_MODELS = [
    *(
        ("DIED ~ RXASP + AGE + SEX" + more, "binomial", None)
        for more in (" + RCONSC", " + RSBP + RDELAY", " + RATRIAL")
    ),
    ("DIED ~ RXASP * SEX + AGE", "binomial", None),
    ("DIED ~ RXASP + RXHEP + STYPE", "binomial", None),
    ("DIED ~ RXASP + AGE + I(AGE ** 2)", "binomial", None),
    ("DIED ~ RXASP * I(AGE > 75)", "binomial", None),
    ("DIED ~ RXASP + np.log(RSBP)", "binomial", "SEX == 'F'"),
    ("DIED ~ RXASP + AGE", "binomial", "RCONSC == 'F' and RDELAY <= 24"),
    ("ID14 ~ RXASP + AGE + RCONSC", "binomial", None),
    ("ID14 ~ RXHEP + RASP3", "binomial", None),
    ("ID14 ~ RXASP + RVISINF + RCT", "binomial", "AGE < 70"),
    ("RSBP ~ AGE + SEX", "gaussian", None),
    ("RSBP ~ AGE * SEX + RCONSC + RSLEEP", "gaussian", None),
    ("np.log(RSBP) ~ center(AGE) + STYPE", "gaussian", None),
    ("AGE ~ SEX + RATRIAL", "gaussian", "STYPE != 'OTH'"),
    ("TD ~ RXASP + AGE", "gaussian", "DIED == 1"),
    ("RDELAY ~ RSLEEP + RCT + AGE", "poisson", None),
    ("RDELAY ~ RCONSC * SEX", "poisson", None),
    ("RDELAY ~ C(DIED) + np.sqrt(AGE)", "poisson", "RSBP >= 140"),
]


@pytest.mark.long
def test_six_sites_of_the_trial_join_once_and_answer_a_papers_models(shared_data, working_site, tmp_path):
    trial = pd.read_csv(shared_data / "trial" / "ist.csv")
    names = ["UK", "ITAL", "SWIT", "POLA", "NETH"]
    tables = write_sites(tmp_path, dict(list(trial.groupby(trial.COUNTRY.where(trial.COUNTRY.isin(names), "rest")))))
    create = "network", "create", tmp_path / "net", "--sites", ",".join(tables), "--analysts", "ana"
    assert working_site.run(*create).returncode == 0

    def member(name, *arguments):
        return call_command(*arguments, "--home", tmp_path / f"{name}-home")

    for timeout in (0, PATIENCE):
        joins = [
            member(name, "network", "join", tmp_path / f"net/{name}.invite", "--json", "--timeout", timeout)
            for name in (*tables, "ana")
        ]
    (fingerprint,) = {json.loads(run.stdout)["fingerprint"] for run in joins}
    assert [member(name, "network", "confirm", fingerprint).returncode for name in (*tables, "ana")] == [0] * 7
    serve = [
        [COMMAND, "site", "serve", table, "--home", tmp_path / f"{name}-home", "--yes"]
        for name, table in tables.items()
    ]
    sites = [subprocess.Popen(each, env=environment(), stderr=subprocess.DEVNULL) for each in serve]
    try:
        flags = "ask", "fit", "--formula", "DIED ~ RXASP + AGE + SEX", "--family", "binomial", "--json"
        whole, old = (json.loads(member("ana", *flags, *more).stdout) for more in ([], ["--where", "AGE >= 80"]))
        published = [-6.334545225, -0.060441314, 0.069189819, 0.003998772]
        np.testing.assert_allclose(list(whole["coefficients"].values()), published, rtol=1e-6)
        assert (old["rows_used"], old["coefficients"]["RXASP[T.Y]"]) == (5486, pytest.approx(-0.122639865, rel=1e-7))
        assert_result(whole, peer_fit(trial, flags[3], "binomial"), 1e-7)
        assert_result(old, peer_fit(trial.query("AGE >= 80"), flags[3], "binomial"), 1e-7)
        with Network(tmp_path / "ana-home") as network:
            for formula, family, where in TRIAL_MODELS:
                fit = network.fit(formula=formula, family=family, where=where, timeout=PATIENCE)
                # statsmodels would keep a level that only incomplete rows have.
                rows = trial.query(where or "AGE > 0").dropna(subset=trial.columns.intersection(formula.split()))
                assert_matches(fit.coefficients, fit.std_errors, peer_fit(rows, formula, family), 1e-7)
        assert fit.number == 22
        assert [
            member("ana", *flags, "--where", f"AGE < {age}", "--timeout", wait).returncode
            for age, wait in [(70, PATIENCE), (99, 0)]
        ] == [0, 1]
        assert until(lambda: json.loads(member("UK", "site", "pending", "--json").stdout))[0]["number"] == 24
        assert member("UK", "site", "health").stdout == "healthy\n"
    finally:
        for process in sites:
            process.terminate()
    assert [process.wait(PATIENCE) for process in sites] == [128 + signal.SIGTERM] * 6
    assert member("UK", "site", "health").returncode == 1


def body(message):
    return message.partition(b"\r\n\r\n")[2]


def bodies(proxy, pattern):
    """The bodies that were put at the paths which match, by the pattern's groups."""
    found = defaultdict(set)
    for request in proxy.requests:
        if place := re.match(rb"PUT \S*?" + pattern, request):
            found[place.groups()].add(body(request))
    return found


STEPS = rb"/v1/studies/(\S+)/steps/(\d+)/seats/(\d+)"


class Mistreated:
    """Two sites and an analyst, behind a proxy that shows each response to `rewrite`."""

    def __init__(self):
        self.rewrite = None

    def __call__(self, request, response):
        new = self.rewrite and self.rewrite(request, body(response))
        return response if new is None else reply(200, new, "x-orthofit: 1")


@pytest.fixture(scope="module")
def watched(working_site, tmp_path_factory):
    folder, master = tmp_path_factory.mktemp("watched"), Mistreated()
    with (
        Proxy(working_site.port, rewrite=master) as proxy,
        Members(proxy.url, folder, list(SITES), ["carol-analyst"], OWNER_TOKEN) as members,
    ):
        tables = write_sites(folder, SITES)
        sites = [members.spawn(working_site, name, table, "--yes") for name, table in tables.items()]
        members.proxy, members.master, members.network = proxy, master, members.analyst("carol-analyst")
        members.network.fit(formula=FORMULA, label="first-label", timeout=PATIENCE)
        yield members
        for process in sites:
            process.kill()


@pytest.fixture
def mistreated(watched):
    yield watched
    watched.master.rewrite = None


def test_master_receives_no_name_level_question_or_sum(watched, working_site):
    recording = b"".join(watched.proxy.requests) + working_site.master.log.read_bytes()
    for word in (*SITES, "carol", "warfarin", "oncology", "first-label", "gaussian", "Intercept"):
        assert word.encode() not in recording
    for value in (EXPECTED.params["warfarin"], PEOPLE.warfarin.sum(), PEOPLE.warfarin.mean()):
        assert np.float64(value).tobytes()[3:] not in recording


def test_recording_opens_with_a_sites_home_and_with_the_analysts_gives_the_result_alone(watched):
    (sites_key,), (question,) = (
        next(iter(bodies(watched.proxy, each).values())) for each in (rb"/key", rb"/questions/1 ")
    )
    first_study = next(iter(bodies(watched.proxy, STEPS)))[0]
    messages = {
        (int(step), int(seat)): next(iter(found))
        for (study, step, seat), found in bodies(watched.proxy, STEPS).items()
        if study == first_study
    }
    site, analyst = watched.keyring("brightwell"), watched.keyring("carol-analyst")

    def opened(ring, key):
        seal = SignedSeal(ring, key, 1, envelopes.digest_of(question))
        return [seal.open(*place, sealed) for place, sealed in messages.items()]

    assert b"warfarin" in b"".join(opened(site, key := envelopes.open_sites_key(site, sites_key)))
    # All that the analyst's keys can derive, tried on each sealed copy of that key.
    copies = wire.unpack(sites_key[64:])["keys"]
    assert {analyst.between(member, "sites' key").open(0, 1, copy) for member in (1, 2, 3) for copy in copies} == {None}
    home = b"".join(path.read_bytes() for path in watched.homes["carol-analyst"].iterdir())
    invitations = b"".join(path.read_bytes() for path in watched.invitations.values())
    assert [secret in home + invitations for secret in (key, key.hex().encode())] == [False, False]

    answers = {
        int(site): next(iter(found)) for (site,), found in bodies(watched.proxy, rb"/questions/1/answers/(\d+)").items()
    }
    released = wire.unpack(envelopes.open_answers(analyst, 1, question, answers))
    np.testing.assert_allclose(sorted(wire.array_field(released["outcome"], "x")), sorted(EXPECTED.params), rtol=1e-9)
    assert released["outcome"]["factor"] is None


def test_invitations_hold_no_secret_but_a_token_that_is_spent(watched, working_site):
    for path in watched.invitations.values():
        content = json.loads(path.read_text())
        assert content.keys() == {"format", "version", "master", "network", "sites", "analysts", "name", "token"}
        headers = {"authorization": f"Bearer {content['token']}"}
        for route in ("", "/key", "/questions/next", "/questions/1/answers"):
            assert working_site.http.get(f"/v1/networks/{watched.id}{route}", headers=headers).status_code == 401


@pytest.mark.parametrize("how", ["unsigned", "altered", "renumbered", "replayed", "foreign"])
def test_question_that_is_not_genuine_is_refused_and_logged(mistreated, working_site, tmp_path, how):
    (first,), token = (
        bodies(mistreated.proxy, rb"/questions/1 ")[()],
        Home(mistreated.homes["brightwell"]).identity.token,
    )
    with Members(working_site.url, tmp_path, list(SITES), ["carol-analyst"], OWNER_TOKEN) as other:
        stranger = other.keyring("carol-analyst")

    def mistreat(request, content):
        if b"/questions/next" in request and token.encode() in request and (real := unpack_delivery(content)):
            number, sealed = {
                "unsigned": (real.number, bytes(64) + real.sealed[64:]),
                "altered": (real.number, real.sealed[:-1] + bytes([real.sealed[-1] ^ 1])),
                "renumbered": (real.number, first),
                "replayed": (1, first),
                "foreign": (real.number, envelopes.seal_question(stranger, real.number, b"\x80")),
            }[how]
            mistreated.master.rewrite = None
            return pack_delivery(Delivery(number, real.analyst, real.study, sealed))

    before, mistreated.master.rewrite = len(mistreated.log("brightwell", "rejected")), mistreat
    if how == "replayed":  # the real question is delivered next
        mistreated.network.fit(formula=FORMULA, timeout=PATIENCE)
    else:
        with pytest.raises(InputError, match="refused by brightwell: carol-analyst has not signed it"):
            mistreated.network.fit(formula=FORMULA, timeout=PATIENCE)
    (entry,) = mistreated.log("brightwell", "rejected")[before:]
    assert ("it is a replay" if how == "replayed" else "has not signed it") in entry.text
    sent = [each.number for each in mistreated.log("brightwell", "sent") if "public key" in each.text]
    assert sent.count(entry.number) == (how == "replayed")


def test_result_that_lacks_a_sites_signature_is_refused_and_the_real_one_still_comes(mistreated):
    def mistreat(request, content):
        if re.match(rb"GET \S+/answers", request) and (answers := unpack_messages(content)):
            return pack_messages({1: answers[1]})

    mistreated.master.rewrite = mistreat
    with pytest.raises(OrthofitError, match="is refused: it lacks the signature of brightwell") as raised:
        mistreated.network.fit(formula=FORMULA, timeout=PATIENCE)
    mistreated.master.rewrite = None
    fit = mistreated.network.result(int(re.search(r"\d+", str(raised.value))[0]))
    assert_matches(fit.coefficients, fit.std_errors, EXPECTED, 1e-9)


def test_master_that_swaps_a_key_changes_the_fingerprint(mistreated, tmp_path):
    variables = {"ORTHOFIT_MASTER": mistreated.proxy.url, "ORTHOFIT_OWNER_TOKEN": OWNER_TOKEN}
    call_command("network", "create", tmp_path, "--sites", "a,b", "--analysts", "c", env=variables)
    masters_own = public_keys(new_identity(NetworkInvitation.load(tmp_path / "b.invite")))

    def join(name):
        return call_command(
            "network", "join", tmp_path / f"{name}.invite", "--home", tmp_path / name, "--timeout", 0.01
        )

    def swap(request, content):
        if re.match(rb"GET /v1/networks/\w+\?", request):
            status = json.loads(content)
            status["members"][1]["keys"] = masters_own
            return json.dumps(status).encode()

    honest = [join(name).stdout for name in "abc"][-1]
    mistreated.master.rewrite = swap
    assert join("a").stdout not in ("", honest)
    assert "cannot be trusted" in join("b").stderr
    assert call_command("network", "confirm", honest.strip(), "--home", tmp_path / "a").returncode == 2


@pytest.mark.long
@pytest.mark.parametrize("victim", ["site", "analyst", "master"])
def test_kill_at_each_step_gives_the_same_result_with_no_pad_used_twice(site, tmp_path, victim):
    """Each time that the second site posts something new, the victim is killed before the master has it."""
    tables, seen, due = write_sites(tmp_path, SITES), set(), threading.Event()

    def hold(request):
        place = re.match(rb"PUT (\S+/steps/\d+/seats/2|\S+/answers/2)", request)
        if place and place[1] not in seen:
            seen.add(place[1])
            due.set()
        return b"" if due.is_set() and place else None

    with (
        Proxy(site.port, intercept=hold) as proxy,
        Members(site.url, tmp_path, list(SITES), token=OWNER_TOKEN, through=proxy.url) as members,
    ):
        _, second = (members.spawn(site, name, table, "--yes") for name, table in tables.items())
        home = "--json", "--home", members.homes["ana"]
        analyst = site.spawn(COMMAND, "ask", "fit", "--formula", FORMULA, *home)
        while until(lambda analyst=analyst: due.is_set() or analyst.poll() is not None) and due.is_set():
            process = {"site": second, "analyst": analyst, "master": site.master}[victim]
            process.kill()
            process.wait()
            if victim == "master":
                site.start_master()
            elif victim == "analyst":
                analyst = site.spawn(COMMAND, "ask", "result", 1, *home)
                until(lambda analyst=analyst: "waiting for" in analyst.log.read_text())
            else:
                second = members.spawn(site, "brightwell", tables["brightwell"])
            due.clear()
        assert analyst.returncode == 0, site.logs()
        assert_result(json.loads(analyst.log.read_text().splitlines()[-1]), EXPECTED, 1e-9)
        assert len(seen) >= 9
        assert {len(versions) for versions in bodies(proxy, STEPS).values()} == {1}
        assert [len(members.log(name, "asked", "admitted", "answered")) for name in SITES] == [3, 3]


@pytest.mark.long
def test_ledger_and_stewards_decisions_survive_a_kill_of_every_site(working_site, tmp_path):
    tables, cuts = write_sites(tmp_path, SITES), [f"age < {age}" for age in sorted(PEOPLE.age)[200:203]]
    with Members(working_site.url, tmp_path, list(SITES), ["ana", "bo"], OWNER_TOKEN) as members:

        def restart(sites, *flags):
            for process in sites:
                process.kill()
                process.wait()
            return [members.spawn(working_site, name, table, *flags) for name, table in tables.items()]

        def ask(name, where):
            with Analyst(members.homes[name]) as analyst:
                return analyst.ask(model("y ~ warfarin", where))

        sites, status = restart([], "--yes"), members.client("ana").network
        with ThreadPoolExecutor() as pool:
            numbers = list(pool.map(ask, ["ana", "bo"], cuts))
        until(lambda: [(each.state, each.step) for each in status().questions] == [("answered", 0), ("held", 0)])
        sites = restart(sites)
        refused = members.hold("bo", "y ~ warfarin", cuts[2])
        for process in sites:
            process.send_signal(signal.SIGSTOP)
        for name, verb, number in [*((name, "approve", 2) for name in SITES), ("aldermoor", "refuse", refused)]:
            assert call_command("site", verb, number, "--home", members.homes[name]).returncode == 0
        sites = restart(sites)
        fit = members.analyst(["ana", "bo"][numbers.index(2)]).result(2, timeout=PATIENCE)
        expected = smf.ols("y ~ warfarin", PEOPLE.query(cuts[numbers.index(2)])).fit()
        assert_matches(fit.coefficients, fit.std_errors, expected, 1e-9)
        with pytest.raises(InputError, match="refused by aldermoor"):
            members.analyst("bo").result(refused)
        assert [each.number for name in SITES for each in members.log(name, "admitted")] == [1, 2, 1, 2]
        for process in sites:
            process.kill()


def test_two_analysts_ask_at_once_while_a_site_is_down_and_it_answers_when_it_returns(working_site, tmp_path):
    tables, formulas = write_sites(tmp_path, SITES), [FORMULA, "y ~ age", "age ~ smoker", "y ~ w"]
    with (
        Members(working_site.url, tmp_path, list(SITES), ["ana", "bo"], OWNER_TOKEN) as members,
        ThreadPoolExecutor() as pool,
    ):
        sites = [members.spawn(working_site, "aldermoor", tables["aldermoor"], "--yes")]
        analysts = [members.analyst(name) for name in ("ana", "bo") * 2]
        fits = pool.map(lambda analyst, formula: analyst.fit(formula=formula, timeout=PATIENCE), analysts, formulas)
        until(lambda: [each.waiting_for for each in members.client("bo").network().questions] == [[2]] * 4)
        sites.append(members.spawn(working_site, "brightwell", tables["brightwell"], "--yes"))
        for formula, fit in zip(formulas, fits := list(fits), strict=True):
            assert_matches(fit.coefficients, fit.std_errors, smf.ols(formula, PEOPLE).fit(), 1e-9)
        assert sorted(fit.number for fit in fits) == [1, 2, 3, 4]
        assert call_command("network", "delete", "--yes", "--home", members.homes["ana"]).returncode == 0
        assert [process.wait(PATIENCE) for process in sites] == [2, 2]
        assert "cannot go on" in sites[0].log.read_text()


def test_master_that_is_restored_from_a_backup_costs_the_analyst_no_result(site, tmp_path):
    with Members(site.url, tmp_path, list(SITES), token=OWNER_TOKEN) as members:
        network = members.serve_all(SITES).analyst()
        network.fit(formula="y ~ age")
        site.kill_master()
        shutil.copytree(site.state, tmp_path / "backup")
        site.start_master()
        assert network.fit(formula=FORMULA).number == 2
        site.kill_master()
        shutil.rmtree(site.state)
        shutil.copytree(tmp_path / "backup", site.state)
        site.start_master()
        with pytest.warns(OrthofitWarning, match="forgotten the questions after number 1"):
            assert network.fit(formula="y ~ w", timeout=PATIENCE).number == 3
        assert network.result(2).coefficients == pytest.approx(dict(EXPECTED.params), rel=1e-9)


def test_rehearsal_stops_cleanly_on_ctrl_c(site, tmp_path):
    rehearsal = site.spawn(COMMAND, "network", "rehearse", tmp_path / "net", *write_sites(tmp_path, SITES).values())
    until(lambda: "ready" in rehearsal.log.read_text())
    rehearsal.send_signal(signal.SIGINT)
    assert rehearsal.wait(60) == 130
