"""Real processes that die, stall and lie in the middle of a job."""

import re
import signal
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from orthofit.client import OrthofitError, OrthofitWarning, lstsq
from orthofit.client.remote import job as remote_job
from support import rest
from support.data import problem, relative_error
from support.processes import FOREVER, OWNER_TOKEN, PATIENCE, Site, until
from support.proxy import Proxy

A, B = problem(20_000, 10)
X = np.linalg.lstsq(A, B)[0]
LIAR = Path(__file__).parents[1] / "support" / "liar.py"

pytestmark = pytest.mark.filterwarnings("ignore:lost the master")


@pytest.fixture
def owner(site):
    """Starts a fit in the background. The function that it returns waits, and demands LAPACK's answer."""
    pool = ThreadPoolExecutor()

    def start(a=A, b=B, **options):
        future = pool.submit(lstsq, a, b, **{**site.access, "timeout": PATIENCE, **options})

        def finish():
            assert future.result().converged
            assert relative_error(future.result().x, np.linalg.lstsq(a, b)[0]) < 1e-9

        return finish

    yield start
    pool.shutdown(wait=False)


def states(site):
    return {worker["name"]: worker["state"] for worker in site.get("/v1/workers")}


def test_one_survivor_finishes_the_job(site, owner):
    site.hold_after(3)
    workers, finish = site.workers(4), owner()
    site.wait_for_round(3)
    for worker in workers[1:]:
        worker.kill()
    site.release()
    finish()


def test_stopped_worker_is_backed_up_and_works_again_when_continued(site, owner):
    site.hold_after(2)
    (paused,), _ = site.workers(1, "--delay", 0.04, "--name", "paused"), site.workers(2, "--delay", 0.04)
    finish, job = owner(), site.wait_for_round(2)
    paused.send_signal(signal.SIGSTOP)
    site.hold_after(6)
    until(lambda: site.get(f"/v1/jobs/{job['id']}")["backups"] and states(site)["paused"] == "slow")
    answers = site.get("/v1/workers")[0]["answers"]
    paused.send_signal(signal.SIGCONT)
    site.release()
    finish()
    assert site.get("/v1/workers")[0]["answers"] > answers + 1


def test_every_worker_can_be_replaced(site, owner):
    site.hold_after(3)
    workers, finish = site.workers(2), owner()
    site.wait_for_round(3)
    for worker in workers:
        worker.kill()
    site.release()
    site.workers(2)
    finish()


def test_job_resumes_after_the_master_is_killed_while_solving(site, owner):
    site.hold_after(10)
    site.workers(2, "--delay", 0.05)  # so that ten rounds outlast the second between checkpoints
    finish, job = owner(), site.wait_for_round(10)
    site.kill_master()
    site.hold_after(0)
    site.start_master()
    assert site.get(f"/v1/jobs/{job['id']}")["rounds"] >= 2
    site.release()
    finish()


def test_upload_resumes_after_the_master_is_killed(site, owner):
    site.workers(2)
    stored = set()

    def kill_after_eight_blocks(request, response):
        if (put := re.match(rb"PUT \S+/blocks/(\d+) ", request)) and not stored >= set(range(8)):
            stored.add(int(put[1]))
            if stored >= set(range(8)):
                site.kill_master()
        return response

    with Proxy(site.port, rewrite=kill_after_eight_blocks) as proxy:
        finish = owner(*problem(200_000, 20), master=proxy.url, blocks=64, tol=1e-10)
        until(lambda: site.master.returncode is not None)
        assert 8 <= len(list(site.state.glob("datasets/*/*.block"))) < 64
        site.start_master()
        finish()
    assert sum(b"/blocks/0 " in request[:80] for request in proxy.requests) == 1


def test_workers_may_start_before_the_master(site, owner):
    site.kill_master()
    worker = site.worker()
    until(lambda: "cannot reach the master" in worker.log.read_text())
    site.start_master()
    owner()()


def test_proxy_that_cuts_delays_and_repeats_changes_nothing(site, owner):
    with Proxy(site.port, trouble=0.25) as proxy:
        site.workers(3, url=proxy.url)
        owner(master=proxy.url)()
    assert len(proxy.faults) == 4
    assert len(states(site)) == 3
    assert "expelled" not in states(site).values()


def test_answer_may_take_longer_than_a_poll(tmp_path):
    with Site(tmp_path, "--poll-timeout", 0.1) as site:
        site.workers(2, "--delay", 0.35)
        assert relative_error(lstsq(A, B, blocks=2, tol=1e-10, **site.access).x, X) < 1e-9


