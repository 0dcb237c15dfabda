"""A site's Compose file and systemd unit: as their own tools read them, and their commands under their restrictions."""

import json
import re
import shlex
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
import statsmodels.formula.api as smf

from support.containers import Host, Image, Spec, from_compose, from_dockerfile, image_of
from support.installing import ROOT, build_wheel, install
from support.processes import environment
from support.studies import assert_result, people, split
from support.system import program

pytestmark = pytest.mark.processes

UNIT = ROOT / "deploy/orthofit-site.service"
INSTALLED = "/opt/orthofit/bin/orthofit"
TOKENS = {"ORTHOFIT_OWNER_TOKEN": "the-owner", "ORTHOFIT_WORKER_TOKEN": "a-worker"}
FORMULA = "y ~ age + dose + ward"

# The steward's steps run beside this, in the same mounts. Then the service's own command becomes the first process.
AFTER_THE_STEWARD = ["sh", "-c", 'until [ -e "$TMPDIR/go" ]; do sleep 0.1; done; exec "$@"', "sh"]
AGREE = ["sh", "-c", '"$@" --yes & until orthofit site health; do kill -0 $! || exit; done; kill $!; wait $!', "sh"]


def compose(**variables):
    command = [program("docker-compose"), "-f", ROOT / "deploy/compose.site.yaml", "config", "--format", "json"]
    return subprocess.run(command, env=environment(**variables), capture_output=True, text=True)


def compose_project(**variables):
    done = compose(ORTHOFIT_DATA="/data", ORTHOFIT_TABLE="table.csv", **variables)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def settings(name):
    return re.findall(rf"^{name}=(.*)", UNIT.read_text(), re.MULTILINE)


def test_compose_gives_a_site_its_table_and_its_proxy_but_no_port_and_no_token():
    project = compose_project(https_proxy="http://proxy.example.org:3128", **TOKENS)
    ((_, site),) = project["services"].items()
    assert site["environment"]["https_proxy"] == "http://proxy.example.org:3128"
    assert not any(token in json.dumps(project) for token in TOKENS.values())
    assert "ports" not in site
    mounts = {each["target"]: each.get("read_only", False) for each in site["volumes"]}
    assert mounts == {"/srv/home": False, "/srv/scratch": False, "/srv/data": True}


@pytest.mark.parametrize(("given", "missing"), [("DATA", "TABLE"), ("TABLE", "DATA")])
def test_compose_names_the_variable_that_is_missing(given, missing):
    done = compose(**{f"ORTHOFIT_{given}": "/data"})
    assert done.returncode != 0
    assert f"ORTHOFIT_{missing}" in done.stderr


