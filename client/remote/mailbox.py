"""The master's routes for one seat of a study. Only that seat's token is sent, never one from the environment."""

import contextlib
from collections.abc import Sequence

from orthofit.common import network
from orthofit.common.errors import NotFoundError
from orthofit.common.mailbox import MESSAGE_MEDIA_TYPE, StudyStatus, unpack_messages
from orthofit.common.states import Ending

from .connection import FIRST_CONTACT_SECONDS, Connection, LargeBody


class Mailbox(Connection):
    def __init__(self, master: str, study: str, seat: int, token: str, ca: str | None = None) -> None:
        super().__init__(master, token, ca)
        self._study, self._seat = f"/studies/{study}", seat
        self._small_request = self._study

    def status(self) -> StudyStatus:
        return self.request("GET", self._study, StudyStatus.model_validate_json)

    def status_at_once(self) -> StudyStatus:
        """The status, from a single attempt that waits only briefly."""
        parse = StudyStatus.model_validate_json
        return self.request("GET", self._study, parse, patience=0, timeout=FIRST_CONTACT_SECONDS)

    def post(self, step: int, sealed: bytes, ending: Ending | None) -> None:
        """Store this seat's message. Posting the same bytes again is harmless, and other bytes are a conflict."""
        body = LargeBody(lambda: sealed, f"a message of {len(sealed):,} bytes", f"Raise {network.RAISE_BODY_LIMIT}.")
        path, params = f"{self._study}/steps/{step}/seats/{self._seat}", {"ending": ending} if ending else {}
        self.request("PUT", path, body=body, params=params, headers={"content-type": MESSAGE_MEDIA_TYPE})

    def fetch(self, step: int, seats: Sequence[int], wait: float) -> dict[int, bytes]:
        """Some or all of these seats' messages, and any refusal. The master waits up to `wait` seconds for all."""
        params = {"seats": ",".join(map(str, seats)), "wait": wait}
        return self.request("GET", f"{self._study}/steps/{step}", unpack_messages, params=params)

    def delete(self) -> None:
        with contextlib.suppress(NotFoundError):  # an earlier try got through, and its reply did not
            self.request("DELETE", self._study)
