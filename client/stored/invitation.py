"""The invitation to one seat of a study, as JSON.

It comes from someone else, so it is only data. It has no field that names a file or sets a guard, a field that is
not listed here is an error, and its formula is compiled without `eval`.
"""

import hashlib
import json
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from orthofit.common import limits
from orthofit.common.errors import InputError
from orthofit.common.records import Record

from .files import read_json, validate, write_whole

if TYPE_CHECKING:
    from orthofit.client.inputs.tables import ModelSpec

VERSION = 5  # of a new invitation. Versions 1 and 3 are by rows, and version 2 is by columns.

_SINCE_VERSION = {3: {"errors", "cluster", "offset", "lasso", "l1_ratio"}, 5: {"where", "event"}}
_AGREED = ("version", "study", "split", "owners", "model")
_OWNER = re.compile(r"\w([\w .-]{0,38}\w)?")


def check_owners(owners: list[str]) -> list[str]:
    if not 2 <= len(owners) <= limits.MAX_SEATS:
        raise ValueError(f"a study needs from 2 to {limits.MAX_SEATS} owners, not {len(owners)}")
    check_names(owners)
    return owners


def check_names(owners: list[str]) -> None:
    """An owner's name becomes a file's name, and is printed."""
    for position, owner in enumerate(owners):
        if not _OWNER.fullmatch(owner):
            raise ValueError(
                f"{owner[:50]!r} cannot be an owner's name. Use up to 40 letters and digits, with spaces, dots or "
                "hyphens between them"
            )
        if owner.casefold() in map(str.casefold, owners[:position]):
            raise ValueError(f'two owners are called "{owner}"')


MasterUrl = Annotated[str, Field(pattern=r"^(?i:https?)://[!-~]+$", max_length=2000)]
Names = Annotated[list[str], Field(max_length=limits.MAX_COLUMNS)]
Strength = Annotated[float, Field(ge=0, allow_inf_nan=False)] | Literal["auto"]
Secret = Annotated[str, Field(pattern=r"^[0-9a-f]{64}$", repr=False)]


class StudyModel(Record):
    """The model that all seats fit. Each field is the flag of the same name."""

    target: str | None
    features: Names
    drop: Names
    formula: str | None
    intercept: bool
    weights: str | None
    family: Literal["gaussian", "binomial", "poisson"]
    ridge: Strength
    robust: bool
    categorical: Names
    owner_effects: bool
    errors: Annotated[str, Field(max_length=20)] | None = None
    cluster: Names = Field(default_factory=list)
    offset: str | None = None
    lasso: Strength | None = None
    l1_ratio: float | None = None
    where: str | None = None
    event: str | None = None

    @property
    def is_cox(self) -> bool:
        from orthofit.client.inputs.tables.formulas.survival import is_cox

        return is_cox(self.spec())

    def check(self, split: Literal["rows", "columns"]) -> None:
        """Raise for what such a study cannot fit."""
        from orthofit.client.inputs.choices import check_combination

        check_combination(self.spec(), split)
        if self.owner_effects and split == "columns":
            raise InputError("a study by columns cannot have --owner-effects: every row belongs to all of its owners")
        if self.owner_effects and self.is_cox:
            raise InputError(
                "a Cox model cannot have --owner-effects: each owner has its own baseline hazard, which holds its "
                "effect"
            )
        if self.where is not None and split == "columns":
            raise InputError("by columns, each owner chooses its own rows. Give --where to `study join` instead")

    def spec(self) -> "ModelSpec":
        from orthofit.client.inputs.tables import ModelSpec

        fields = self.model_dump(exclude={"categorical", "owner_effects"})
        fields.update({name: tuple(fields[name]) for name in ("features", "drop", "cluster")})
        return ModelSpec(**fields)


class Invitation(Record):
    """`secret` is the same for all seats, and never reaches the master. `token` opens this seat on the master."""

    format: str = "orthofit invitation"
    version: int = VERSION
    master: MasterUrl
    study: Annotated[str, Field(pattern=limits.ID_PATTERN)]
    split: Literal["rows", "columns"]
    id: str | None = None  # by columns: the identifier's column, unless a seat names its own
    owners: Annotated[list[str], AfterValidator(check_owners)]
    model: StudyModel
    seat: int  # counted from 1
    secret: Secret
    token: Secret

    @model_validator(mode="after")
    def _check_seat(self) -> Self:
        if not 1 <= self.seat <= len(self.owners):
            raise ValueError("its seat is not on its roster")
        self.model.check(self.split)
        early_split = self.version < 4 and (self.split == "columns") != (self.version == 2)
        if early_split or (self.split == "rows" and self.id is not None):
            raise ValueError("its version, its split and its id do not go together")
        if self.model.model_dump(include=self._later_options(), exclude_defaults=True):
            raise ValueError("its model has options that its version does not")
        if self.version < 5 and self.model.is_cox:
            raise ValueError("its version has no Cox models")
        return self

    @property
    def owner(self) -> str:
        return self.owners[self.seat - 1]

    @property
    def guards_at_sender(self) -> bool:
        """Whether its protocol has the steps in which seats check the guards before their sums leave."""
        return self.version >= 4

    def _later_options(self) -> set[str]:
        return {name for version, names in _SINCE_VERSION.items() if version > self.version for name in names}

    def _content(self) -> dict[str, Any]:
        """The fields that its version has."""
        content = self.model_dump(exclude={"id"} if self.split == "rows" else None)
        return content | {"model": self.model.model_dump(exclude=self._later_options())}

    def terms(self) -> bytes:
        """A digest of what all seats must agree on. The master's address is not part of it, since it may move."""
        agreed = {name: value for name, value in self._content().items() if name in _AGREED}
        return hashlib.sha256(json.dumps(agreed, sort_keys=True).encode()).digest()

    def save(self, path: Path) -> None:
        write_whole(path, (json.dumps(self._content(), indent=1) + "\n").encode(), secret=True)

    @classmethod
    def load(cls, path: Path) -> Self:
        return validate(read_json(path, "an invitation", 2**22), path, cls)
