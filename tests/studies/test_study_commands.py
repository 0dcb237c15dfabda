"""Invitations, consent, journals and what the commands print. The master is real, but in this process."""

import json
import shutil
import sqlite3
import stat
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
import statsmodels.formula.api as smf

from orthofit.client import InputError, OrthofitError, create_study, join_study
from orthofit.client.stored.journal import Journal, journal_path
from orthofit.common.errors import ConflictError
from support.proxy import Proxy
from support.studies import assert_matches, people, split, write_sites

PEOPLE = people()[["age", "dose", "smoker", "ward", "y"]]
SITES = dict(zip(["north", "middle", "south"], split(PEOPLE), strict=True))


@pytest.fixture
def tables(tmp_path):
    return write_sites(tmp_path, SITES)


@pytest.fixture
def invitations(cluster, tmp_path):
    return create_study(tmp_path / "study", list(SITES), "y", master=cluster)


@pytest.fixture
def visit(command, invitations, tables):
    """An owner joins, does what can be done without waiting, and leaves."""

    def run(owner, *flags, table=None):
        return command("study", "join", invitations[owner], table or tables[owner], "--yes", "--timeout", 0, *flags)

    return run


def edit(path, **changes):
    content = json.loads(path.read_text())
    content["model"] |= changes.pop("model", {})
    path.write_text(json.dumps(content | changes))


def test_python_gives_every_owner_the_same_fit_and_keeps_its_files_private(invitations):
    with ThreadPoolExecutor() as pool:
        fits = list(pool.map(join_study, invitations.values(), SITES.values()))
    assert len({found.summary() for found in fits}) == 1
    expected = smf.ols("y ~ age + dose + smoker + ward", PEOPLE).fit()
    assert_matches(fits[0].coefficients, fits[0].std_errors, expected, 1e-10)
    files = sorted(invitations["north"].parent.iterdir())
    assert [path.name for path in files] == [
        f"{owner}.{kind}" for owner in sorted(SITES) for kind in ("invite", "journal")
    ]
    assert {stat.S_IMODE(path.stat().st_mode) for path in files} == {0o600}


def test_without_a_terminal_join_shows_what_would_leave_and_sends_nothing(command, cluster, tables, tmp_path):
    with Proxy(cluster.rpartition(":")[2]) as proxy:
        invitations = create_study(tmp_path, ["north", "south"], "y", master=proxy.url, owner_effects=True)
        proxy.requests.clear()
        run = command("study", "join", invitations["north"], tables["north"], input="y\n")
    assert (run.returncode, run.stdout, proxy.requests) == (2, "", [])
    shown = " ".join(run.stderr.split())
    for words in (
        proxy.url,
        "north (you), south",
        'least squares of "y"',
        'The levels of "ward": "east", "north", "west"',
        "south can subtract its own part",
        "YOUR COLUMNS' MEANS",
        "fewer than 3 rows",
        "give --yes",
    ):
        assert words in shown
    assert not journal_path(invitations["north"]).exists()


def test_python_asks_if_told_to(invitations, monkeypatch):
    monkeypatch.setattr("builtins.input", lambda question: "no" if "What leaves" in question else "yes")
    with pytest.raises(InputError, match="nothing has been sent"):
        join_study(invitations["north"], SITES["north"], yes=False)


def test_owner_token_in_the_environment_never_goes_to_an_invitation_s_master(cluster, tmp_path, monkeypatch):
    with Proxy(cluster.rpartition(":")[2]) as proxy:
        invitations = create_study(tmp_path, ["a", "b"], "y", master=proxy.url)
        monkeypatch.setenv("ORTHOFIT_OWNER_TOKEN", "this-owner-s-own-token")
        with pytest.raises(OrthofitError, match="still waiting for b"):
            join_study(invitations["a"], PEOPLE, timeout=0)
    assert any(request.startswith(b"PUT") for request in proxy.requests)
    assert b"own-token" not in b"".join(proxy.requests)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"min_cell": 0}, "min_cell: Extra inputs"),
        ({"model": {"min_cell": 0}}, "min_cell: Extra inputs"),
        ({"ca": "/etc/passwd"}, "ca: Extra inputs"),
        ({"master": "file:///etc/passwd"}, "master: String should match"),
        ({"study": "../jobs"}, "study: String should match"),
        ({"token": "x\r\nhost: y"}, "token: String should match"),
        ({"owners": ["../north", "middle", "south"]}, "cannot be an owner's name"),
        ({"seat": 4}, "not on its roster"),
        ({"version": 6}, "reads up to 5"),
        ({"version": 1, "model": {"lasso": 1.0}}, "options that its version does not"),
        ({"model": {"lasso": 1.0, "errors": "HC3"}}, "not valid under a lasso"),
        ({"version": 3, "split": "columns"}, "do not go together"),
        ({"id": "age"}, "do not go together"),
        ({"format": "orthofit model"}, "not an orthofit invitation"),
        ({"model": {"formula": "y ~ I(__import__('pathlib').Path('ran').touch() + age)"}}, "not allowed"),
        ({"model": {"formula": "y ~ I(open('north.csv') + age)"}}, "not allowed"),
        ({"model": {"target": None}}, "no target was given"),
    ],
)
def test_invitation_is_only_data(command, invitations, tables, tmp_path, changes, cause):
    edit(invitations["north"], **changes)
    run = command("study", "join", invitations["north"], tables["north"], "--yes", cwd=tmp_path)
    assert (run.returncode, cause in run.stderr) == (2, True), run.stderr
    assert not (tmp_path / "ran").exists()
    assert not journal_path(invitations["north"]).exists()


