"""A study by columns on a master as its seats would use it, with made-up hashes and parts."""

import msgpack
import numpy as np

from .processes import until
from .seats import Seats

VALUES = np.random.default_rng(0).standard_normal((40, 5))


class Owners(Seats):
    def ask(self, method, path, seat=1, **options):
        return self._http.request(method, f"{self.path}/{path}", headers=self.headers(seat), **options)

    def upload(self, seat, name, rows, blocks=1, leave_out=None):
        rows = np.array(rows, float)
        spec = {"id": name, "rows": len(rows), "columns": rows.shape[1], "targets": 0, "blocks": blocks}
        id = self.ask("POST", "datasets", seat, json=spec).raise_for_status().json()["id"]
        for block, piece in enumerate(np.array_split(rows, blocks)):
            if block != leave_out:
                body = msgpack.packb(piece.tobytes())
                self.ask("PUT", f"datasets/{name}/blocks/{block}", seat, content=body).raise_for_status()
        return id

    def upload_parts(self, blocks=4):
        """The first seat has the target, which is the last of `VALUES`."""
        return self.upload(1, "part", VALUES[:, [0, 1, 4]], blocks), self.upload(2, "part", VALUES[:, 2:4], blocks)

    def join(self, **changes):
        return self.ask("POST", "joint", json={"widths": [3, 2], "target_seat": 1, "blocks": 4} | changes)

    def joined(self):
        return until(lambda: (found := self.join().raise_for_status().json())["state"] == "ready" and found["id"])

    def start(self, job, preconditioner=None):
        array = preconditioner is not None and {"shape": preconditioner.shape, "data": preconditioner.tobytes()}
        return self.ask("POST", f"jobs/{job}", content=msgpack.packb({"preconditioner": array}) if array else b"")

    def result(self, job, preconditioner=None):
        self.start(job, preconditioner).raise_for_status()
        until(lambda: self.ask("GET", f"jobs/{job}?wait=5").json()["state"] != "running")
        return np.array(self.ask("GET", f"jobs/{job}/result").raise_for_status().json()["value"])


def whitener(columns):
    padded = np.zeros((4, 4))
    padded[np.ix_(columns, columns)] = np.linalg.inv(np.linalg.qr(VALUES[:, columns], "r"))
    return padded
