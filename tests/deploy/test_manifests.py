"""What the files in deploy/ say, as the tools that read them see it."""

import json
import shutil
import subprocess
import sys
from ipaddress import ip_address, ip_network
from pathlib import Path

import pytest
import yaml

from orthofit.common.version import VERSION
from support.containers import HEALTH_CHECK, kustomize, read_compose
from support.installing import ROOT
from support.processes import orthofit
from support.proxy import Proxy, reply
from support.system import free_port

MANIFESTS = ROOT / "deploy/kubernetes"
WORKLOADS = {"master": ("StatefulSet", "orthofit-master"), "worker": ("Deployment", "orthofit-worker")}

pytestmark = pytest.mark.processes


@pytest.fixture(scope="module")
def overlay():
    return kustomize(ROOT / "deploy/kubernetes-s3")


def tool(name, *arguments):
    done = subprocess.run([Path(sys.executable).with_name(name), *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_dockerfile_passes_hadolint():
    tool("hadolint", ROOT / "deploy/Dockerfile")


def test_manifests_are_valid_and_keep_the_owners_token_from_workers():
    resources = yaml.safe_load((MANIFESTS / "kustomization.yaml").read_text())["resources"]
    assert {*resources, "kustomization.yaml"} == {path.name for path in MANIFESTS.iterdir()}
    tool("kubernetes-validate", "--strict", *(MANIFESTS / name for name in resources))
    (volume,) = yaml.safe_load((MANIFESTS / "workers.yaml").read_text())["spec"]["template"]["spec"]["volumes"]
    assert [item["key"] for item in volume["secret"]["items"]] == ["worker"]
    compose = yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())
    assert compose["services"]["worker"]["secrets"] == ["worker_token"]


def test_overlay_runs_this_release_and_gives_the_stores_credentials_to_the_master_alone(overlay, tmp_path):
    (tmp_path / "all.yaml").write_text(yaml.safe_dump_all(overlay.values()))
    tool("kubernetes-validate", "--strict", tmp_path / "all.yaml")
    master, worker = (overlay[key]["spec"]["template"]["spec"] for key in WORKLOADS.values())
    found = [(each["image"], each.get("envFrom")) for pod in (master, worker) for each in pod["containers"]]
    image = f"orthofit:{VERSION}"
    assert found == [(image, [{"secretRef": {"name": "orthofit-store"}}]), (image, None)]
    # A cloud role goes to every pod of its service account.
    assert ("ServiceAccount", master["serviceAccountName"]) in overlay
    assert master["serviceAccountName"] != worker.get("serviceAccountName", "default")


def test_kubernetes_probes_are_the_images_health_check():
    _, master = yaml.safe_load_all((MANIFESTS / "master.yaml").read_text())
    (container,) = master["spec"]["template"]["spec"]["containers"]
    for probe in ("startupProbe", "readinessProbe", "livenessProbe"):
        assert container[probe]["exec"]["command"] == HEALTH_CHECK


def test_one_setting_moves_the_port_everywhere(tmp_path):
    manifest = shutil.copytree(ROOT / "deploy", tmp_path / "deploy") / "kubernetes/master.yaml"
    manifest.write_text(manifest.read_text().replace("containerPort: 8700", "containerPort: 9100"))
    for before, after in (
        (kustomize(ROOT / "deploy/kubernetes-s3"), kustomize(tmp_path / "deploy/kubernetes-s3")),
        (read_compose()["services"], read_compose(ORTHOFIT_PORT="9100")["services"]),
    ):
        assert "'ORTHOFIT_PORT'" in repr(after)
        assert repr(after) == repr(before).replace("8700", "9100")


def allows(resources, role, address, port):
    """Whether the NetworkPolicies, as written, let this role open a TCP connection to an address outside the pods."""

    def covers(block):
        inside = [ip_address(address) in ip_network(cidr) for cidr in (block["cidr"], *block.get("except", []))]
        return inside[0] and not any(inside[1:])

    labels = resources[WORKLOADS[role]]["spec"]["template"]["metadata"]["labels"]
    policies = [each["spec"] for (kind, _), each in resources.items() if kind == "NetworkPolicy"]
    policies = [each for each in policies if each["podSelector"]["matchLabels"].items() <= labels.items()]
    assert any("Egress" in each["policyTypes"] for each in policies)
    return any(
        ("ports" not in rule or {"port": port, "protocol": "TCP"} in rule["ports"])
        and ("to" not in rule or any(covers(peer["ipBlock"]) for peer in rule["to"] if "ipBlock" in peer))
        for each in policies
        for rule in each.get("egress", [])
    )


@pytest.mark.parametrize(
    ("addresses", "port", "roles"),
    [
        pytest.param(["198.51.100.7", "2001:db8::7"], 443, ["master", "worker"], id="the store"),
        pytest.param(["198.51.100.7", "2001:db8::7"], 80, [], id="other ports"),
        pytest.param(["169.254.170.23", "fd00:ec2::23"], 80, ["master"], id="the Pod Identity Agent"),
        pytest.param(["169.254.169.254", "fd00:ec2::254"], 80, [], id="the node's metadata"),
        pytest.param(["169.254.169.254", "fd00:ec2::254", "fe80::1"], 443, [], id="link-local addresses"),
    ],
)
def test_overlays_policies_open_the_store_to_both_roles_and_the_agent_to_the_master(overlay, addresses, port, roles):
    """This only reads the policies. Nothing is sent."""
    for address in addresses:
        assert [role for role in WORKLOADS if allows(overlay, role, address, port)] == roles, address


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_master_takes_its_credentials_from_a_pod_identity_agent(tmp_path, scheme):
    """The agent is a mock on loopback. Like the real one, it speaks plain HTTP even when the store does not."""
    (tmp_path / "token").write_text("the-pods-token")
    keys = {"AccessKeyId": "THEPODSKEY", "SecretAccessKey": "s", "Token": "t", "Expiration": "2999-01-01T00:00:00Z"}
    with (
        Proxy(0, intercept=lambda request: reply(200, json.dumps(keys).encode())) as agent,
        Proxy(0, intercept=lambda request: reply(403)) as store,
    ):
        variables = {
            "AWS_CONTAINER_CREDENTIALS_FULL_URI": f"{agent.url}/v1/credentials",
            "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE": str(tmp_path / "token"),
            "AWS_METADATA_ENDPOINT": store.url,  # so that no fault can send the master to a real one
            "AWS_ENDPOINT_URL": store.url if scheme == "http" else f"https://127.0.0.1:{free_port()}",
            "no_proxy": "*",
        }
        done = orthofit("master", "--port", 0, "--store", "s3://blocks/x", env=variables)
    assert done.returncode == 2, done.stderr
    assert b"the-pods-token" in agent.requests[0]
    if scheme == "http":
        assert b"Credential=THEPODSKEY/" in store.requests[0]
