"""The key file: all that the owner needs to decode and check a result without the table."""

import json
import math
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field, Json, ValidationError

from orthofit.client.encoding.key import Key, MaskSteps
from orthofit.client.encoding.rotation import Rotation
from orthofit.client.encoding.transforms.butterflies import TURNS_OF_A_GROUP, Butterflies
from orthofit.client.inputs.choices import Penalty
from orthofit.client.inputs.problem import StandardColumns
from orthofit.client.inputs.reading import ModelDescription
from orthofit.client.inputs.sums import Totals
from orthofit.client.inputs.tables import Recipe
from orthofit.common import wire
from orthofit.common.blocks import Layout
from orthofit.common.checks import Probe
from orthofit.common.errors import InputError
from orthofit.common.records import PackedArray, ProbeRecord, Record, describe

from .files import read_whole, validate, write_whole


class _Envelope(Record):
    format: str = "orthofit key"
    version: int = 3
    checksum: str
    body: bytes


class _Steps(Record):
    triangle: PackedArray
    rotation: PackedArray
    offsets: PackedArray


class _Pass(Record):
    """A packed array has at most two dimensions, so each group's turns are one row."""

    rows: PackedArray
    signs: PackedArray
    turns: PackedArray

    @classmethod
    def of(cls, each: Butterflies) -> "_Pass":
        return cls(rows=each.rows.astype(float), signs=each.signs, turns=each.turns.reshape(len(each.rows), -1))

    def to_butterflies(self) -> Butterflies:
        return Butterflies(self.rows.astype(np.int64), self.signs, self.turns.reshape(-1, *TURNS_OF_A_GROUP))


class _Rotation(Record):
    """Since version 3."""

    passes: list[_Pass]
    dense: PackedArray | None

    @classmethod
    def of(cls, rotation: Rotation) -> "_Rotation":
        return cls(passes=list(map(_Pass.of, rotation.passes)), dense=rotation.dense)

    def to_rotation(self, size: int) -> Rotation:
        return Rotation(size, tuple(each.to_butterflies() for each in self.passes), self.dense)


class _Key(Record):
    """Here and below, the fields with defaults are those that version 1 lacks."""

    mask: PackedArray
    offsets: PackedArray
    scales: PackedArray
    kept: PackedArray
    shift: PackedArray
    intercept: bool
    aliases: PackedArray | None = None
    steps: _Steps | None = None
    rotation: _Rotation | None = None


class _Totals(Record):
    rows: int
    weight: float
    mean: float
    centred_squares: float
    column_sums: PackedArray
    log_weights: float = math.nan


class _Subject(Record):
    target: str
    intercept: bool
    recipe: dict[str, Any]
    rows_used: int
    rows_dropped: int
    missing_by_column: dict[str, int]
    family: str
    ridge: float
    weights: str | None = None


class _Body(Record):
    dataset: str
    layout: list[int] = Field(min_length=4, max_length=4)  # rows, columns, targets, blocks
    key: _Key
    probe: ProbeRecord
    totals: _Totals
    subject: Json[_Subject]


@dataclass(frozen=True)
class KeyFile:
    dataset: str
    layout: Layout
    key: Key
    probe: Probe
    totals: Totals
    description: ModelDescription

    def save(self, path: Path) -> None:
        model, steps = self.description, self.key.steps and _Steps(**vars(self.key.steps))
        rotation = self.key.rotation and _Rotation.of(self.key.rotation)
        subject = _pick(_Subject, vars(model) | {"recipe": model.recipe.to_json(), "ridge": model.penalty.in_rows})
        content = {
            "dataset": self.dataset,
            "layout": astuple(self.layout),
            "key": _pick(_Key, vars(self.key) | vars(self.key.columns) | {"steps": steps, "rotation": rotation}),
            "probe": ProbeRecord.of(self.probe).model_dump(),
            "totals": _pick(_Totals, vars(self.totals)),
            "subject": json.dumps(subject),
        }
        envelope = _Envelope(body=(body := wire.pack(content)), checksum=wire.Checksum(body).hexdigest())
        write_whole(path, wire.pack(envelope.model_dump()), secret=True)

    @classmethod
    def load(cls, path: Path) -> "KeyFile":
        raw = read_whole(path, "a key")
        try:
            content = wire.unpack(raw)
        except InputError:
            content = {}
        envelope = validate(content, path, _Envelope)
        if wire.Checksum(envelope.body).hexdigest() != envelope.checksum:
            raise InputError(f"the key file {path} is damaged (its checksum is wrong)")
        try:
            body = _Body.model_validate(wire.unpack(envelope.body))
        except ValidationError as error:
            raise InputError(f"the key file {path} is damaged ({describe(error)})") from None
        key, subject = body.key, dict(body.subject)
        subject["recipe"] = Recipe.from_json(body.subject.recipe)
        subject["penalty"] = Penalty(subject.pop("ridge"))
        if envelope.version == 1 and body.totals.weight != body.totals.rows:
            subject["weights"] = ""
        steps = MaskSteps(**dict(key.steps)) if key.steps else None
        rotation = key.rotation.to_rotation(len(key.kept)) if key.rotation else None
        columns = StandardColumns(len(key.shift) - len(key.scales), key.intercept, key.shift, key.kept.astype(np.int64))
        return cls(
            body.dataset,
            Layout(*body.layout),
            Key(columns, key.mask, key.offsets, key.scales, key.aliases, steps, rotation),
            body.probe.to_probe(),
            Totals(scale=float(key.scales[0]), **dict(body.totals)),
            ModelDescription(**subject),
        )


def _pick(record: type[Record], attributes: dict[str, Any]) -> dict[str, Any]:
    """The attributes that the format stores. If one has been renamed, this fails instead of changing the format."""
    return record(**{name: attributes[name] for name in record.model_fields}).model_dump()
