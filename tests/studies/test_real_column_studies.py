"""Studies by columns with a real master and real workers, and a process for each seat."""

import hashlib
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from orthofit.client import create_study
from orthofit.client.stored.invitation import Invitation
from orthofit.client.studies.protocol.keys import Seal, hash_identifiers
from orthofit.common import wire
from orthofit.common.mailbox import unpack_messages
from support import nist
from support.columns import DIAMONDS, FORMULA, SHARES, cut, joined, longley_tables, owners_tables
from support.processes import COMMAND, FOREVER, OWNER_TOKEN, begin, ended, orthofit, until
from support.proxy import Proxy
from support.studies import assert_result, common_result, join, join_all, people, write_sites

pytestmark = pytest.mark.processes

SUPPORT = Path(__file__).parents[1] / "support"
HOUSING = {
    "bank": ["median_income", "median_house_value"],
    "clinic": ["longitude", "latitude", "ocean_proximity", "housing_median_age"],
    "insurer": ["total_rooms", "total_bedrooms", "population", "households"],
}


def expected_fit(tables, target):
    table = joined(tables)
    return smf.ols(f"{target} ~ {' + '.join(table.columns.drop(['id', target]))}", table).fit()


def invite(site, folder, owners, target, master=None):
    access = {"master": master or site.url, "token": OWNER_TOKEN}
    return create_study(folder / "study", list(owners), target, split="columns", id="id", **access)


def start_seat(invitation, table, machine=None):
    program = [sys.executable, "-P", SUPPORT / "altered_seat.py", machine] if machine else [COMMAND]
    return begin(*program, "study", "join", invitation, table, "--yes", "--json")


def join_on(machines, invitations, paths):
    seats = [start_seat(invitations[owner], paths[owner], each) for owner, each in zip(paths, machines, strict=True)]
    return [ended(seat) for seat in seats]


def studys_datasets(site):
    return [each["id"] for each in site.get("/v1/datasets") if each["id"].startswith("study-")]


@pytest.fixture(scope="module")
def diamonds(shared_data):
    return pd.read_csv(shared_data / "tables" / "diamonds.csv")


@pytest.fixture(scope="module", params=["diamonds", "housing"])
def real_tables(request, shared_data, diamonds):
    """Each owner's table, and the target."""
    if request.param == "diamonds":
        return cut(diamonds, DIAMONDS), "price"
    return cut(pd.read_csv(shared_data / "tables" / "california_housing.csv"), HOUSING), "median_house_value"


@pytest.mark.parametrize("machines", [[None] * 3, ["no kernels", "little memory", None]], ids=["alike", "unlike"])
def test_real_tables_cut_among_three_owners_match_statsmodels(real_tables, working_site, tmp_path, machines):
    tables, target = real_tables
    flags = "--split", "columns", "--id", "id", "--owners", ",".join(tables), "--target", target
    created = working_site.run("study", "create", tmp_path / "study", *flags)
    assert "warning" not in created.stderr
    invitations, expected = dict(zip(tables, created.stdout.splitlines(), strict=True)), expected_fit(tables, target)
    runs = join_on(machines, invitations, write_sites(tmp_path, tables))
    assert_result(common_result(runs), expected, 1e-9)
    for run, table in zip(runs, tables.values(), strict=True):
        assert f"{expected.nobs:,.0f} of the {len(table.dropna()):,} complete rows" in run.stderr
        assert "THE MASTER OR A WORKER, IN LEAGUE WITH ONE OWNER, CAN READ YOUR MATCHED ROWS" in run.stderr
    until(lambda: not studys_datasets(working_site))


@pytest.mark.parametrize("machines", [[None] * 3, ["no kernels", "little memory", None]], ids=["alike", "unlike"])
def test_longley_over_three_owners_has_eleven_digits(shared_data, working_site, tmp_path, machines):
    reference, tables = longley_tables(shared_data)
    invitations, paths = invite(working_site, tmp_path, tables, "y"), write_sites(tmp_path, tables)
    for owner in tables:  # 16 rows are too few for the guards, and --min-cell stays as it is first given
        join(invitations[owner], paths[owner], "--min-cell", 0, "--timeout", 0)
    result = common_result(join_on(machines, invitations, paths))
    assert nist.digits(list(result["coefficients"].values()), reference.coefficients) >= 11
    assert nist.digits(list(result["std_errors"].values()), reference.std_errors) >= 11


