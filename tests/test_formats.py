"""Files as each format version wrote them. They are never regenerated: a new version gets a new folder."""

import json
import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
import obstore
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from orthofit.client import Model, OrthofitError, OrthofitWarning, join_study
from orthofit.client.remote.master import MasterClient
from orthofit.client.stored.key_file import KeyFile
from orthofit.common.mailbox import token_hash
from support import rest
from support.data import relative_error
from support.in_process import call_command
from support.members import Members, done
from support.peers import CASES, peer_fit
from support.processes import PATIENCE, Site, orthofit, until, without_progress
from support.s3 import BUCKET
from support.seats import Seats, opened
from support.stored_site import put_directly
from support.studies import assert_matches, assert_result

JOIN = partial(join_study, timeout=PATIENCE)  # if one seat fails, the other must not wait for ever
FOLDER = Path(__file__).with_name("formats")
TABLE = pd.read_csv(FOLDER / "table.csv")
EXPECTED = smf.ols("y ~ np.log(size) + center(age) + kind", TABLE).fit()
BY_COLUMNS = smf.ols("y ~ np.log(size) + center(age) + kind", pd.concat([TABLE] * 10)).fit()  # enough for butterflies
# A later folder holds only the formats that reached its version.
versions = pytest.mark.parametrize(
    "stored", sorted(path.parent for path in FOLDER.glob("v*/model.json")), ids=lambda path: path.name
)


@versions
def test_stored_model_predicts(stored):
    np.testing.assert_allclose(Model.load(stored / "model.json").predict(TABLE), EXPECTED.fittedvalues, rtol=1e-10)


@versions
def test_stored_state_blocks_and_key_give_the_fit(stored, tmp_path):
    """The state holds one job that had ended and one that was killed in the middle."""
    shutil.copytree(stored / "state", tmp_path / "state")
    with Site(tmp_path) as site:
        assert site.get("/v1/jobs/ended")["state"] == "converged"
        assert site.get("/v1/jobs/interrupted")["rounds"] > 0
        site.workers(1)
        command = partial(call_command, env=site.variables)

        def check(job):
            found = json.loads(command("result", job, "--key", stored / "sample.key", "--json").stdout)
            for ours, theirs in ((found["coefficients"], EXPECTED.params), (found["std_errors"], EXPECTED.bse)):
                assert relative_error([ours[name] for name in theirs.index], theirs) < 1e-9

        check("ended")
        check("interrupted")
        command("cancel", "ended", "--delete")
        assert site.get("/v1/datasets") == []
        check(command("submit", stored / "blocks").stdout.strip())


def test_model_of_version_1_says_what_it_lacks_for_intervals():
    run = call_command("predict", FOLDER / "v1/model.json", FOLDER / "table.csv", "--interval", "confidence")
    assert (run.returncode, run.stdout, "no covariance matrix, as files of version 1" in run.stderr) == (2, "", True)


def test_key_of_version_1_gives_other_models(command):
    job = command("submit", FOLDER / "v1/blocks").stdout.strip()
    run = command("result", job, "--key", FOLDER / "v1/sample.key", "--drop", "age", "--json", "--delete")
    found = json.loads(run.stdout)
    assert_result(found, smf.ols("y ~ np.log(size) + kind", TABLE).fit(), 1e-9)
    assert (without_progress(run.stderr), found["log_likelihood"]) == ("", None)


def test_key_of_version_1_says_that_it_cannot_bring_a_redundant_column_back(command):
    stored = FOLDER / "v1/redundant"
    result = partial(command, "result", command("submit", stored / "blocks").stdout.strip(), "--json")
    run = result("--key", stored / "sample.key", "--drop", "I(age + size)", "--ridge", "0")
    assert_result(json.loads(run.stdout), smf.wls("y ~ age + size", TABLE, weights=TABLE["size"]).fit(), 1e-9)
    run = result("--key", stored / "sample.key", "--features", "I(age + size)", "--delete")
    assert (run.returncode, "a key of version 1 does not record how" in run.stderr) == (2, True)


