"""Studies without a master: the seats' state machines, joined by a dictionary."""

import json
import os
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pandas as pd

from orthofit.client.inputs.reading import read_options
from orthofit.client.inputs.tables import ModelSpec
from orthofit.client.stored.invitation import VERSION
from orthofit.client.studies.analyses.interface import Seating
from orthofit.client.studies.analyses.regression import Regression
from orthofit.client.studies.creating import study_model
from orthofit.client.studies.protocol.keys import Seal, new_private_key
from orthofit.client.studies.protocol.seat import Seat
from orthofit.client.studies.rows import moments, triangle

from .processes import orthofit

HOSPITALS = ("cleveland", "hungarian", "switzerland", "va")
HEART_COLUMNS = "age,sex,cp,trestbps,chol,fbs,restecg,thalach,exang,oldpeak,slope,ca,thal,num"
DISEASE = "I(num > 0) ~ age + sex + C(cp) + thalach + exang + oldpeak"
HEART_RATE = "thalach ~ age + sex + C(cp) + chol + exang + oldpeak"


class Circle:
    """Seats that run `programs`. `posted` is what a master would hold, by step and seat."""

    def __init__(self, programs, owners=None):
        self.owners = owners or [f"site{number}" for number in range(1, len(programs) + 1)]
        self.seal, self.keys = Seal(os.urandom(32), b"terms"), [new_private_key() for _ in programs]
        self.posted, self.words = {}, {}
        self.seats = [self.seat(number, program) for number, program in enumerate(programs, 1)]

    def seat(self, number, program):
        return Seat(self.owners, number, self.seal, self.keys[number - 1], program)

    def move(self, seat):
        """Let a seat make its next move, if it has one."""
        if seat.ended:
            return False
        if seat.ready:
            message = seat.compose()
            self.posted[seat.step, seat.number], self.words[seat.step, seat.number] = message, message.words
            seat.receive(seat.number, message.sealed)
        elif seat.awaited:
            here = {sender: self.posted.get((seat.step, sender)) for sender in range(1, len(self.owners) + 1)}
            news = [s for s, message in here.items() if message and (s in seat.awaited or message.ending == "refusal")]
            for sender in news:
                seat.receive(sender, here[sender].sealed)
            return bool(news)
        else:
            seat.close_step()
        return True

    def run(self):
        while any([self.move(seat) for seat in self.seats]):  # noqa: C419
            pass
        assert all(seat.ended for seat in self.seats)
        return self

    @property
    def errors(self):
        return [str(seat.error) for seat in self.seats if seat.error]

    def sent(self, words):
        """Whether any message's description has these words."""
        return any(words in said for said in self.words.values())


def study(
    tables,
    target=None,
    min_cell=3,
    categorical=(),
    owner_effects=False,
    reading=None,
    version=VERSION,
    first_seat=None,
    **model,
):
    """Run a study by rows to its end. `tables` is a list, or a dictionary by owner. `notes` are each site's own.

    `first_seat` takes the first seat's program, and gives the one to run in its place.
    """
    tables = tables if isinstance(tables, dict) else {f"site{n}": table for n, table in enumerate(tables, 1)}
    terms = study_model(ModelSpec(target, **model), categorical, owner_effects)
    min_cells = min_cell if isinstance(min_cell, list) else [min_cell] * len(tables)
    notes, programs = {owner: [] for owner in tables}, []
    with ExitStack() as stack:
        for number, (owner, table) in enumerate(tables.items(), 1):
            seating = Seating(list(tables), number, min_cells[number - 1])
            options = read_options((reading or {}).get(owner, {}))
            share = stack.enter_context(Regression(terms, version).prepare(table, options, seating))
            notes[owner] += share.notes
            programs.append(share.program(notes[owner].append))
        programs[0] = first_seat(programs[0]) if first_seat else programs[0]
        circle = Circle(programs, list(tables)).run()
    circle.notes = notes
    return circle