def test_invitation_s_text_cannot_drive_the_terminal_or_pose_as_the_question(command, invitations, tables):
    edit(invitations["north"], model={"drop": ["\x1b[2J\nGuards\n"]})
    shown = command("study", "join", invitations["north"], tables["north"]).stderr
    assert ("\x1b" in shown, shown.splitlines().count("Guards")) == (False, 1)


@pytest.mark.long
def test_status_and_log_say_who_is_waited_for_and_what_left(command, invitations, tables, visit):
    assert "step 1 is still waiting for middle, south" in visit("north").stderr
    visit("south")
    status = command("study", "status", invitations["south"]).stdout.splitlines()
    assert status[0].endswith("in step 1, waiting for middle")
    assert status[2:4] == ["seat 2, middle: has not joined", "seat 3, south (you): has posted step 1"]
    as_json = json.loads(command("study", "status", invitations["south"], "--json").stdout)
    assert (as_json["waiting_for"], status[4:]) == ([2], [f"the study's code: {as_json['code']}"])
    assert as_json["code"] in command("study", "join", invitations["middle"], tables["middle"]).stderr
    runs = [visit(owner) for _ in range(8) for owner in SITES]
    assert [run.returncode for run in runs[-3:]] == [0] * 3
    assert command("study", "status", invitations["south"]).stdout.splitlines()[0].endswith("finished")
    _, agreed, *steps = command("study", "log", invitations["south"]).stdout.splitlines()
    assert (agreed.endswith("UTC  agreed to join, with --min-cell 3"), len(steps)) == (True, 7)
    assert 'the levels of "ward": "east", "north", "west"; the two common values of "smoker": 0 and 1;' in steps[0]
    assert steps[5].endswith("bytes: a padded share of the cross-products of the columns")


@pytest.mark.parametrize(
    "change",
    [
        lambda f: f[:-1],
        lambda f: f.assign(y=f.y.where(f.index != 7, 0.5)),
        lambda f: f.drop(columns="y"),
        lambda f: f[::-1],
    ],
    ids=["a row fewer", "one value", "a column fewer", "another order"],
)
@pytest.mark.sweep
def test_table_that_has_changed_is_refused_and_the_first_one_still_works(visit, tmp_path, change):
    for owner in SITES:
        visit(owner)
    change(SITES["north"]).to_csv(tmp_path / "changed.csv", index=False)
    run = visit("north", table=tmp_path / "changed.csv")
    assert (run.returncode, "the table has changed" in run.stderr) == (2, True)
    assert "step 2 is still waiting" in visit("north").stderr


def test_guards_and_model_cannot_change_after_joining(visit, invitations):
    visit("north", "--min-cell", 5)
    assert "joined with --min-cell 5" in visit("north", "--min-cell", 0).stderr
    assert "still waiting" in visit("north").stderr
    edit(invitations["north"], model={"target": "age"})
    assert "the invitation has been changed" in visit("north").stderr


@pytest.mark.parametrize("fate", ["lost", "restored from an old copy"])
def test_seat_without_its_latest_journal_composes_nothing(visit, invitations, tmp_path, fate):
    journal = journal_path(invitations["north"])
    for owner in SITES:
        visit(owner)
    shutil.copy(journal, tmp_path / "copy")
    visit("north")
    journal.unlink() if fate == "lost" else shutil.copy(tmp_path / "copy", journal)
    run = visit("north")
    assert (run.returncode, "the master has messages from this seat" in run.stderr) == (2, True)
    with Journal(journal) as kept:
        assert kept.steps() == (fate != "lost")