def test_systemd_accepts_every_line_of_the_unit_and_rates_it_as_hardened(tmp_path):
    """It looks for the program, so one that every machine has stands in. Of a bad setting it only warns."""
    (unit := tmp_path / UNIT.name).write_text(UNIT.read_text().replace(INSTALLED, "/bin/true"))
    analyze = program("systemd-analyze")
    done = subprocess.run([analyze, "verify", unit], capture_output=True, text=True)
    assert (done.returncode, [line for line in done.stderr.splitlines() if UNIT.name in line]) == (0, [])
    done = subprocess.run([analyze, "security", "--offline=true", "--threshold=15", unit], capture_output=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_image_pins_the_readers_that_the_tests_use():
    tested = "".join(file.read_text() for file in ROOT.glob("requirements*.txt")).splitlines()
    pins = re.findall(r"^[^#\n]+", (ROOT / "deploy/requirements-readers.txt").read_text(), re.MULTILINE)
    assert {"pyreadstat", "rdata"} <= {pin.partition("==")[0] for pin in pins}
    assert set(pins) <= set(tested)


def compose_spec():
    project = compose_project()
    spec, site = from_compose(project, "site", {}), project["services"]["site"]
    writable = tuple(each["target"] for each in site["volumes"] if not each.get("read_only"))
    return replace(spec, volumes=writable, variables={name: value for name, value in spec.variables.items() if value})


def unit_spec():
    """The unit's command, variables and mounts, without its filters on system calls and sockets.

    A private /tmp would hide the installed program, which these tests keep there.
    """
    (line,), (state,) = settings("ExecStart"), settings("StateDirectory")
    line = line.replace(INSTALLED, "orthofit").replace("${TABLE}", "/srv/data/table.csv").replace("$READING", "")
    return Spec(
        shlex.split(line),
        dict(each.split("=") for each in settings("Environment")),
        read_only=settings("ProtectSystem") == ["strict"],
        no_new_privileges=settings("NoNewPrivileges") == ["yes"],
        no_capabilities=settings("CapabilityBoundingSet") == [""],
        volumes=(f"/var/lib/{state}", *["/var/tmp"] * (settings("PrivateTmp") == ["yes"])),
        health=["orthofit", "site", "health"],
    )


def succeed(container, *arguments):
    done = container.execute(["orthofit", *arguments])
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.long
def test_sites_under_compose_and_under_the_unit_answer_once_their_stewards_have_agreed(tmp_path):
    frame, specs = people(), {"north": compose_spec(), "south": unit_spec()}
    with Host(tmp_path) as host:
        image = image_of(install(build_wheel(tmp_path / "dist"), tmp_path / "venv"))
        master = host.start(image, from_dockerfile(variables=TOKENS, read_only=True, volumes=("/srv/state",)))
        master.wait_until_healthy()
        variables = {"ORTHOFIT_HOME": "/srv/work/home", **TOKENS}
        analyst = host.start(image, Spec(["sleep", "infinity"], variables, volumes=("/srv/work",)))
        members = ["--sites", "north,south", "--analysts", "ana", "--master", "http://127.0.0.1:8700"]
        paths = succeed(analyst, "network", "create", "/srv/work/invites", *members).split()
        invites = {name: next(path for path in paths if name in path) for name in ("ana", *specs)}

        sites = {}
        for (name, spec), part in zip(specs.items(), split(frame, 2), strict=True):
            assert (spec.read_only, spec.no_new_privileges, spec.no_capabilities) == (True, True, True)
            (data := tmp_path / name).mkdir()
            part.to_csv(data / "table.csv", index=False)
            files = {invites[name]: analyst.execute(["cat", invites[name]]).stdout}
            waiting = replace(spec, command=[*AFTER_THE_STEWARD, *spec.command], files=files)
            sites[name] = host.start(Image(image.folders | {"/srv/data": data}, image.path), waiting)

        everyone = {"ana": analyst, **sites}
        joins = [("network", "join", invites[name], "--timeout", "60") for name in everyone]
        with ThreadPoolExecutor(len(everyone)) as pool:
            (fingerprint,) = set(pool.map(lambda member, join: succeed(member, *join), everyone.values(), joins))
        for member in everyone.values():
            succeed(member, "network", "confirm", fingerprint.strip())

        for name, site in sites.items():
            spec, table = specs[name], tmp_path / name / "table.csv"
            assert site.execute([*AGREE, *spec.command]).returncode == 143
            assert site.execute(spec.health).returncode == 1
            table.write_text((agreed := table.read_text()) + agreed.splitlines()[-1] + "\n")
            assert site.execute(["sh", "-c", '"$@" </dev/null', "sh", *spec.command]).returncode == 2
            table.write_text(agreed)
            (site.volumes[spec.variables["TMPDIR"]] / "go").touch()
            site.wait_until_healthy()
        assert sites["north"].writable_folders() == ["/srv/home", "/srv/scratch"]

        found = json.loads(succeed(analyst, "ask", "fit", "--formula", FORMULA, "--json"))
        assert_result(found, smf.ols(FORMULA, frame).fit(), 1e-9)
        for site in sites.values():
            assert site.stop() == 143
            assert "Traceback" not in site.output
        assert (settings("SuccessExitStatus"), settings("RestartPreventExitStatus")) == (["143"], ["2"])
