"""`encode`, `submit`, `status`, `result` and `cancel`."""

import json
import shutil
import stat

import httpx
import numpy as np
import pytest
import statsmodels.api as sm

from orthofit.client.stored.key_file import KeyFile
from orthofit.common.errors import InputError
from orthofit.common.version import VERSION
from support.data import problem, relative_error, write_csv
from support.in_process import call_command
from support.processes import until

A, B = problem(3000, 3)


def encode(folder, name, *options):
    table, blocks, key = write_csv(folder / "table.csv", A, B), folder / name, folder / f"{name}.key"
    done = call_command("encode", table, "--target", "y", "--output", blocks, "--key", key, *options)
    table.unlink()
    return done, blocks, key


@pytest.fixture(scope="module")
def encoded(tmp_path_factory):
    done, blocks, key = encode(tmp_path_factory.mktemp("encoded"), "blocks")
    assert done.returncode == 0, done.stderr
    return blocks, key


def test_owner_can_leave_between_steps_and_the_master_can_restart(site, encoded):
    blocks, key = encoded
    job = site.run("submit", blocks).stdout.strip()
    assert "waiting for a worker" in site.run("status", job).stdout
    site.kill_master()
    site.start_master()
    site.workers(1)
    *_, worker, master = site.run("status").stdout.splitlines()
    assert (worker.endswith(f", version {VERSION}"), master) == (True, f"master: version {VERSION}")
    found, expected = (
        json.loads(site.run("result", job, "--key", key, "--json", "--delete").stdout),
        sm.OLS(B, sm.add_constant(A)).fit(),
    )
    assert relative_error(list(found["coefficients"].values()), expected.params) < 1e-9
    assert (
        relative_error([*found["std_errors"].values(), found["r_squared"]], [*expected.bse, expected.rsquared]) < 1e-9
    )
    assert site.get("/v1/datasets") == []


def test_key_is_private_and_never_overwritten(encoded):
    blocks, key = encoded
    assert stat.S_IMODE(key.stat().st_mode) == 0o600
    content = key.read_bytes()
    done, _, _ = encode(blocks.parent, "blocks")
    assert (done.returncode, "never overwritten" in done.stderr, key.read_bytes()) == (2, True, content)


def test_key_refuses_the_result_of_another_data_set_and_its_own_has_ridge_right(command, encoded, tmp_path):
    _, blocks, key = encode(tmp_path, "other", "--hide", "rows", "--ridge", 500, "--no-intercept")
    job = command("submit", blocks).stdout.strip()
    done = command("result", job, "--key", encoded[1])
    assert (done.returncode, done.stdout, "is the key of" in done.stderr) == (2, "", True)
    found = json.loads(command("result", job, "--key", key, "--json").stdout)
    x = np.linalg.solve(A.T @ A + 500 * np.eye(3), A.T @ B)
    expected = [*x, 1 - np.sum((B - A @ x) ** 2) / (B @ B)]
    assert relative_error([*found["coefficients"].values(), found["r_squared"]], expected) < 1e-9


def test_cancelled_job_keeps_its_best_point(cluster, command, encoded):
    job = command("submit", encoded[0], "--method", "paper", "--max-rounds", 10**6).stdout.strip()
    until(lambda: httpx.get(f"{cluster}/v1/jobs/{job}", trust_env=False).json()["rounds"] >= 30)
    assert "cancelled" in command("cancel", job).stdout
    done = command("result", job, "--key", encoded[1], "--json")
    found = json.loads(done.stdout)
    assert (done.returncode, found["converged"]) == (1, False)
    assert relative_error(list(found["coefficients"].values())[1:], np.linalg.lstsq(A, B)[0]) < 0.1


def test_damaged_block_file_is_refused_and_a_second_submit_sends_only_what_is_missing(site, encoded, tmp_path):
    copy = shutil.copytree(encoded[0], tmp_path / "copy")
    sound = (copy / "7.block").read_bytes()
    (copy / "7.block").write_bytes(sound[:50] + bytes([sound[50] ^ 1]) + sound[51:])
    done = call_command("submit", copy, env=site.variables)
    assert (done.returncode, "block 7 does not match its checksum" in done.stderr) == (2, True)
    assert site.get("/v1/datasets")[0]["missing_blocks"] == [7]
    (copy / "7.block").write_bytes(sound)
    (copy / "0.block").write_bytes(bytes(len(sound)))  # would be refused, were it sent again
    assert call_command("submit", copy, env=site.variables).returncode == 0


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda content: content[:-20] + bytes([content[-20] ^ 1]) + content[-19:], "is damaged"),
        (lambda content: content[:100], "not an orthofit key"),
        (lambda content: content.replace(b"version\x03", b"version\x63", 1), "format version 99"),
    ],
)
def test_spoilt_key_file_is_refused(encoded, tmp_path, spoil, cause):
    (tmp_path / "key").write_bytes(spoil(encoded[1].read_bytes()))
    with pytest.raises(InputError, match=cause):
        KeyFile.load(tmp_path / "key")