def test_two_joins_at_once_cannot_both_write_a_step(visit, invitations):
    visit("north")
    with Journal(journal_path(invitations["north"])) as journal:
        sealed = journal.entry(1).sealed
        with pytest.raises(ConflictError, match="another `study join`"):
            journal.add(1, "", None, b"other bytes")
        assert journal.entry(1).sealed == sealed


def test_file_in_the_journal_s_place_is_left_alone(visit, invitations):
    journal = journal_path(invitations["north"])
    journal.write_text("my own notes, which are long enough to be no database " * 9)
    assert "not an orthofit journal" in visit("north").stderr
    assert journal.read_text().startswith("my own notes")
    journal.unlink()
    with closing(sqlite3.connect(journal)) as other:
        other.execute("CREATE TABLE notes (text)")
    assert "not an orthofit journal" in visit("north").stderr


def test_missing_column_ends_the_study_and_a_latecomer_sends_nothing(command, visit, invitations, tmp_path):
    visit("north")
    SITES["middle"].drop(columns="y").to_csv(tmp_path / "lacking.csv", index=False)
    assert "the study ends for all" in command("study", "join", invitations["middle"], tmp_path / "lacking.csv").stderr
    for run in (visit("middle", table=tmp_path / "lacking.csv"), visit("north"), visit("south"), visit("middle")):
        assert (run.returncode, 'middle ended the study: its table has no column "y"' in run.stderr) == (2, True)
    assert json.loads(command("study", "status", invitations["north"], "--json").stdout)["posted"] == [1, 1, 0]


def test_study_under_way_is_deleted_only_on_purpose(command, visit, invitations):
    visit("north")
    assert command("study", "delete", invitations["south"]).returncode == 2
    assert command("study", "delete", invitations["south"], "--yes").returncode == 0
    run = visit("north")
    assert (run.returncode, "deleted" in run.stderr) == (2, True), run.stderr
    assert all(path.exists() for path in invitations.values())


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--owners a --target y", "from 2 to 100 owners, not 1"),
        (f"--owners {','.join(map(str, range(101)))} --target y", "from 2 to 100 owners, not 101"),
        ("--owners a,A --target y", 'two owners are called "A"'),
        ("--owners a,../b --target y", "cannot be an owner's name"),
        ("--owners a,b", "no target was given"),
        ("--owners a,b --target y --split diagonal", "split must be one of"),
        ("--owners a,b --target y --family gamma", "family must be one of"),
        ("--owners a,b --target y --ridge 1 --robust", "not valid under a ridge penalty"),
        ("--owners a,b --target y --ridge -1", "ridge"),
        ("--owners a,b --formula y~x+*", "cannot parse the formula"),
        ("--owners a,b --formula y~bs(x,df=5)", "cannot be pooled exactly"),
    ],
    ids=lambda value: value[:40],
)
def test_create_refuses_what_no_owner_could_fit(command, tmp_path, flags, cause):
    run = command("study", "create", tmp_path / "study", *flags.split())
    assert (run.returncode, cause in run.stderr) == (2, True), run.stderr
    assert not (tmp_path / "study").exists()


def test_create_never_overwrites_an_invitation(command, invitations):
    before = invitations["south"].read_bytes()
    run = command("study", "create", invitations["south"].parent, "--owners", "new,south", "--target", "y")
    assert (run.returncode, invitations["south"].read_bytes()) == (2, before)
    assert len(list(invitations["south"].parent.iterdir())) == 3


def test_rehearsal_names_the_owner_of_a_warning_or_a_fault_and_leaves_nothing(command, cluster, tables):
    import httpx

    studies = httpx.get(f"{cluster}/v1/studies", trust_env=False).json()
    SITES["south"].assign(age=SITES["south"].age * 12).to_csv(tables["south"], index=False)
    run = command("study", "rehearse", *tables.values(), "--target", "y", "--master", cluster)
    assert (run.returncode, 'warning: south: "age" is ' in run.stderr, "Least squares for y" in run.stdout) == (
        0,
        True,
        True,
    )
    run = command("study", "rehearse", *tables.values(), "absent.csv", "--target", "y", "--master", cluster)
    assert (run.returncode, "no such file: absent.csv" in run.stderr) == (2, True)
    assert httpx.get(f"{cluster}/v1/studies", trust_env=False).json() == studies