def test_three_liars_among_eight_are_caught_whatever_the_lie(site, owner):
    site.workers(5, "--delay", 0.01)
    for lies in (["zeros", "noise", "nan"], ["replay", "slight", "slight"]):
        liars = [site.spawn(sys.executable, "-P", LIAR, site.url, lie) for lie in lies]
        until(lambda: [w["state"] for w in site.get("/v1/workers")].count("prompt") == 8)
        for _ in range(20):  # a job can end before a liar that is short of CPU time has told its lie
            owner()()
            if all(w["state"] == "expelled" for w in site.get("/v1/workers") if w["name"].startswith("liar")):
                break
        for liar in liars:
            assert liar.wait(PATIENCE) != 0
            assert "put this worker out" in liar.log.read_text()
    for worker in site.get("/v1/workers"):
        assert (worker["state"] == "expelled") == worker["name"].startswith("liar") == bool(worker["reason"])


def test_worker_short_of_memory_still_finishes(site, owner):
    site.hold_after(1)
    site.workers(1, "--memory", "500KB")
    finish = owner()
    site.wait_for_round(1)
    assert site.get("/v1/workers")[0]["blocks"] == 2
    site.release()
    finish()


def test_only_worker_finishes_after_a_pause_though_it_is_short_of_memory(site, owner):
    (worker,) = site.workers(1, "--memory", "250KB", "--delay", 0.01, "--name", "only")
    finish = owner(tol=1e-11)
    for round in (1, 2, 3):  # a pause in the answer that closes a round does no harm, so there are several
        site.wait_for_round(round)
        worker.send_signal(signal.SIGSTOP)
        until(lambda: states(site)["only"] == "slow")
        worker.send_signal(signal.SIGCONT)
    finish()


def test_block_that_fits_no_worker_is_explained(site, monkeypatch):
    monkeypatch.setattr(remote_job, "WORKER_WAIT_SECONDS", 0.5)
    site.workers(1, "--memory", "1KB")
    with pytest.raises(OrthofitError, match="no worker has the memory for one block"):
        lstsq(A, B, **site.access)


def fit_without_half_the_blocks(folder, timeout):
    """The solution and its warnings, or None if the timeout came before the fifth round."""
    with Site(folder) as site:
        site.workers(1, "--delay", FOREVER)
        site.workers(1)
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                solution = lstsq(A, B, blocks=4, quorum=4, deadline=0.02, backups=False, timeout=timeout, **site.access)
            except OrthofitError as error:
                if "ended before its first round" in str(error):
                    return None
                raise
        assert "Traceback" not in site.logs()
    said = "".join(str(each.message) for each in caught if each.category is OrthofitWarning)
    return (solution, said) if solution.rounds >= 5 else None


@pytest.mark.processes
def test_timeout_gives_the_best_point_and_the_missing_blocks(tmp_path_factory):
    for timeout in (2, 10, 50):  # the first that this machine is fast enough for
        if outcome := fit_without_half_the_blocks(tmp_path_factory.mktemp("timeout"), timeout):
            break
    solution, warning = outcome
    assert re.search(rf"timeout of {timeout} s ran out.*Blocks missing at the end: 0, 2", warning)
    assert not solution.converged
    assert relative_error(solution.x, X) < 0.05


@pytest.mark.parametrize("whitened", [False, True], ids=["found by the master", "found by a worker"])
@pytest.mark.parametrize("harm", ["flip", "cut"])
def test_damaged_block_fails_its_own_data_set_until_it_is_sent_again(working_site, harm, whitened):
    site, a, b = working_site, A / len(A) ** 0.5, B / len(A) ** 0.5
    damaged, sound = (rest.upload(site, a, b, whitened=whitened) for _ in range(2))
    path = site.state / "datasets" / damaged / "2.block"
    content = path.read_bytes()
    path.write_bytes(content[:-9] if harm == "cut" else content[:99] + bytes([content[99] ^ 1]) + content[100:])
    status = rest.finish(site, rest.start(site, damaged))
    assert (status["state"], f"block 2 of data set {damaged} is damaged" in status["reason"]) == (
        "failed",
        True,
    )
    assert site.get(f"/v1/datasets/{damaged}")["state"] == "damaged"
    assert relative_error(rest.result(site, rest.start(site, sound)), X) < 1e-9
    assert "expelled" not in states(site).values()
    site.http.put(f"/v1/datasets/{damaged}/blocks/2", content=content).raise_for_status()
    assert relative_error(rest.result(site, rest.start(site, damaged)), X) < 1e-9


@pytest.mark.skipif(sys.platform != "linux", reason="limits another process's file size with prlimit")
def test_disk_that_refuses_a_block_fails_that_upload_alone(site):
    import resource

    site.workers(1)
    resource.prlimit(site.master.pid, resource.RLIMIT_FSIZE, (2**21, 2**21))
    with pytest.raises(OrthofitError, match=r"the master cannot store block 0 .*File too large"):
        lstsq(*problem(40_000), blocks=1, master=site.url, token=OWNER_TOKEN)
    assert list(site.state.glob("datasets/*")) == []
    assert relative_error(lstsq(A, B, **site.access).x, X) < 1e-9
