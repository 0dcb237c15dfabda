import asyncio
import re
import socket
import subprocess
import sys

import numpy as np
import psutil
import pytest
import scipy.sparse

import orthofit.client
from orthofit.client import InputError, LocalCluster, OrthofitError, OrthofitWarning, encode, lstsq
from orthofit.client.remote import connection
from orthofit.client.remote import job as remote_job
from support.data import problem, relative_error
from support.processes import PATIENCE, environment
from support.surface import arguments

A, B = problem(300, 4)
X = np.linalg.lstsq(A, B)[0]


def spoilt(array, value):
    copy = array.copy()
    copy.flat[9] = value
    return copy


def test_public_names_are_exactly_these():
    assert set(orthofit.client.__all__) == {
        *("CodedRegressor", "Fit", "LocalCluster", "Model", "Solution", "encode", "fit", "lstsq", "matmul"),
        *("InputError", "OrthofitError", "OrthofitWarning", "create_study", "join_study", "LocalNetwork", "Network"),
    }
    assert all(getattr(orthofit.client, name) for name in orthofit.client.__all__)


def test_star_import_works_without_scikit_learn():
    script = "import sys; sys.modules['sklearn'] = None; from orthofit.client import *; print(fit.__name__)"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "fit\n"


@pytest.mark.parametrize("name", ["CodedRegressor", "LocalCluster", "encode", "fit", "lstsq", "matmul"])
def test_help_explains_every_argument(name):
    function = getattr(orthofit.client, name)
    explained = re.findall(r"^ +([\w, ]+): ", function.__doc__, re.MULTILINE)
    assert set(arguments(function)) <= set(", ".join(explained).split(", "))


@pytest.mark.parametrize(
    ("a", "b", "options", "cause"),
    [
        (spoilt(A, np.nan), B, {}, "column 1 holds NaN in row 2"),
        (A, spoilt(B, -np.inf), {"intercept": True}, "target holds infinity in row 9"),
        (spoilt(problem(50_000)[0], np.inf), np.ones(50_000), {}, "column 9 holds infinity in row 0"),
        (A, B[:-1], {}, r"A has 300 rows, but b has shape \(299,\)"),
        (B, B, {}, "two dimensions"),
        (A[:0], B[:0], {}, "no rows"),
        (A[:, :0], B, {}, "no columns"),
        (A[:3], B[:3], {}, r"fewer rows \(3\) than columns \(4\)"),
        (A * 1j, B, {}, "real numbers"),
        ([["a"]], [1], {}, "real numbers"),
        (np.ma.masked_less(A, 0), B, {}, "masked"),
        (0 * A, B, {}, "every column is zero"),
        (np.broadcast_to(1.0, (20_000, 10_001)), np.ones(20_000), {}, "limit is 10,000"),
        (A, B, {"quorum": 9}, r"quorum must be a whole number from 1 to the number of blocks \(8\)"),
        (A, B, {"quorum": 0}, "quorum"),
        (A, B, {"blocks": 301}, "300 rows cannot fill 301 blocks"),
        (A, B, {"tol": float("nan")}, "tol must be"),
        (A, B, {"ridge": -1}, "ridge must be"),
        (A, B, {"weights": -np.ones(300)}, "not negative"),
        (A, B, {"hide": "columns"}, "hide must be one of all, model, rows"),
        (A, B, {"step": 0.1}, "belong to the method `paper`"),
        (A, B, {"workers": 2}, "not both"),
    ],
)
def test_bad_input_names_its_cause(cluster, a, b, options, cause):
    with pytest.raises(InputError, match=cause):
        lstsq(a, b, master=cluster, **options)


def test_misspelt_option_gets_a_suggestion():
    with pytest.raises(TypeError, match='Did you mean "quorum"'):
        lstsq(A, B, quorom=3)


