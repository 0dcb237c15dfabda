"""The commands of every file in deploy/, each under that file's own restrictions. See `support.containers`."""

import contextlib
import io
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from support.containers import (
    Host,
    Image,
    Spec,
    build_image,
    from_compose,
    from_dockerfile,
    from_kubernetes,
    image_of,
    kustomize,
    read_compose,
)
from support.data import problem
from support.installing import ROOT, build_wheel, install
from support.system import program

pytestmark = [pytest.mark.processes, pytest.mark.long]

TOKENS = {"ORTHOFIT_OWNER_TOKEN": "the-owner", "ORTHOFIT_WORKER_TOKEN": "a-worker"}
SECRETS = {"orthofit-tokens": {"owner": "the-owner", "worker": "a-worker"}}

# With 300 columns, SQLite's journal of the data set's deletion outgrows its memory and asks for a temporary file.
OWNER = """
import json, os, httpx, numpy as np
from orthofit.client import fit, lstsq

table = fit("/data/table.csv", formula=os.environ["FORMULA"])
array = np.load("/data/array.npy")
x = lstsq(array[:, :-1], array[:, -1]).x
headers = {"authorization": "Bearer " + os.environ["ORTHOFIT_OWNER_TOKEN"]}
with httpx.Client(base_url=os.environ["ORTHOFIT_MASTER"], headers=headers) as master:
    left, metrics = master.get("/v1/datasets").json(), master.get("/metrics").text
passed = [float(line.split()[-1]) for line in metrics.splitlines() if line.startswith("orthofit_store_bytes_total")]
predicted = table.model.predict("/data/table.csv")[:100]
print(json.dumps({"predicted": predicted.tolist(), "x": x.tolist(), "left": left, "passed": passed}))
"""


class Trial:
    """Starts a master and two workers, has an owner fit a table and a 4,000 × 300 array on them, and stops them."""

    def __init__(self, host, image, table, formula):
        self._host, self._image, self._formula = host, image, formula
        a, b = problem(4000, 300)
        np.save(array := io.BytesIO(), np.column_stack([a, b]))
        self._files = {"/data/table.csv": table, "/data/array.npy": array.getvalue()}
        self._x = np.linalg.lstsq(a, b)[0]
        self._predicted = smf.ols(formula, pd.read_csv(io.StringIO(table))).fit().fittedvalues[:100]

    def run(self, master_spec, worker_spec, port):
        master = self._host.start(self._image, master_spec)
        workers = [self._host.start(self._image, worker_spec) for _ in range(2)]
        for worker in workers:
            worker.wait_for_output("joined")
        master.wait_until_healthy()
        if master_spec.read_only:
            assert (master.writable_folders(), workers[0].writable_folders()) == (["/srv/state"], [])

        variables = {"ORTHOFIT_MASTER": f"http://127.0.0.1:{port}", "FORMULA": self._formula, **TOKENS}
        owner = self._host.start(self._image, Spec(["python", "-c", OWNER], variables, files=self._files))
        assert owner.wait() == 0, owner.output + master.output
        found = json.loads(owner.output.splitlines()[-1])
        assert found["left"] == [], owner.output + master.output
        np.testing.assert_allclose(found["predicted"], self._predicted, rtol=1e-8)
        np.testing.assert_allclose(found["x"], self._x, rtol=1e-11)
        assert sum(found["passed"]) == 0  # with a store, no block passes the master

        for container in (*workers, master):
            assert container.stop() == 0
            assert "Traceback" not in container.output
        state = master.volumes["/srv/state"]
        assert (state / "master.db").stat().st_uid == 10001
        assert list(state.rglob("*.block")) == []

    def run_compose(self, project):
        self._host.names += project["services"]
        (port,) = project["services"]["master"]["ports"]
        assert port["published"] == str(port["target"])
        self.run(*(from_compose(project, name, TOKENS) for name in ("master", "worker")), port["published"])

    def run_kubernetes(self, folder, secrets):
        resources = kustomize(ROOT / "deploy" / folder)
        self._host.names += [name for kind, name in resources if kind == "Service"]
        master = from_kubernetes(resources["StatefulSet", "orthofit-master"], secrets)
        worker = from_kubernetes(resources["Deployment", "orthofit-worker"], secrets)
        assert master.read_only
        assert worker.read_only
        self.run(master, worker, resources["Service", "orthofit-master"]["spec"]["ports"][0]["port"])