def pooled_fit(tables, target=None, **options):
    """The fit of a study, after checking that every seat has the same. Its `warnings` are set on the function."""
    circle = study(tables, target, **options)
    assert not circle.errors, circle.errors
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        first, *others = (seat.result.to_fit({}) for seat in circle.seats)
    pooled_fit.warnings = " ".join(dict.fromkeys(str(each.message) for each in caught))
    for other in others:
        assert (other.summary(), other.coefficients, other.std_errors) == (
            first.summary(),
            first.coefficients,
            first.std_errors,
        )
    return first


def jostle(monkeypatch, rng):
    """Make each seat's factor, whitened rows and Gram matrix differ from the right ones in the last bit."""

    def jostled(function):
        def call(*arguments, **options):
            value = function(*arguments, **options)
            return value + value * np.finfo(value.dtype).eps * rng.integers(-1, 2, value.shape)

        return call

    monkeypatch.setattr(moments.OwnRows, "centred_factor", jostled(moments.OwnRows.centred_factor))
    monkeypatch.setattr(triangle, "_own_gram", jostled(triangle._own_gram))
    monkeypatch.setattr(np.linalg, "cholesky", jostled(np.linalg.cholesky))
    monkeypatch.setattr(np.linalg, "eigvalsh", jostled(np.linalg.eigvalsh))
    eigh = np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: eigh(jostled(np.array)(matrix)))
    monkeypatch.setattr(np.linalg, "inv", jostled(np.linalg.inv))


def split(frame, parts=3):
    return [frame.iloc[rows] for rows in np.array_split(np.arange(len(frame)), parts)]


def people(rows=600, seed=0):
    """A made-up table with a target for each family."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": rng.normal(50, 10, rows),
            "dose": rng.gamma(3, 1, rows),
            "smoker": rng.integers(0, 2, rows),
            "ward": rng.choice(["east", "north", "west"], rows),
            "w": rng.uniform(0.5, 3, rows),
        }
    )
    eta = 0.04 * (frame.age - 50) + 0.2 * frame.dose - 0.5 * frame.smoker + 0.4 * (frame.ward == "west") - 0.5
    noise = rng.standard_normal(rows) * frame.dose / 3
    return frame.assign(y=eta + noise, ill=rng.binomial(1, 1 / (1 + np.exp(-eta))), visits=rng.poisson(np.exp(eta)))


def hospital_files(shared_data, folder):
    """The four files as they are, but for a header."""
    paths = {}
    for name in HOSPITALS:
        lines = (shared_data / "hospitals" / f"processed.{name}.data").read_text().splitlines()
        paths[name] = folder / f"{name}.csv"
        paths[name].write_text("\n".join([HEART_COLUMNS, *lines[name == "hungarian" :]]) + "\n")
    return paths


def pooled_hospitals(paths):
    frames = [pd.read_csv(path, na_values="?").assign(owner=name) for name, path in paths.items()]
    return pd.concat(frames, ignore_index=True).astype({"cp": int}).assign(disease=lambda f: (f.num > 0).astype(int))


def assert_matches(coefficients, std_errors, expected, rtol):
    """Against a statsmodels result, name by name."""
    assert set(coefficients) == set(expected.params.index)
    np.testing.assert_allclose([coefficients[name] for name in expected.params.index], expected.params, rtol=rtol)
    np.testing.assert_allclose([std_errors[name] for name in expected.params.index], expected.bse, rtol=rtol)


def write_sites(folder, sites):
    """A CSV file for each owner's frame."""
    for owner, frame in sites.items():
        frame.to_csv(folder / f"{owner}.csv", index=False)
    return {owner: folder / f"{owner}.csv" for owner in sites}


def join(invitation, table, *flags):
    return orthofit("study", "join", invitation, table, "--yes", "--json", *flags)


def join_all(invitations, tables, *flags):
    with ThreadPoolExecutor(len(tables)) as pool:
        return list(pool.map(lambda owner: join(invitations[owner], tables[owner], *flags), tables))


def common_result(runs):
    """What every seat printed, but for its own times."""
    assert [run.returncode for run in runs] == [0] * len(runs), [run.stderr for run in runs]
    first, *others = ({**json.loads(run.stdout), "seconds": None} for run in runs)
    assert others == [first] * len(others)
    return first


def assert_result(result, expected, rtol):
    assert_matches(result["coefficients"], result["std_errors"], expected, rtol)
