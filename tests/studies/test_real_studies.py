"""Studies with a real master, and a process for each seat."""

import os
import pty
import re
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from orthofit.client import create_study
from orthofit.client.stored.invitation import Invitation
from orthofit.client.stored.journal import Journal, journal_path
from orthofit.client.studies.protocol import integers
from orthofit.client.studies.protocol.keys import Pads, Seal
from orthofit.common import wire
from support.processes import COMMAND, OWNER_TOKEN, PATIENCE, begin, ended, orthofit, until
from support.proxy import Proxy
from support.studies import (
    DISEASE,
    HEART_RATE,
    assert_result,
    common_result,
    hospital_files,
    join,
    join_all,
    people,
    pooled_hospitals,
    split,
    write_sites,
)

PEOPLE = people()[["age", "dose", "smoker", "ward", "y"]]
pytestmark = pytest.mark.processes
EXPECTED = smf.ols("y ~ age + dose + smoker + ward", PEOPLE).fit()


def posted(proxy):
    """Every body that was ever posted for each step and seat."""
    bodies = defaultdict(set)
    for request in proxy.requests:
        if place := re.match(rb"PUT \S+/steps/(\d+)/seats/(\d+)", request):
            bodies[int(place[1]), int(place[2])].add(request.partition(b"\r\n\r\n")[2])
    return bodies


@pytest.mark.long
def test_four_hospitals_get_the_pooled_logistic_fit_and_a_model_that_predicts(shared_data, working_site, tmp_path):
    tables = hospital_files(shared_data, tmp_path)
    flags = "--split", "rows", "--owners", ",".join(tables), "--formula", DISEASE, "--family", "binomial"
    created = working_site.run("study", "create", tmp_path / "study", *flags)
    invitations = dict(zip(tables, created.stdout.splitlines(), strict=True))
    result = common_result(join_all(invitations, tables))
    assert (result["rows_used"], result["rounds"] <= 15) == (857, True)
    assert (round(result["coefficients"]["sex"], 8), round(result["std_errors"]["sex"], 8)) == (1.40216071, 0.23468291)
    pooled = pooled_hospitals(tables)
    expected = smf.logit(DISEASE.replace("I(num > 0)", "disease"), pooled).fit(tol=1e-13, disp=0)
    assert_result(result, expected, 1e-7)

    assert orthofit("study", "delete", invitations["va"]).returncode == 0
    again = join(invitations["cleveland"], tables["cleveland"], "--output", tmp_path / "model.json")
    assert common_result([again]) == result  # from its journal
    predicted = orthofit("predict", tmp_path / "model.json", tables["cleveland"]).stdout.split()[1:]
    np.testing.assert_allclose(np.array(predicted, float), expected.predict(pooled[:303]), rtol=1e-7)


@pytest.mark.parametrize("robust", [False, True], ids=["classical", "robust"])
@pytest.mark.parametrize("effects", [False, True], ids=["plain", "owner effects"])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_hospitals_rehearsed_match_statsmodels(shared_data, tmp_path, family, effects, robust):
    tables, formula = hospital_files(shared_data, tmp_path), HEART_RATE if family == "gaussian" else DISEASE
    flags = ["--formula", formula, "--family", family, *["--owner-effects"] * effects, *["--robust"] * robust]
    result = common_result([orthofit("study", "rehearse", *tables.values(), *flags, "--json")])
    formula, errors = formula.replace("I(num > 0)", "disease") + " + owner" * effects, "HC1" if robust else "nonrobust"
    if family == "gaussian":
        assert_result(result, smf.ols(formula, pooled_hospitals(tables)).fit(cov_type=errors), 1e-9)
    else:
        assert_result(result, smf.logit(formula, pooled_hospitals(tables)).fit(cov_type=errors, disp=0), 1e-7)
    assert result["rounds"] <= (6 if family == "gaussian" else 15) + 1  # thin cells take a second sum of clipped counts