def test_key_and_model_of_version_2_keep_weights_offsets_and_redundant_columns(command):
    stored, table = FOLDER / "v2/fit", TABLE.assign(shift=np.log(TABLE["size"]))
    job = command("submit", stored / "blocks").stdout.strip()
    run = command("result", job, "--key", stored / "sample.key", "--drop", "center(age)", "--json", "--delete")
    expected = peer_fit(table, "y ~ kind + I(2 * age)", weights="size", offset="shift")
    assert_result(found := json.loads(run.stdout), expected, 1e-9)
    assert found["log_likelihood"] == pytest.approx(expected.llf, rel=1e-10)
    intervals = Model.load(stored / "model.json").predict(TABLE, interval="prediction")[:, 1:] - table[["shift"]].values
    np.testing.assert_allclose(intervals, expected.get_prediction().conf_int(obs=True), rtol=1e-9)


def test_key_of_version_3_turns_a_hidden_model_back(command):
    stored = FOLDER / "v3/hidden_model"
    job = command("submit", stored / "blocks").stdout.strip()
    run = command("result", job, "--key", stored / "sample.key", "--json", "--delete")
    assert_result(json.loads(run.stdout), smf.ols("y ~ age + size", TABLE).fit(), 1e-9)


def test_key_of_version_3_keeps_its_fast_rotation():
    """The point solves this key's blocks, which are too large to keep. The table's coefficients were 1 to 520."""
    stored = FOLDER / "v3/hidden_model"
    found = KeyFile.load(stored / "wide.key").key.decode(np.loadtxt(stored / "wide_point.txt"))
    np.testing.assert_allclose(found, np.arange(1, 521), atol=1e-8)


def test_separated_model_of_version_2_predicts_the_rows_that_it_can():
    table = pd.read_csv(CASES / "one_row_level.csv")
    with pytest.warns(OrthofitWarning, match="1 of the rows"):
        found = Model.load(FOLDER / "v2/fit/separated.json").predict(table)
    expected = peer_fit(table[table.grp != "rare"], "y ~ x + grp", "binomial").fittedvalues
    np.testing.assert_allclose(found, expected.reindex(table.index), rtol=1e-8)


def dump(state):
    """The database's version, and the statements that would make it again."""
    with closing(sqlite3.connect(state / "master.db")) as database:
        return database.execute("PRAGMA user_version").fetchone()[0], set(database.iterdump())


@pytest.mark.processes
def test_state_of_version_1_keeps_every_row_and_takes_studies_and_networks(tmp_path):
    state = shutil.copytree(FOLDER / "v1/state", tmp_path / "state")
    old_version, old = dump(state)
    with Site(tmp_path) as site:
        Seats(site, "new", 2).post(1, 2, b"sealed")
        done(Members(site, "net", "bs").ask(1, 1, b"question"))
        site.kill_master()
        site.start_master()
        assert Seats(site, "new").fetch(1, "2") == [(2, b"sealed")]
        assert Members(site, "net").next(2)["sealed"] == b"question"
    version, new = dump(state)
    assert (old_version, version) == (1, 5)
    rows = {line for line in old if line.startswith("INSERT") and "'interrupted'" not in line}  # that job runs on
    assert all(any(line.startswith(row.removesuffix(");")) for line in new) for row in rows)  # some have more columns
    sample = dump(shutil.copytree(FOLDER / "v5/state", tmp_path / "sample"))[1]
    assert {line for line in new if line.startswith("CREATE")} == {line for line in sample if line.startswith("CREATE")}


@pytest.mark.processes
def test_migration_that_fails_half_way_leaves_version_1_whole(tmp_path):
    state = shutil.copytree(FOLDER / "v1/state", tmp_path / "state")
    with closing(sqlite3.connect(state / "master.db")) as database:
        database.execute("CREATE TABLE pieces (obstacle)")  # the last table that version 2 adds
    before, done = dump(state), orthofit("master", "--port", 0, "--state", state)
    assert (done.returncode, "table pieces already exists" in done.stderr, dump(state)) == (1, True, before)
    assert "Traceback" not in done.stderr


@pytest.mark.processes
def test_state_of_version_2_gives_its_job_and_lets_its_study_go_on(tmp_path):
    """Of the study's three seats, all have posted step 1, and seat 2 has posted step 2."""
    shutil.copytree(FOLDER / "v2/state", tmp_path / "state")
    a = np.arange(12.0).reshape(6, 2)
    with Site(tmp_path) as site:
        study = Seats(site, "half-done")
        status = study.status()
        assert (status["state"], status["posted"], status["waiting_for"]) == ("open", [1, 2, 1], [1, 3])
        assert status["created"] < status["waiting_since"] < status["updated"]
        assert study.fetch(1, "1,2,3") == [(seat, b"\x00\xff step 1 of seat %d" % seat) for seat in (1, 2, 3)]
        assert [study.put(2, 2, body).status_code for body in (b"\x00\xff step 2 of seat 2", b"other")] == [204, 409]
        for step, seat in [(2, 1), (2, 3), (3, 1), (3, 2), (3, 3)]:
            study.post(step, seat, **({"ending": "result"} if step == 3 else {}))
        assert study.status()["state"] == "finished"
        assert np.array_equal(rest.result(site, "gram"), a.T @ a)
        site.workers(1)
        assert np.array_equal(rest.result(site, rest.start(site, "data", kind="cross")), a.T @ np.ones((6, 1)))