@pytest.mark.parametrize("rows", [300, 30_000])
@pytest.mark.parametrize("hide", ["all", "model", "rows"])
def test_callers_arrays_are_never_written(rows, hide):
    a, b = problem(rows, 4)
    arrays = a, b, np.ones(rows)
    for array in arrays:
        array.flags.writeable = False
    encode(a, b, weights=arrays[2], intercept=True, hide=hide)
    assert np.array_equal(a, problem(rows, 4)[0])


@pytest.mark.parametrize(
    "convert", [np.asfortranarray, np.ndarray.tolist, scipy.sparse.coo_array, scipy.sparse.csc_matrix]
)
def test_other_containers_give_the_same_answer(cluster, convert):
    assert relative_error(lstsq(convert(A), B, master=cluster, blocks=np.int64(2), quorum=np.int64(2)).x, X) < 1e-12


def test_float32_is_computed_in_float64(cluster):
    a = A.astype(np.float32)
    assert relative_error(lstsq(a, B, master=cluster).x, np.linalg.lstsq(a.astype(float), B)[0]) < 1e-12


@pytest.mark.processes
def test_it_works_inside_a_running_event_loop():
    async def notebook_cell():
        return lstsq(A, B, workers=1)

    assert relative_error(asyncio.run(notebook_cell()).x, X) < 1e-12


def test_it_works_from_a_script_with_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text("from orthofit.client import lstsq\nprint(round(lstsq([[1], [2]], [3, 6]).x[0], 9))")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, env=environment(), timeout=PATIENCE)
    assert (done.stdout, done.stderr) == ("3.0\n", "")


def test_closed_cluster_is_refused():
    with LocalCluster(1) as closed:
        pass
    with pytest.raises(InputError, match="closed"):
        lstsq(A, B, master=closed)


def test_local_cluster_outlives_one_worker_and_reports_the_end_of_the_last():
    before = set(psutil.Process().children(recursive=True))
    with LocalCluster(2) as cluster:
        lstsq(A, B, master=cluster)

        def workers():
            started = set(psutil.Process().children(recursive=True)) - before
            return [each for each in started if "orthofit.worker" in each.cmdline() and not each.children()]

        first, second = workers()
        first.kill()
        assert lstsq(A, B, master=cluster).converged
        second.kill()
        with pytest.raises(OrthofitError, match="the local workers stopped"):
            lstsq(A, B, master=cluster)
    assert set(psutil.Process().children(recursive=True)) <= before


def test_unreachable_master_is_named(monkeypatch):
    monkeypatch.setattr(connection, "FIRST_CONTACT_SECONDS", 0.1)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(OrthofitError, match=f"cannot reach the master at {url}"):
            lstsq(A, B, master=url)


def test_job_with_no_workers_says_how_to_start_one_and_leaves_nothing(site, monkeypatch):
    monkeypatch.setattr(remote_job, "WORKER_WAIT_SECONDS", 0.5)
    with pytest.raises(OrthofitError, match=f"no worker has joined. Start one: orthofit worker --master {site.url}"):
        lstsq(A, B, **site.access)
    assert site.get("/v1/datasets") == []


def test_round_limit_gives_the_best_point_marked_not_converged(cluster):
    with pytest.warns(OrthofitWarning, match="not converged: it used all of its 12 rounds"):
        solution = lstsq(A, B, master=cluster, max_rounds=12)
    assert (solution.converged, solution.rounds) == (False, 12)
    assert relative_error(solution.x, X) < 1e-2


@pytest.mark.parametrize("hide", ["all", "model", "rows"])
@pytest.mark.sweep
def test_paper_method_stalls_below_a_full_quorum_and_converges_at_it(cluster, hide):
    a, b = problem()
    exact = np.linalg.lstsq(a, b)[0]
    partial = lstsq(a, b, master=cluster, method="paper", max_rounds=40, hide=hide)
    assert (partial.converged, partial.rounds) == (False, 40)
    assert 1e-8 < relative_error(partial.x, exact) < 0.1
    full = lstsq(a, b, master=cluster, method="paper", quorum=8, max_rounds=500, tol=1e-10, hide=hide)
    assert full.converged
    assert relative_error(full.x, exact) < 1e-8