def test_trial_with_a_site_of_three_rows_and_no_event_gives_the_pooled_fit(shared_data, working_site, tmp_path):
    trial = pd.read_stata(shared_data / "tables" / "indo_rct_pep.dta")
    sites = {f"site{number:.0f}": rows for number, rows in trial.groupby(trial.subject // 1000)}
    assert (len(sites["site4"]), set(sites["site4"].outcome)) == (3, {"no"})
    formula, tables = "outcome ~ group + age + risk + gender + pep", write_sites(tmp_path, sites)
    invitations = create_study(tmp_path, list(sites), formula=formula, family="binomial", **working_site.access)
    pooled = pd.concat(map(pd.read_csv, tables.values())).assign(outcome=lambda f: (f.outcome == "yes") * 1)
    assert_result(common_result(join_all(invitations, tables)), smf.logit(formula, pooled).fit(disp=0), 1e-7)


def test_master_receives_no_name_level_or_sum_and_colluders_read_only_the_sum_of_the_other_two(working_site, tmp_path):
    frame = PEOPLE.rename(columns={"age": "patient_age", "y": "pressure", "dose": "daily_dose", "ward": "ward_name"})
    frame["ward_name"] += "_wing"
    sites = dict(zip(["aldergate", "brookside", "cliffhaven", "dunmore"], split(frame, 4), strict=True))
    with Proxy(working_site.port) as proxy:
        invitations = create_study(tmp_path, list(sites), "pressure", master=proxy.url, token=OWNER_TOKEN)
        common_result(join_all(invitations, write_sites(tmp_path, sites)))
    invitation, messages = Invitation.load(invitations["dunmore"]), posted(proxy)
    seen = b"".join(proxy.requests) + working_site.server_logs().encode()
    seen += b"".join(path.read_bytes() for path in working_site.state.glob("master.db*"))
    secrets = [text.encode() for text in (*frame.columns, *frame.ward_name.unique(), *sites, invitation.secret)]
    for rows in (frame, *sites.values()):
        numbers = rows[["patient_age", "daily_dose", "pressure"]].to_numpy()
        for value in (*numbers.sum(axis=0), *(numbers.T @ numbers).ravel(), *numbers[0]):
            secrets += [
                np.float64(value).tobytes()[2:],
                np.array(value, ">f8").tobytes()[:6],
                f"{value:.9f}"[:9].encode(),
            ]
    assert [secret for secret in [*secrets, bytes.fromhex(invitation.secret)] if secret in seen] == []

    seal = Seal(bytes.fromhex(invitation.secret), invitation.terms())
    bodies = {place: wire.unpack(seal.open(*place, sealed)) for place, (sealed,) in messages.items()}
    assert "east_wing" in str(bodies[1, 1])  # so the seal is what hid it
    public_keys, private_keys = [bodies[1, seat]["public_key"] for seat in (1, 2, 3, 4)], {}
    for seat, path in enumerate(invitations.values(), 1):
        with Journal(journal_path(path)) as journal:
            private_keys[seat] = journal.seat.private_key

    def pad(holder, seat, step, size):
        """The pad that `seat` has added, as the holder of the other private key can compute it."""
        pads = Pads(private_keys[holder], holder, invitation.terms())
        pads.meet(public_keys)
        pads._shared = {seat: pads._shared[seat]}
        return -pads.net(step, size)

    def unpadded(seats, holders, step):
        size = len(bodies[step, 1]["padded"])
        total = sum(int.from_bytes(bodies[step, seat]["padded"], "little") for seat in seats)
        total -= sum(pad(holder, seat, step, size) for holder in holders for seat in seats)
        return (total % 256**size).to_bytes(size, "little")

    def rows_counted(seats, holders):
        return integers.unpack(unpadded(seats, holders, 3), integers.COUNT_BYTES, len(seats))[:3]

    assert rows_counted([1], holders=[2, 3, 4]) == [150] * 3
    assert rows_counted([1, 2], holders=[3, 4]) == [300] * 3
    sums = [step for step, seat in bodies if seat == 1 and bodies[step, 1]["padded"]]
    assert len(sums) == 5
    for step, seat in ((step, seat) for step in sums for seat in (1, 2)):
        true, best_guess = unpadded([seat], {1, 2, 3, 4} - {seat}, step), unpadded([seat], [3, 4], step)
        bits = np.unpackbits(np.frombuffer(true, np.uint8) ^ np.frombuffer(best_guess, np.uint8))
        assert abs(bits.mean() - 0.5) < 3 / len(bits) ** 0.5  # six standard errors from a coin's


def test_seat_refuses_a_message_that_was_altered_on_its_way_and_goes_on_once_it_is_not(working_site, tmp_path):
    def alter(request, response):
        fetched = b"/steps/2?" in request[:200] and b"sealed" in response
        return response[:-1] + bytes([response[-1] ^ 1]) if fetched and not mended else response

    tables, mended = write_sites(tmp_path, dict(zip("ab", split(PEOPLE, 2), strict=True))), False
    with Proxy(working_site.port, rewrite=alter) as proxy:
        invitations = create_study(tmp_path, list(tables), "y", master=proxy.url, token=OWNER_TOKEN)
        runs = join_all(invitations, tables)
        assert [(run.returncode, "in step 2 is refused" in run.stderr) for run in runs] == [(1, True)] * 2
        assert max(posted(proxy)) == (2, 2)
        mended = True
        assert_result(common_result(join_all(invitations, tables)), EXPECTED, 1e-10)


def test_rare_level_is_refused_by_every_seat_before_any_cross_product_leaves(working_site, tmp_path):
    sites = dict(zip("abc", (site.copy() for site in split(PEOPLE)), strict=True))
    sites["a"].loc[:4, "ward"], sites["b"].loc[200, "ward"] = "zone", "zone"
    invitations = create_study(tmp_path, list(sites), "y", **working_site.access)
    for run in join_all(invitations, write_sites(tmp_path, sites)):
        assert (run.returncode, run.stdout) == (2, "")
        assert 'fewer than 3 rows stand apart from the rest in "ward"' in run.stderr
    assert max(working_site.get(f"/v1/studies/{Invitation.load(invitations['a']).study}")["posted"]) == 4
    assert "cross-products" not in orthofit("study", "log", invitations["c"]).stdout


@pytest.mark.long
def test_seats_and_master_killed_at_every_step_reach_the_same_result_with_no_pad_used_twice(site, tmp_path):
    """Seat 1 dies as each message leaves, before the master has it. Seat 2 dies once the master has stored each."""
    tables, running, deaths = write_sites(tmp_path, dict(zip("abc", split(PEOPLE), strict=True))), {}, set()

    def kill(request, victim):
        place = re.match(rb"PUT \S+/steps/(\d+)/seats/%d" % victim, request)
        if not place or (int(place[1]), victim) in deaths:
            return False
        deaths.add((int(place[1]), victim))
        until(lambda: running.get(victim)).kill()
        if victim == 2:
            site.kill_master()
        return True

    def keep_joining(seat, owner):
        while True:
            running[seat] = begin(COMMAND, "study", "join", invitations[owner], tables[owner], "--yes", "--json")
            if (run := ended(running[seat], 2 * PATIENCE)).returncode != -9:
                return run
            del running[seat]
            if seat == 2:
                site.master.wait()
                site.start_master()

    hooks = {
        "intercept": lambda r: b"" if kill(r, 1) else None,
        "rewrite": lambda r, reply: b"" if kill(r, 2) else reply,
    }
    with Proxy(site.port, **hooks) as proxy, ThreadPoolExecutor() as pool:
        invitations = create_study(tmp_path, list(tables), "y", robust=True, master=proxy.url, token=OWNER_TOKEN)
        runs = [pool.submit(keep_joining, seat, owner) for seat, owner in ((1, "a"), (3, "c"))]
        until(lambda: site.get("/v1/studies")[0]["posted"] == [1, 0, 1])  # a first contact gives up after 3 s
        runs.append(pool.submit(keep_joining, 2, "b"))
        result = common_result([run.result() for run in runs])
    assert_result(result, smf.ols(EXPECTED.model.formula, PEOPLE).fit(cov_type="HC1"), 1e-10)
    assert deaths == {(step, seat) for step in range(1, 9) for seat in (1, 2)}
    assert {len(bodies) for bodies in posted(proxy).values()} == {1}


def test_owner_is_asked_at_a_terminal_and_nothing_is_sent_after_a_no(working_site, tmp_path):
    tables = write_sites(tmp_path, dict(zip("ab", split(PEOPLE, 2), strict=True)))
    with Proxy(working_site.port) as proxy:
        invitations = create_study(tmp_path, list(tables), "y", master=proxy.url, token=OWNER_TOKEN)
        for answer, status in ((b"n\n", 2), (b"y\n", 1)):
            proxy.requests.clear()
            keyboard, terminal = pty.openpty()
            os.write(keyboard, answer)
            run = orthofit("study", "join", invitations["a"], tables["a"], "--timeout", 0, stdin=terminal)
            os.close(keyboard), os.close(terminal)
            assert (run.returncode, "Join? [y/N]" in run.stderr) == (status, True)
            assert bool(proxy.requests) == journal_path(invitations["a"]).exists() == (answer == b"y\n")


@pytest.mark.long
def test_seats_that_run_strictly_one_at_a_time_finish(working_site, tmp_path):
    tables = write_sites(tmp_path, dict(zip("ab", split(PEOPLE, 2), strict=True)))
    invitations, finished = create_study(tmp_path, list(tables), "y", **working_site.access), {}
    for owner, other in [("b", "a"), ("a", "b")] * 8:
        if owner not in finished:
            run = join(invitations[owner], tables[owner], "--timeout", 0)
            if run.returncode:
                assert (run.returncode, f"still waiting for {other}" in run.stderr) == (1, True), run.stderr
            else:
                finished[owner] = run
    assert len(finished) == 2
    assert_result(common_result(list(finished.values())), EXPECTED, 1e-10)
