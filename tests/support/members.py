"""A network on a master as its members would use it, with plain msgpack and made-up keys, questions and answers."""

import hashlib

import msgpack

from .seats import bearer, opened


def hashed(token):
    return hashlib.sha256(token.encode()).hexdigest()


def invitation(network, member):
    return f"token-that-invites-{member}-to-{network}"


def member_token(network, member):
    return f"token-of-member-{member}-in-{network}"


def new_network(id, roles):
    """`roles` has a letter for each member: s for a site, a for an analyst, b for both, and - for neither."""
    members = [
        {"invitation": hashed(invitation(id, number)), "site": role in "sb", "analyst": role in "ab"}
        for number, role in enumerate(roles, 1)
    ]
    return {"id": id, "members": members}


def joining(network, member):
    return {"token": hashed(member_token(network, member)), "keys": f"{member:02x}" * 64}


def done(response):
    assert response.status_code == 204, response.text


class Members:
    """Creates a network unless `roles` is None, and lets all its members join unless told not to."""

    def __init__(self, site, id, roles=None, join=True):
        self._http, self.id, self.path = site.http, id, f"/v1/networks/{id}"
        if roles:
            assert self._http.post("/v1/networks", json=new_network(id, roles)).status_code == 201
            for member in range(1, len(roles) + 1) if join else ():
                done(self.join(member))

    def headers(self, member):
        return bearer(member_token(self.id, member))

    def join(self, member, **changes):
        headers, body = bearer(invitation(self.id, member)), joining(self.id, member) | changes
        return self._http.put(f"{self.path}/members/{member}", json=body, headers=headers)

    def send(self, member, method, path="", body=None, **params):
        """`path` is within the network, unless it starts with /v1."""
        url = path if path.startswith("/v1") else self.path + path
        return self._http.request(method, url, content=body, params=params, headers=self.headers(member))

    def status(self):
        """As the owner sees it, so that it makes no member look online."""
        return self._http.get(self.path).raise_for_status().json()

    def ask(self, member, number, body=b"question"):
        return self.send(member, "PUT", f"/questions/{number}", body)

    def next(self, site, wait=0):
        reply = self.send(site, "GET", "/questions/next", wait=wait).raise_for_status()
        return msgpack.unpackb(reply.content)["question"]

    def post(self, study, step, site, body=b"sealed", **params):
        return self.send(site, "PUT", f"/v1/studies/{study}/steps/{step}/seats/{site}", body, **params)

    def poll(self, study, step, site, seats, wait=0):
        return self.send(site, "GET", f"/v1/studies/{study}/steps/{step}", seats=seats, wait=wait)

    def answer(self, site, number, body=b"answer", refusal=False):
        return self.send(site, "PUT", f"/questions/{number}/answers/{site}", body, refusal=refusal)

    def pause(self, site, number, holds, attempt=1):
        return self.send(site, "PUT", f"/questions/{number}/pauses/{site}", holds=holds, attempt=attempt)

    def outcome(self, member, number, wait=0):
        return self.send(member, "GET", f"/questions/{number}/answers", wait=wait)

    def answers(self, member, number, wait=0):
        return opened(self.outcome(member, number, wait))

    def received(self, member, number):
        return self.send(member, "POST", f"/questions/{number}/received")

    def cancel(self, member, number):
        return self.send(member, "DELETE", f"/questions/{number}")
