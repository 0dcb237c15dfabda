"""A network's sites without a master: their admissions and ledgers, joined as `Circle` joins seats."""

import warnings
from contextlib import ExitStack, closing
from dataclasses import dataclass, field

from orthofit.client.inputs.reading import model_spec, read_options
from orthofit.client.inputs.tables.kept import KeptTable
from orthofit.client.networks.admission import HELD, Admission, Holdings
from orthofit.client.networks.envelopes import Question
from orthofit.client.networks.keys import Keyring, new_identity, public_keys
from orthofit.client.stored.ledger import Ledger, Taken, event
from orthofit.client.stored.membership import NetworkInvitation
from orthofit.client.studies.analyses.regression import Regression
from orthofit.client.studies.creating import study_model
from orthofit.common import wire

from .studies import Circle


def model(formula, where=None, categorical=(), owner_effects=False, **options):
    return Regression(study_model(model_spec(formula=formula, where=where, **options), categorical, owner_effects))


def trial_sites(trial):
    names = ["UK", "ITAL", "SWIT", "POLA", "NETH"]
    by_site = dict(list(trial.groupby(trial.COUNTRY.where(trial.COUNTRY.isin(names), "rest"))))
    return {name: by_site[name] for name in (*names, "rest")}


@dataclass
class Reply:
    """`holds` has each holding site's reasons by key, and `notes` the first site's notes for its log."""

    state: str
    circle: Circle
    holds: dict
    notes: list
    result: object = None
    refusal: str = ""
    warnings: list = field(default_factory=list)

    @property
    def reasons(self):
        return " ".join(text for own in list(self.holds.values())[:1] for text in own.values())


class Sites(ExitStack):
    """`tables` are by site. They are frames, or are kept already."""

    def __init__(self, folder, tables, policy="", **reading):
        super().__init__()
        self._folder, self._reading, self.asked = folder, read_options(reading), 0
        roster = {"master": "http://127.0.0.1:1", "network": "n", "sites": list(tables), "analysts": ["ana"]}
        identities = [new_identity(NetworkInvitation(**roster, name=name, token="0" * 64)) for name in (*tables, "ana")]
        keys, self.sites = list(map(public_keys, identities)), {}
        for identity, (name, table) in zip(identities, tables.items(), strict=False):
            ledger = self.enter_context(Ledger(folder / f"{name}.db"))
            ledger.run("PRAGMA synchronous = OFF")
            ledger.note(event(None, "joined", name))
            self.set_policy(policy, name)
            self._serve(Keyring(identity, keys), ledger, table)

    def _serve(self, keyring, ledger, table):
        kept = table if isinstance(table, KeptTable) else KeptTable(table, self._reading)
        ledger.agree_to_table(kept.fingerprint, b"", event(None, "agreed", "a table"))
        name = keyring.identity.name
        self.sites[name] = Holdings(keyring, ledger, kept, self._reading, self._folder / f"{name}.toml")

    def change_table(self, name, table):
        self._serve(self.sites[name].keyring, self.sites[name].ledger, table)

    def set_policy(self, text, *names):
        for name in names or self.sites:
            (self._folder / f"{name}.toml").write_text(text)

    def ask(self, analysis, approved=()):
        self.asked += 1
        question = Question(id=f"{self.asked:032x}", label="", kind=analysis.kind, request=analysis.request())
        content, notes = wire.pack(question.model_dump()), {name: [] for name in self.sites}
        taken = Taken(self.asked, question.id, len(self.sites) + 1, b"", content, 0.0, approved=list(approved))
        admissions = {}
        for name, site in self.sites.items():
            site.ledger.take(taken, event(self.asked, "asked", ""))
            admissions[name] = Admission(site, taken, analysis, lambda *note, name=name: notes[name].append(note))
        with ExitStack() as stack:
            programs = [stack.enter_context(closing(each.program())) for each in admissions.values()]
            circle = Circle(programs, list(self.sites)).run()
        holds = {name: each.holds for name, each in admissions.items() if each.holds}
        reply = Reply("answered", circle, holds, next(iter(notes.values())))
        if refusals := [seat.refusal[1] for seat in circle.seats if seat.refusal]:
            reply.refusal = next((each for each in refusals if each != HELD), "")
            reply.state = "refused" if reply.refusal else "held"
            return reply
        (released,) = {wire.pack(seat.result) for seat in circle.seats}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            reply.result = analysis.read(wire.unpack(released), self.asked, 0.0)
        reply.warnings = [str(each.message) for each in caught]
        return reply

    def fit(self, formula, where=None, **options):
        return self.ask(model(formula, where, **options))

    def answer(self, analysis):
        reply = self.ask(analysis)
        assert reply.state == "answered", (reply.refusal, reply.holds)
        return reply.result


def secure_sums(circle):
    return sum("a padded share" in words for (_, seat), words in circle.words.items() if seat == 1)