@pytest.mark.processes
def test_state_of_version_3_finds_its_objects(s3, tmp_path):
    """It has a job that no worker has begun, half an upload, and a deletion that the store was not there for."""
    shutil.copytree(FOLDER / "v3/state", tmp_path / "state")
    for path in (FOLDER / "v3/objects").rglob("*.block"):
        obstore.put(s3.client, path.relative_to(FOLDER / "v3/objects").as_posix(), path.read_bytes())
    a = np.arange(12.0).reshape(6, 2)
    with Site(tmp_path, "--store", f"s3://{BUCKET}/sample", master_variables=s3.variables) as site:
        site.workers(1)
        assert np.array_equal(rest.result(site, "gram"), a.T @ a)
        assert site.get("/v1/datasets/half")["missing_blocks"] == [1]
        put_directly(site, "half", 1, np.column_stack([a, np.ones(6)])[3:])
        assert np.array_equal(rest.result(site, rest.start(site, "half", kind="cross")), a.T @ np.ones((6, 1)))
        until(lambda: [key.partition("-")[0] for key in s3.keys("sample")] == ["sample/data"] * 2 + ["sample/half"] * 2)


@pytest.mark.processes
def test_state_of_version_4_knows_when_its_upload_was_left(tmp_path):
    """It has a complete data set with an ended job, and half an upload."""
    shutil.copytree(FOLDER / "v4/state", tmp_path / "state")
    a = np.arange(12.0).reshape(6, 2)
    with Site(tmp_path, "--keep-uploads", "1s") as site:
        until(lambda: [each["id"] for each in site.get("/v1/datasets")] == ["data"])
        assert np.array_equal(rest.result(site, "gram"), a.T @ a)


@pytest.mark.processes
def test_state_of_version_5_lets_its_networks_go_on(tmp_path):
    """Question 1 is gone, 2 is answered, 3 has a refusal that was received, site 2 has begun 4, and 5 is held."""
    shutil.copytree(FOLDER / "v5/state", tmp_path / "state")
    with Site(tmp_path) as site:
        network, half = Members(site, "running"), Members(site, "half-joined")
        assert [half.join(member).status_code for member in (1, 2)] == [401, 204]
        assert network.send(2, "GET", "/key").content == b"\x00\xff key"
        assert network.answers(3, 2) == [(1, b"\x00\xff answer 1"), (2, b"\x00\xff answer 2")]
        assert network.next(1)["sealed"] == b"\x00\xff question 3"
        done(network.answer(1, 3))
        study = network.next(1)["study"]
        assert opened(network.poll(study, 1, 1, "2")) == [(2, b"\x00\xff step 1")]
        status = network.status()
        held = [(each["number"], each["state"], each["waiting_for"]) for each in status["questions"]]
        assert (status["asked"], held) == (5, [(2, "answered", []), (4, "waiting", [1]), (5, "held", [1])])


@pytest.mark.processes
def test_state_from_a_later_release_is_refused_and_left_alone(tmp_path):
    with closing(sqlite3.connect(tmp_path / "master.db")) as database:
        database.execute("PRAGMA user_version = 99")
    content, done = (tmp_path / "master.db").read_bytes(), orthofit("master", "--port", 0, "--state", tmp_path)
    assert (done.returncode, "format 99" in done.stderr, (tmp_path / "master.db").read_bytes()) == (2, True, content)


