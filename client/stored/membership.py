"""A network's invitation, and what a member keeps of its place in the network, as JSON."""

import json
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from orthofit.common import limits
from orthofit.common.networks import PublicKeys
from orthofit.common.records import Record

from .files import read_json, validate, write_whole
from .invitation import MasterUrl, Secret, check_names, check_owners


class Place(Record):
    """The network's roster, and the `name` of one member in it. A name in both lists is one member with both roles."""

    master: MasterUrl
    network: Annotated[str, Field(pattern=limits.ID_PATTERN)]
    sites: list[str]
    analysts: list[str]
    name: str

    @model_validator(mode="after")
    def _check_roster(self) -> Self:
        check_roster(self.sites, self.analysts)
        if self.name not in self.members:
            raise ValueError("its member is not on its roster")
        return self

    @property
    def members(self) -> list[str]:
        return members_of(self.sites, self.analysts)

    @property
    def number(self) -> int:
        """Counted from 1. A site's is also its seat."""
        return self.members.index(self.name) + 1

    def place(self) -> dict[str, object]:
        return self.model_dump(include=set(Place.model_fields))

    def save(self, path: Path) -> None:
        write_whole(path, (json.dumps(self.model_dump(), indent=1) + "\n").encode(), secret=True)


def members_of(sites: list[str], analysts: list[str]) -> list[str]:
    return list(dict.fromkeys([*sites, *analysts]))


def check_roster(sites: list[str], analysts: list[str]) -> None:
    if not 2 <= len(sites) <= limits.MAX_SEATS:
        raise ValueError(f"a network needs from 2 to {limits.MAX_SEATS} sites, not {len(sites)}")
    if not 1 <= len(analysts) <= limits.MAX_ANALYSTS:
        raise ValueError(f"a network needs from 1 to {limits.MAX_ANALYSTS} analysts, not {len(analysts)}")
    check_owners(sites)
    check_names(analysts)
    check_names(members_of(sites, analysts))


class NetworkInvitation(Place):
    """`token` lets its member join, once. It has no other secret."""

    format: str = "orthofit network invitation"
    version: int = 1
    token: Secret

    @classmethod
    def load(cls, path: Path) -> Self:
        return validate(read_json(path, "an invitation to a network", 2**20), path, cls)


class Identity(Place):
    """A member's own `token` for the master, and its private Ed25519 and X25519 keys."""

    format: str = "orthofit member"
    version: int = 1
    token: Secret
    signing_key: Secret
    agreement_key: Secret


class Roster(Record):
    """Each member's public keys, as they were when all had joined. `confirmed` is the fingerprint, once it is."""

    format: str = "orthofit roster"
    version: int = 1
    keys: list[PublicKeys]
    confirmed: str | None = None