@pytest.mark.parametrize(("machine", "uploads"), [("another transform", set()), ("other panels", {b"hashes"})])
def test_seat_with_a_different_transform_stops_the_study_before_any_part_leaves(
    working_site, tmp_path, machine, uploads
):
    """The second differs only for many rows, so it shows only once the number of matched rows is known."""
    with Proxy(working_site.port) as proxy:
        invitations = invite(working_site, tmp_path, SHARES, "y", proxy.url)
        runs = join_on([None, machine, None], invitations, write_sites(tmp_path, owners_tables(9000)))
    for run in runs:
        assert (run.returncode, "clinic and bank compute different row transforms" in run.stderr) == (2, True)
    assert {found[1] for each in proxy.requests if (found := re.match(rb"PUT \S+/datasets/(\w+)", each))} == uploads
    until(lambda: not studys_datasets(working_site))


def test_two_owners_who_hold_carat_in_different_units_get_one_copy_dropped_and_named(diamonds, tmp_path):
    tables = cut(diamonds, DIAMONDS | {"insurer": ["carat", *DIAMONDS["insurer"]]})
    expected = expected_fit(tables | {"insurer": tables["insurer"].drop(columns="carat")}, "price")
    tables["insurer"]["carat"] *= 0.2  # grams
    paths = write_sites(tmp_path, tables).values()
    run = orthofit("study", "rehearse", *paths, "--split", "columns", "--id", "id", "--target", "price", "--json")
    result = common_result([run])
    assert 'dropped as redundant: "insurer.carat"' in run.stderr
    for figures in (result["coefficients"], result["std_errors"]):
        assert figures.pop("insurer.carat") is None
        figures["carat"] = figures.pop("bank.carat")
    assert_result(result, expected, 1e-9)


def test_slow_worker_and_lying_worker_leave_the_fit_exact(real_tables, site, tmp_path):
    tables, target = real_tables
    site.workers(2)
    site.workers(1, "--delay", FOREVER)
    site.spawn(sys.executable, "-P", SUPPORT / "liar.py", site.url, "slight")
    until(lambda: len(site.get("/v1/workers")) == 4)
    result = common_result(join_all(invite(site, tmp_path, tables, target), write_sites(tmp_path, tables)))
    assert_result(result, expected_fit(tables, target), 1e-9)
    reasons = {worker["name"]: worker["reason"] for worker in site.get("/v1/workers")}
    assert "failed the secret-vector check" in reasons["liar-slight"]


@pytest.mark.long
def test_seats_and_master_killed_at_every_errand_leave_the_fit_exact(diamonds, site, tmp_path):
    """At each kind of request, the first seat dies before the master has it. The master dies once it has answered the
    second seat, and takes that seat along."""
    big = pd.concat([diamonds] * 3, ignore_index=True)  # so that a part has several blocks
    tables, running, deaths = cut(big, DIAMONDS), {}, set()
    errands = "hashes/blocks/0|matches|part/blocks/1|part/blocks/6|joint|jobs/gradient-1"
    site.workers(2)

    def kill(request, victim):
        errand = re.match(rf"\w+ \S+/({errands})[ ?]".encode(), request)
        if not errand or tokens[victim] not in request[:1000] or (errand[1], victim) in deaths:
            return False
        deaths.add((errand[1], victim))
        until(lambda: running.get(victim)).kill()
        if victim == "clinic":
            site.kill_master()
        return True

    def keep_joining(owner):
        while True:
            running[owner] = start_seat(invitations[owner], paths[owner])
            if (run := ended(running[owner])).returncode != -9:
                return run
            del running[owner]
            if owner == "clinic":
                site.master.wait()
                site.start_master()

    hooks = {
        "intercept": lambda request: b"" if kill(request, "bank") else None,
        "rewrite": lambda request, reply: b"" if kill(request, "clinic") else reply,
    }
    with Proxy(site.port, **hooks) as proxy, ThreadPoolExecutor() as pool:
        invitations, paths = invite(site, tmp_path, tables, "price", proxy.url), write_sites(tmp_path, tables)
        tokens = {owner: Invitation.load(path).token.encode() for owner, path in invitations.items()}
        result = common_result(list(pool.map(keep_joining, tables)))
    assert_result(result, expected_fit(tables, "price"), 1e-9)
    assert deaths == {(errand.encode(), owner) for errand in errands.split("|") for owner in ("bank", "clinic")}
    until(lambda: not studys_datasets(site))


