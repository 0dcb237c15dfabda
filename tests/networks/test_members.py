"""Joining a network, and the homes that it makes."""

import json
import stat
from concurrent.futures import ThreadPoolExecutor

import pytest

from orthofit.client import InputError, Network
from orthofit.client.networks import members
from orthofit.client.stored.home import Home
from support.networks import Members
from support.studies import people


@pytest.fixture
def invited(command, tmp_path):
    run = command("network", "create", tmp_path / "net", "--sites", "north,east", "--analysts", "ana,east")
    assert run.stdout.split() == [str(tmp_path / "net" / f"{name}.invite") for name in ("north", "east", "ana")]
    return lambda name, *flags, home=None: command(
        "network", "join", tmp_path / "net" / f"{name}.invite", "--home", tmp_path / (home or name), *flags
    )


def test_members_join_in_their_own_time_and_see_one_fingerprint(command, invited, tmp_path):
    first = invited("north", "--timeout", 0)
    assert (first.returncode, "east, ana have not joined yet" in first.stderr) == (1, True)
    assert "ana, analyst: has not joined" in command("network", "status", "--home", tmp_path / "north").stdout
    assert invited("east", "--timeout", 0).returncode == 1
    (printed,) = {invited(name, "--json").stdout for name in ("ana", "east", "north", "north")}
    assert stat.S_IMODE((tmp_path / "north").stat().st_mode) == 0o700
    assert stat.S_IMODE((tmp_path / "north" / "member.json").stat().st_mode) == 0o600
    assert [(tmp_path / name / "policy.toml").exists() for name in ("north", "ana")] == [True, False]

    people(30).to_csv(tmp_path / "t.csv", index=False)
    serve, fingerprint = (
        ["site", "serve", tmp_path / "t.csv", "--home", tmp_path / "north"],
        json.loads(printed)["fingerprint"],
    )
    for unconfirmed in (serve, ["ask", "columns", "--home", tmp_path / "ana"]):
        assert "you have not confirmed" in command(*unconfirmed).stderr
    confirm = ["network", "confirm", "--home", tmp_path / "north"]
    assert "somebody is sitting in a member's place" in command(*confirm, fingerprint[::-1]).stderr
    assert "you have not confirmed" in command(*serve).stderr
    assert command(*confirm, fingerprint.lower().replace("-", " ")).returncode == 0
    asked = command(*serve)
    assert (asked.returncode, "LEARNS YOUR SUMS" in asked.stderr, "give --yes" in asked.stderr) == (2, True, True)
    status = json.loads(command("network", "status", "--json", env={"ORTHOFIT_HOME": str(tmp_path / "north")}).stdout)
    assert (status["fingerprint"], status["confirmed"], status["members"]["east"]["analyst"]) == (
        fingerprint,
        True,
        True,
    )


def test_join_waits_for_the_others(cluster, invited, tmp_path):
    def join(name):
        return members.await_roster(members.enter(tmp_path / "net" / f"{name}.invite", tmp_path / name, None), None)

    with ThreadPoolExecutor(3) as pool:
        assert len({keyring.fingerprint for keyring in pool.map(join, ["north", "east", "ana"])}) == 1


def test_used_invitation_opens_nothing_and_leaves_no_keys_behind(invited, tmp_path):
    invited("north", "--timeout", 0)
    again = invited("north", home="thief")
    assert (again.returncode, "used" in again.stderr, list((tmp_path / "thief").iterdir())) == (2, True, [])
    assert "have not joined yet" in invited("north", "--timeout", 0).stderr


def test_home_is_a_folder_of_its_own(command, invited, tmp_path):
    (tmp_path / "papers").mkdir()
    (tmp_path / "papers" / "draft.txt").write_text("mine")
    assert "is not empty" in invited("north", home="papers").stderr
    invited("north", "--timeout", 0)
    assert "is the home of north" in invited("east", home="north").stderr
    assert "is no member's home" in command("ask", "list", "--home", tmp_path / "papers").stderr
    assert "--home or ORTHOFIT_HOME" in command("ask", "list").stderr
    assert "who is no analyst" in command("ask", "list", "--home", tmp_path / "north").stderr


@pytest.mark.parametrize(
    ("sites", "analysts", "words"),
    [
        ("a", "d", "from 2 to 100 sites"),
        (",".join(f"s{k}" for k in range(101)), "d", "from 2 to 100 sites"),
        ("a,b", ",".join(f"d{k}" for k in range(51)), "from 1 to 50 analysts"),
        ("a,b", "A", 'are called "A"'),
        ("a,../b", "d", "cannot be"),
    ],
    ids=range(5),
)
def test_faulty_roster_is_refused(command, tmp_path, sites, analysts, words):
    run = command("network", "create", tmp_path / "net", "--sites", sites, "--analysts", analysts)
    assert (run.returncode, words in run.stderr, (tmp_path / "net").exists()) == (2, True, False)


def test_deleted_network_is_gone_for_all_and_the_homes_stay(cluster, command, tmp_path):
    with Members(cluster, tmp_path, ["north", "east"]) as network:
        home = "--home", network.homes["ana"]
        command("ask", "columns", "--timeout", 0, *home)
        assert "give --yes" in command("network", "delete", *home).stderr
        assert command("network", "delete", "--yes", *home).returncode == 0
        assert "deleted" in command("network", "status", "--home", network.homes["east"]).stderr
        assert "the names, kinds and common levels" in command("ask", "list", *home).stdout


@pytest.mark.parametrize("name", ["member.json", "roster.json", "results.db"])
@pytest.mark.parametrize("damage", ["garbage", "later"])
def test_damaged_or_later_home_is_refused_by_name_and_left_alone(cluster, tmp_path, name, damage):
    with Members(cluster, tmp_path, ["north", "east"]) as network:
        path = network.homes["ana"] / name
    if damage == "garbage":
        path.write_bytes(b"garbage" * 100)
    elif name.endswith("json"):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 2}))
    else:
        with Home(path.parent).questions() as results:
            results.run("PRAGMA user_version = 2")
    before = path.read_bytes()
    with pytest.raises(InputError, match=f"{name} (is not an orthofit|is damaged|has format version 2)"):
        Network(path.parent)
    assert path.read_bytes() == before
