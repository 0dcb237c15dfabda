"""A steward's decisions on held questions, and telling the master how a question stands at this site.

`site approve` and `site refuse` run beside `site serve`, and share its ledger. A decision is stored first. If the
master cannot be told at once, the running site tells it later.
"""

from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from orthofit.client.remote.network import MemberClient
from orthofit.client.stored.home import Home
from orthofit.client.stored.ledger import Ledger, Taken, event
from orthofit.common import limits
from orthofit.common.errors import InputError, NotFoundError

from .envelopes import Verdict, seal_answer
from .keys import Keyring
from .members import open_client, trusted_keyring

ENDED_ELSEWHERE = "it was cancelled, or another site refused it"

_BRIEF_SECONDS = 3.0  # a steward's command does not wait for a master that is away
_PAST_DECIDING = {
    "running": "is being worked on, and is not held",
    "paused": "needs nothing from you: it waits for the other sites",
    "answered": "has been answered",
    "refused": "has been refused",
    "ended": f"has ended: {ENDED_ELSEWHERE}",
}


@dataclass
class Desk:
    keyring: Keyring
    ledger: Ledger
    client: MemberClient

    def report(self, taken: Taken) -> None:
        """Post the question's pause or answer."""
        with suppress(NotFoundError):  # it has been cancelled
            if taken.state in ("held", "paused"):
                self.client.pause(taken.number, taken.attempt, holds=taken.state == "held")
            elif taken.answer is not None:
                self.client.answer(taken.number, taken.answer, refusal=taken.state != "answered")
        self.ledger.mark_delivered(taken)

    def catch_up(self) -> None:
        """Post the decisions that the master has not heard of, and close the paused questions that it has dropped."""
        for taken in self.ledger.in_state("held", "paused", "refused", undelivered=True):
            self.report(taken)
        if waiting := self.ledger.in_state("held", "paused"):
            kept = {each.number for each in self.client.network().questions}
            for taken in (each for each in waiting if each.number not in kept):
                self.ledger.change(
                    taken, replace(taken, state="ended"), [event(taken.number, "ended", ENDED_ELSEWHERE)]
                )

    def release_forgotten(self) -> None:
        """Let go of the holds that a restored or new ledger lacks. Their questions then come again, and are tested."""
        for each in self.client.network().questions:
            if each.state == "held" and self.keyring.identity.number in each.waiting_for:
                known = self.ledger.question(each.number)
                if known is None or known.attempt < each.attempt:
                    with suppress(NotFoundError):  # it has been cancelled
                        self.client.pause(each.number, each.attempt, holds=False)

    def _find(self, number: int) -> Taken:
        if not (taken := 1 <= number <= limits.MAX_QUESTION_NUMBER and self.ledger.question(number)):
            raise InputError(f"this site has had no question {number}. `orthofit site pending` lists those that wait.")
        return taken

    def approve(self, number: int) -> Taken | str:
        """Returns the question as it now stands, or why it needs no approval."""
        taken = self._find(number)
        if taken.state in ("refused", "ended"):
            raise InputError(f"question {number} {_PAST_DECIDING[taken.state]}")
        if taken.state != "held":
            return f"question {number} {_PAST_DECIDING[taken.state]}"
        events = [event(number, "approved", "by the steward, who was shown why it was held")]
        if "ledger" in taken.reasons and (fault := self.ledger.find_fault()):
            events.append(event(None, "accepted", fault))
        new = replace(taken, state="paused", reasons={}, approved=[*taken.approved, *taken.reasons])
        return new if self.ledger.change(taken, new, events) else self.approve(number)

    def refuse(self, number: int) -> Taken:
        """A steward can also refuse a question that only others hold, or take an approval back before its turn."""
        taken, name = self._find(number), self.keyring.identity.name
        if taken.state not in ("held", "paused"):
            raise InputError(f"question {number} {_PAST_DECIDING[taken.state]}")
        verdict = Verdict(question=taken.digest, refused_by=name, reason="its steward has decided against it.")
        new = replace(taken, state="refused", answer=seal_answer(self.keyring, number, taken.analyst, verdict))
        return (
            new if self.ledger.change(taken, new, [event(number, "refused", "by the steward")]) else self.refuse(number)
        )


@contextmanager
def open_desk(folder: Path, ca: str | None) -> Iterator[Desk]:
    home = Home(folder)
    keyring = trusted_keyring(home, "site")
    with home.ledger() as ledger, closing(open_client(home.identity, ca)) as client:
        client.give_up_in(_BRIEF_SECONDS)
        yield Desk(keyring, ledger, client)