def test_owner_may_leave_once_its_part_is_uploaded_and_come_back_for_the_result(site, tmp_path):
    tables = owners_tables()
    with pytest.warns(UserWarning, match="needs workers, and none has joined"):
        invitations, paths = invite(site, tmp_path, tables, "y"), write_sites(tmp_path, tables)
    seats = [start_seat(invitations[owner], paths[owner]) for owner in tables]
    until(lambda: site.get("/v1/studies")[0]["posted"] == [5, 5, 5])
    seats[0].kill()
    assert "your part is uploaded" in ended(seats[0]).stderr
    site.workers(1)
    until(lambda: site.get("/v1/studies")[0]["posted"] == [5, 6, 6])  # the workers have solved it meanwhile
    with Proxy(site.port) as proxy:
        invitations["bank"].write_text(invitations["bank"].read_text().replace(site.url, proxy.url))
        back = join(invitations["bank"], paths["bank"])
    assert [request for request in proxy.requests if b"/blocks/" in request[:200]] == []
    assert_result(common_result([back, *map(ended, seats[1:])]), smf.ols(FORMULA, joined(tables)).fit(), 1e-10)

    log = orthofit("study", "log", invitations["bank"]).stdout
    assert f"began to upload to the master: a keyed hash of the identifier of each of {len(tables['bank'])} rows" in log
    assert f'began to upload to the master: {len(joined(tables))} rows, mixed and masked, of "age", "y"' in log
    assert orthofit("study", "delete", invitations["clinic"]).returncode == 0
    assert common_result([join(invitations["bank"], paths["bank"])]) == common_result([back])  # from its journal


def test_master_receives_no_identifier_name_or_row_and_seats_nothing_of_the_unmatched(working_site, tmp_path):
    names = {"age": "customer_age", "y": "claims_paid", "dose": "daily_dose", "ward": "ward_name"}
    frame = people(4000).rename(columns=names).assign(id=[f"person-{10**6 + 7 * k}" for k in range(4000)])
    frame["ward_name"] += "_wing"
    tables = cut(frame, {"aldergate": ["customer_age", "claims_paid"], "brookside": ["daily_dose", "ward_name"]})
    replies = []
    with Proxy(working_site.port, rewrite=lambda request, reply: replies.append((request, reply)) or reply) as proxy:
        invitations = invite(working_site, tmp_path, tables, "claims_paid", proxy.url)
        common_result(join_all(invitations, write_sites(tmp_path, tables)))
    invitation = Invitation.load(invitations["aldergate"])
    secret, terms = bytes.fromhex(invitation.secret), invitation.terms()

    def eight_bytes(content):
        """Every run of eight bytes in it, as a number."""
        return np.concatenate([np.frombuffer(content, "<u8", (len(content) - k) // 8, k) for k in range(8)])

    seen = b"".join(proxy.requests) + working_site.server_logs().encode()
    texts = [*names.values(), *frame.ward_name.unique(), *tables, "person-", invitation.secret]
    assert [text for text in [*(each.encode() for each in texts), secret] if text in seen] == []
    values = frame[["customer_age", "claims_paid", "daily_dose"]].to_numpy()
    plain_hashes = np.frombuffer(b"".join(hashlib.sha256(each.encode()).digest()[:8] for each in frame.id), "<u8")
    raw = np.concatenate([values.ravel().view("<u8"), (values - values.mean(axis=0)).ravel().view("<u8"), plain_hashes])
    assert not np.isin(raw, eight_bytes(seen)).any()

    def hashes(table):
        return np.sort(hash_identifiers(secret, terms, [each.encode() for each in table.id]).view(complex)[:, 0])

    own, other, common = map(hashes, [*tables.values(), joined(tables)])
    assert np.isin(other.view("<u8"), eight_bytes(seen)).all()  # so the search below could find them
    received, opened = [], {}
    for request, reply in replies:
        if invitation.token.encode() in request[:1000]:
            received.append(body := reply.partition(b"\r\n\r\n")[2])
            if step := re.match(rb"GET \S+/steps/(\d+)", request):
                for seat, sealed in unpack_messages(body).items():
                    received.append(content := Seal(secret, terms).open(int(step[1]), seat, sealed))
                    opened[int(step[1])] = wire.unpack(content)["shown"]
            elif b"/matches" in request[:200]:
                assert body == np.packbits(np.isin(own, common)).tobytes()
    assert not np.isin(other.view("<u8"), eight_bytes(b"".join(received))).any()
    assert not re.search(rb"[: ]%d[,}]" % len(other), b"".join(received))
    assert set(opened[1]["hello"]) == {"min_cell", "columns", "has", "holds_target", "target"}
    assert (opened[2], opened[4]["rows"]) == ({}, len(common))
    assert opened[3] == {"terms": {"daily_dose": 1, "ward_name": 2}}
    assert opened[4]["digest"] == hashlib.sha256(common.tobytes()).digest()