def finish_study(stored, cluster, folder):
    """Both seats had stopped in the middle. This master has never heard of them, so they send everything again."""
    paths = [shutil.copytree(stored, folder / "study") / "first.invite", folder / "study" / "second.invite"]
    invitations = [json.loads(path.read_text()) | {"master": cluster} for path in paths]
    for path, invitation in zip(paths, invitations, strict=True):
        path.write_text(json.dumps(invitation))
    with closing(MasterClient(cluster)) as master:
        master.create_study(invitations[0]["study"], [token_hash(each["token"]) for each in invitations])
    assert "step 7: sent" in call_command("study", "log", paths[0]).stdout
    with ThreadPoolExecutor() as pool:
        return list(pool.map(JOIN, paths, [stored / "first.csv", stored / "second.csv"]))


def test_stored_invitations_and_journals_finish_their_study(cluster, tmp_path):
    for found in finish_study(FOLDER / "v2/study", cluster, tmp_path):
        assert_matches(found.coefficients, found.std_errors, EXPECTED, 1e-9)


def test_study_of_version_3_goes_on_with_its_offset_and_clusters(cluster, tmp_path):
    table = pd.concat([pd.read_csv(FOLDER / "v3/study" / name) for name in ("first.csv", "second.csv")])
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": table.home.to_numpy()}}
    expected = peer_fit(table, "visits ~ age + ward", "poisson", offset="smoker", **errors)
    for found in finish_study(FOLDER / "v3/study", cluster, tmp_path):
        assert_matches(found.coefficients, found.std_errors, expected, 1e-8)
        assert found.log_likelihood == pytest.approx(expected.llf, rel=1e-10)


def test_study_of_version_4_goes_on_past_its_guards(cluster, tmp_path):
    table = pd.concat([pd.read_csv(FOLDER / "v4/study" / name) for name in ("first.csv", "second.csv")])
    expected = peer_fit(table, "visits ~ center(age) + I(age > 50) + ward", "poisson")
    for found in finish_study(FOLDER / "v4/study", cluster, tmp_path):
        assert_matches(found.coefficients, found.std_errors, expected, 1e-8)


def test_study_of_version_5_goes_on_with_its_filter_its_event_and_a_translated_column(cluster, tmp_path):
    table = pd.concat([pd.read_csv(FOLDER / "v5/study" / name) for name in ("first.csv", "second.csv")])
    table = table.assign(smoker=table.smoker.astype(int), ill=(table.ill == "a") * 1).query("ward != 'east'")
    expected = peer_fit(table, "ill ~ age + smoker + ward", "binomial")
    for found in finish_study(FOLDER / "v5/study", cluster, tmp_path):
        assert_matches(found.coefficients, found.std_errors, expected, 1e-8)
        assert found.events == table.ill.sum()


@pytest.mark.parametrize("dictionary", [None, FOLDER / "v5/dictionary/site.toml"])
def test_recipe_of_version_3_remembers_labels_and_a_dictionary_of_version_1(dictionary):
    model = Model.load(FOLDER / "v5/dictionary/model.json")
    found = model.predict(FOLDER / "v5/dictionary/table.csv", dictionary=dictionary)
    np.testing.assert_allclose(found, EXPECTED.fittedvalues, rtol=1e-10)


def test_earlier_invitation_says_what_it_cannot_check_though_no_screen_is_shown(cluster, tmp_path):
    stored = FOLDER / "v3/study"
    invitation = json.loads((stored / "first.invite").read_text()) | {"master": cluster, "study": "0" * 16}
    (tmp_path / "first.invite").write_text(json.dumps(invitation))
    with pytest.warns(OrthofitWarning, match="It CANNOT check"), pytest.raises(OrthofitError, match="study"):
        JOIN(tmp_path / "first.invite", stored / "first.csv")  # the master has no such study


@pytest.mark.processes
@pytest.mark.parametrize("stored", sorted(FOLDER.glob("v*/columns")), ids=lambda path: path.parent.name)
def test_stored_study_by_columns_goes_on_under_the_same_transform_and_masks(stored, tmp_path):
    """The first seat had uploaded its part. The second had made its mask, and was killed before its upload."""
    folder = shutil.copytree(stored, tmp_path / "columns")
    paths = [folder / "first.invite", folder / "second.invite"]
    with Site(folder) as site, ThreadPoolExecutor() as pool:
        site.workers(1)
        for path in paths:
            path.write_text(json.dumps(json.loads(path.read_text()) | {"master": site.url}))
        assert "began to upload to the master" in call_command("study", "log", paths[1]).stdout
        for found in pool.map(JOIN, paths, [stored / "first.csv", stored / "second.csv"]):
            assert_matches(found.coefficients, found.std_errors, BY_COLUMNS, 1e-9)
