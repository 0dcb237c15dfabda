"""One owner's state machine. No I/O and no clock: sealed messages go in, and sealed messages come out.

A study is a series of steps, numbered from 1, and in each step every seat posts one message. A driver repeats:

    1. If the seat is `ready`, it has `compose` make this seat's message, stores it, and posts it.
    2. It passes the step's messages to `receive`, this seat's own among them, until none is `awaited`.
    3. It calls `close_step`, and stores the record that comes back.

After a restart, stored records go to `replay` and a stored message to `receive`. Nothing is composed twice, since a
pad that hid two different values would give away their difference.

The first step also carries each seat's public key. Any message may be a refusal instead, which ends the study.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from pydantic import ValidationError

from orthofit.common import limits, wire
from orthofit.common.errors import InputError, OrthofitError
from orthofit.common.records import Record
from orthofit.common.states import Ending
from orthofit.common.text import printable

from . import integers
from .keys import Pads, Seal
from .requests import Content, Decide, Finish, Program, Refusal, Request, Share, Sum, Summed

Result = TypeVar("Result")

FIRST = 1  # the seat that makes the decisions
_NO_CAUSE = "its table cannot be used with this model. Its own user has been told why."


class BadMessageError(OrthofitError):
    """A message is not what its seat sent, or not what this version of the protocol expects."""


class Body(Record):
    """A message's content. A field that the step has no use for stays empty."""

    refusal: str | None = None
    public_key: bytes = b""
    decisions: list[dict[str, Any]] = []  # noqa: RUF012  (pydantic copies defaults)
    shown: dict[str, Any] = {}  # noqa: RUF012
    padded: bytes = b""


class ClosedStep(Record):
    """All that the program learns from a step. Journals store it."""

    public_keys: list[bytes]
    decisions: list[dict[str, Any]]
    shown: list[dict[str, Any]]
    total: bytes
    own: bytes


@dataclass(frozen=True)
class Message:
    """A sealed message. `words` say what it holds, and `ending` tells the master that it is this seat's last."""

    sealed: bytes
    words: str
    ending: Ending | None = None


