"""The REST API as another client would use it, with plain msgpack."""

import msgpack
import numpy as np

from .processes import WORKER_TOKEN


def put_block(site, dataset, block, rows, **options):
    return site.http.put(f"/v1/datasets/{dataset}/blocks/{block}", content=msgpack.packb(rows.tobytes()), **options)


def upload(site, a, b, blocks=4, **spec):
    spec = {"rows": len(a), "columns": a.shape[1], "blocks": blocks, **spec}
    dataset = site.http.post("/v1/datasets", json=spec).raise_for_status().json()["id"]
    for block, rows in enumerate(np.array_split(np.column_stack([a, b]), blocks)):
        put_block(site, dataset, block, rows).raise_for_status()
    return dataset


def start(site, dataset, **options):
    return site.http.post("/v1/jobs", json={"dataset": dataset, **options}).raise_for_status().json()["id"]


def finish(site, job):
    while (status := site.get(f"/v1/jobs/{job}?wait=5"))["state"] == "running":
        pass
    return status


def result(site, job):
    assert finish(site, job)["converged"]
    return np.array(site.get(f"/v1/jobs/{job}/result")["value"])


def worker_headers(name):
    return {"authorization": f"Bearer {WORKER_TOKEN}", "x-worker-key": f"{name:-<16}"}


def register(site, name):
    headers = worker_headers(name)
    site.http.put("/v1/work", json={"name": name, "memory": 2**30}, headers=headers).raise_for_status()
    return headers
