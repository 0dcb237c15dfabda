"""Setting a study up: its mailbox on the master, and an invitation for each owner."""

import secrets
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Literal

from pydantic import ValidationError

from orthofit.client.inputs.choices import check_combination
from orthofit.client.inputs.tables import ModelSpec
from orthofit.client.inputs.tables.formulas.survival import COX
from orthofit.client.remote.master import MasterClient
from orthofit.client.runtime.arguments import check_choice
from orthofit.client.stored.invitation import Invitation, StudyModel, check_owners
from orthofit.client.stored.inviting import free_invitation_paths, save_invitations
from orthofit.common.errors import InputError, warn
from orthofit.common.mailbox import token_hash
from orthofit.common.records import describe

from .columns.choice import InvitedModel
from .model_check import check_model


@dataclass(frozen=True)
class Split:
    """How a study's table is divided among its owners. Each field is the flag of the same name."""

    split: str = "rows"
    id: str | None = None

    def __post_init__(self) -> None:
        check_choice("split", self.split, "rows", "columns")
        if self.split == "rows" and self.id is not None:
            raise InputError("--id is for matching the owners' rows, which only --split columns does")


BY_ROWS = Split()


def study_model(spec: ModelSpec, categorical: Sequence[str], owner_effects: bool, split: Split = BY_ROWS) -> StudyModel:
    """Check all that can be checked without a table, so that no owner is invited to a model that cannot be fitted."""
    kind: Literal["rows", "columns"] = "rows" if split.split == "rows" else "columns"
    check_combination(spec, kind)
    check_model(spec, kind == "rows", split.id)
    lists = {"features": list(spec.features), "drop": list(spec.drop), "categorical": list(categorical)}
    lists["cluster"] = list(spec.cluster)
    # By columns, what the checks let through of these asks for nothing, and the invitation has no place for them.
    unused = dict.fromkeys(("errors", "lasso", "l1_ratio")) if kind == "columns" else {}
    family = {"family": "gaussian"} if spec.family == COX else {}  # the formula says so
    try:
        model = StudyModel.model_validate(asdict(spec) | lists | unused | family | {"owner_effects": owner_effects})
    except ValidationError as error:
        raise InputError(describe(error)) from None
    model.check(kind)
    if kind == "columns":
        InvitedModel(model)  # it raises for terms that a study by columns cannot have
    return model


def check_roster(owners: Sequence[str]) -> None:
    try:
        check_owners(list(owners))
    except ValueError as error:
        raise InputError(str(error)) from None


def invite(
    master: MasterClient, folder: Path, owners: Sequence[str], model: StudyModel, split: Split
) -> dict[str, Path]:
    """Returns the invitations' paths by owner. If one cannot be written, nothing is left behind."""
    paths = free_invitation_paths(folder, owners)
    study, secret, tokens = secrets.token_hex(8), secrets.token_hex(32), [secrets.token_hex(32) for _ in owners]
    shared = {"master": master.url, "study": study, "owners": list(owners), "model": model, **asdict(split)}
    try:
        invitations = [
            Invitation.model_validate(shared | {"seat": seat, "secret": secret, "token": token})
            for seat, token in enumerate(tokens, 1)
        ]
    except ValidationError as error:
        raise InputError(describe(error)) from None
    if split.split == "columns" and not master.cluster and not master.workers():
        warn(f"a study by columns needs workers, and none has joined. Start one: orthofit worker --master {master.url}")
    master.create_study(study, [token_hash(token) for token in tokens])
    save_invitations(invitations, paths.values(), lambda: master.delete_study(study))
    return paths