@contextlib.contextmanager
def growing(store):
    """The trial's array must pass through the store, whose files keep a deleted object's room for a while."""

    def size():
        return sum(file.stat().st_size for file in store.volumes["/srv/blocks"].glob("*.dat"))

    before = size()
    yield
    assert size() - before >= 8 * 4000 * 300


def test_wheel_needs_nothing_but_the_state_folder_under_the_kubernetes_manifests(tmp_path, shared_data):
    with Host(tmp_path) as host:
        image = image_of(install(build_wheel(tmp_path / "dist"), tmp_path / "venv"))
        diamonds = (shared_data / "tables/diamonds.csv").read_text()
        trial = Trial(host, image, diamonds, "price ~ carat + cut + color + clarity + depth + table + x + y + z")
        trial.run_kubernetes("kubernetes", SECRETS)

        stateless = host.start(image, from_dockerfile("master", read_only=True))
        assert stateless.wait() in (1, 2)
        assert "Traceback" not in stateless.output
        assert "--state" in stateless.output.partition("error: ")[2]
        without_volume = host.start(image, from_dockerfile(variables=TOKENS, read_only=True))
        assert without_volume.wait() in (1, 2)
        assert "Traceback" not in without_volume.output
        assert "/srv/state" in without_volume.output.partition("error: ")[2]


def test_image_serves_fits_alone_under_compose_and_with_a_store(tmp_path):
    """These share one test because building the image and starting the store take most of its time."""
    plain = read_compose()
    stored = read_compose("--profile", "s3", ORTHOFIT_STORE_SECRET="a-secret", ORTHOFIT_PORT="9100")
    assert set(plain["services"]) == {"master", "worker"}
    store_image = Image({"/opt/bin/weed": Path(program("weed")).resolve()}, "/opt/bin:/usr/bin:/bin")
    with Host(tmp_path) as host:
        store_spec = from_compose(stored, "store", TOKENS)
        without_secret = host.start(store_image, replace(store_spec, variables={}))
        assert without_secret.wait() != 0
        assert "ORTHOFIT_STORE_SECRET" in without_secret.output
        store = host.start(store_image, store_spec)  # it takes 20 s to warm up

        image = build_image(tmp_path / "image")
        for name in ("state", "home", "scratch"):
            folder = (tmp_path / "image" / name).stat()
            assert (folder.st_uid, folder.st_mode & 0o777) == (10001, 0o700)  # a new volume copies these
        readers = host.start(image, Spec(["python", "-c", "import fastexcel, pyreadstat, rdata"], read_only=True))
        assert readers.wait() == 0, readers.output
        table = pd.DataFrame(np.column_stack(problem(columns=2)), columns=["a", "b", "y"]).to_csv(index=False)
        trial = Trial(host, image, table, "y ~ a + b")

        master = from_dockerfile(variables=TOKENS, read_only=True, volumes=("/srv/state",))
        assert host.start(image, replace(master, command=master.health)).wait() == 1
        worker = from_dockerfile("worker", "--master", "http://localhost:9200", variables=TOKENS, read_only=True)
        trial.run(replace(master, command=[*master.command, "--port", "9200"]), worker, 9200)
        trial.run_compose(plain)

        store.wait_until_healthy()
        assert store.execute(["curl", "-fs", "127.0.0.1:8333/blocks"]).returncode == 22  # it asks for credentials
        with growing(store):
            trial.run_compose(stored)
        variables = stored["services"]["master"]["environment"]
        secret = {name: value for name, value in variables.items() if name.startswith("AWS_")}
        secrets = SECRETS | {"orthofit-store": secret | {"ORTHOFIT_STORE": "s3://blocks/overlay"}}
        with growing(store):
            trial.run_kubernetes("kubernetes-s3", secrets)