class Seat(Generic[Result]):
    """Runs `program` as seat `number` of `owners`. Once it has `ended`, there is a `result` or else an `error`.

    `refusal` is then the owner who ended it, with the reason that all seats were given. For an error of this seat's own
    that is no `Refusal`, `explain` gives that reason.
    """

    def __init__(
        self,
        owners: Sequence[str],
        number: int,
        seal: Seal,
        private_key: bytes,
        program: Program[Result],
        explain: Callable[[InputError], str] = lambda error: _NO_CAUSE,
    ) -> None:
        self.refusal: tuple[str, str] | None = None
        self._explain = explain
        self.owners, self.number, self.step = owners, number, 1
        self.result: Result | None = None
        self.error: InputError | None = None
        self._seal, self._pads, self._program = seal, Pads(private_key, number, seal.terms), program
        self._request: Request | InputError
        self._sums = 0
        self._open_step()
        self._resume(None)

    def _open_step(self) -> None:
        self._bodies: dict[int, Body] = {}  # without their padded summands, which are added up as they come
        self._padded_total, self._own_padded = 0, b""
        self._sizes: set[int] = set()
        self._pad: int | None = None

    def _resume(self, value: object) -> None:
        try:
            self._request = self._program.send(value)
        except StopIteration as stop:
            self.result = stop.value
        except InputError as error:
            self._request = error

    @property
    def ended(self) -> bool:
        return self.result is not None or self.error is not None

    @property
    def ready(self) -> bool:
        """Whether this seat's message is due, and can be composed without the first seat's."""
        waits = isinstance(self._request, Decide) and self.number != FIRST
        return not (self.ended or waits or self.number in self._bodies)

    @property
    def awaited(self) -> list[int]:
        """The other seats whose messages this one needs next."""
        if isinstance(self._request, Decide):
            wanted = [FIRST]
        else:
            wanted = [] if isinstance(self._request, Finish) else list(range(1, len(self.owners) + 1))
        return [seat for seat in wanted if seat != self.number and seat not in self._bodies]

    def compose(self) -> Message:
        """This seat's message for the open step. This is where its rows are read."""
        assert self.ready
        try:
            return self._compose()
        except InputError as error:
            self._request = error
        reason = self._request.reason if isinstance(self._request, Refusal) else self._explain(self._request)
        return self._message(Body(refusal=reason), f"a refusal: {reason}", "refusal")

    def _compose(self) -> Message:
        decisions, words = [], []
        while isinstance(request := self._request, Decide):
            decisions.append(wire.unpack(wire.pack(request.compute().model_dump())))
            words.append(request.words)
            self._take_decisions(decisions[-1:])  # as the others will read it
        if isinstance(request, InputError):
            raise request
        body = Body(
            public_key=self._pads.public_key if self.step == 1 else b"",
            decisions=decisions,
            shown=request.compute().model_dump() if isinstance(request, Share) else {},
            padded=self._padded(integers.pack(request.compute(), request.width)) if isinstance(request, Sum) else b"",
        )
        words.append(f"a padded share of {request.words}" if isinstance(request, Sum) else request.words)
        message = self._message(body, "; ".join(words), "result" if isinstance(request, Finish) else None)
        if len(message.sealed) > limits.MAX_MESSAGE_BYTES:
            raise Refusal(
                f"a message would be over the limit of {limits.MAX_MESSAGE_BYTES:,} bytes. Use fewer columns."
            )
        return message

    def _message(self, body: Body, words: str, ending: Ending | None) -> Message:
        return Message(self._seal.close(self.step, self.number, wire.pack(body.model_dump())), words, ending)

    def _padded(self, packed: bytes, sign: int = 1) -> bytes:
        """Add this step's pad, or with a `sign` of -1 take it off."""
        if self._pad is None:
            self._pad = self._pads.net(self.step, len(packed))
        return _wrapped(int.from_bytes(packed, "little") + sign * self._pad, len(packed))

    def receive(self, sender: int, sealed: bytes) -> None:
        """Take a seat's message for the open step. One that is refused, or repeated, changes nothing."""
        body = self._read(sender, sealed)
        if self.ended or sender in self._bodies:
            return
        if body.refusal is not None:
            own = sender == self.number and isinstance(self._request, InputError)
            cause = self._request if own else printable(body.refusal)
            self.error = InputError(f"{self.owners[sender - 1]} ended the study: {cause}")
            self.refusal = self.owners[sender - 1], body.refusal
            return
        self._bodies[sender] = body.model_copy(update={"padded": b""})
        self._padded_total += int.from_bytes(body.padded, "little")
        self._sizes.add(len(body.padded))
        if sender == self.number:
            self._own_padded = body.padded
        if sender == FIRST and isinstance(self._request, Decide):
            self._take_decisions(body.decisions, check=sender != self.number)
            if isinstance(self._request, Decide):
                raise self._out_of_step()

    def _read(self, sender: int, sealed: bytes) -> Body:
        if not 1 <= sender <= len(self.owners):
            raise BadMessageError(f"the master sent a message from seat {sender}, which this study does not have")
        content = self._seal.open(self.step, sender, sealed)
        if content is None:
            raise BadMessageError(
                f"the message from {self.owners[sender - 1]} in step {self.step} is refused. It was altered, replayed "
                "or swapped on its way, or the two invitations differ. Nothing more has been sent."
            )
        return self._parse(Body, wire.unpack(content))

    def _parse(self, kind: type[Content], content: object) -> Content:
        try:
            return kind.model_validate(content)
        except ValidationError:
            raise self._out_of_step() from None

    def _out_of_step(self) -> BadMessageError:
        return BadMessageError(
            f"the seats' messages in step {self.step} do not fit together. Do all owners run the same version?"
        )

    def _take_decisions(self, decisions: list[dict[str, Any]], check: bool = False) -> None:
        for content in decisions:
            if isinstance(request := self._request, Decide):
                decision = self._parse(request.kind, content)
                if check and not _is_accepted(request, decision):
                    self._request = Refusal(
                        f"{self.owners[FIRST - 1]} posted {request.words}, and that does not follow from the pooled "
                        "sums. Nothing that depends on it has been sent. Have every owner install the same orthofit, "
                        "or put another owner first, in a new study."
                    )
                    return
                self._resume(decision)

    def close_step(self) -> bytes:
        """Move on to the next step, once no message is awaited. Returns the record that `replay` takes."""
        assert self.number in self._bodies
        assert not self.awaited
        if len(self._sizes) > 1:
            raise self._out_of_step()
        bodies, size = [self._bodies[seat] for seat in sorted(self._bodies)], len(self._own_padded)
        closed = ClosedStep(
            public_keys=[body.public_key for body in bodies if self.step == 1],
            decisions=bodies[0].decisions,
            shown=[body.shown for body in bodies],
            total=_wrapped(self._padded_total, size),
            own=self._padded(self._own_padded, -1) if size else b"",
        )
        self._advance(closed)
        return wire.pack(closed.model_dump())

    def replay(self, record: bytes) -> None:
        """Go through a step that was closed before a restart."""
        closed = self._parse(ClosedStep, wire.unpack(record))
        self._take_decisions(closed.decisions)
        self._advance(closed)

    def _advance(self, closed: ClosedStep) -> None:
        request = self._request
        reply: object = self._sums
        if isinstance(request, Share):
            reply = [self._parse(request.kind, shown) for shown in closed.shown]
        elif isinstance(request, Sum):
            self._sums += 1
            total = integers.unpack(closed.total, request.width, len(self.owners))
            reply = Summed(total, integers.unpack(closed.own, request.width))
        elif not isinstance(request, Finish):
            raise self._out_of_step()
        if closed.public_keys:
            try:
                self._pads.meet(closed.public_keys)
            except ValueError:
                raise self._out_of_step() from None
        self.step += 1
        self._open_step()
        self._resume(reply)


def _is_accepted(request: Decide, decision: Record) -> bool:
    """A decision may hold anything. One on which the check fails, as on an array of another shape, is not accepted."""
    try:
        with np.errstate(all="ignore"):
            return request.accepts is None or bool(request.accepts(decision))
    except (ValueError, IndexError, TypeError, ArithmeticError):
        return False


def _wrapped(value: int, size: int) -> bytes:
    return (value & ((1 << 8 * size) - 1)).to_bytes(size, "little")
