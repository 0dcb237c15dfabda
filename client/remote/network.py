"""The master's routes for one member of a network. Only that member's token is sent."""

from contextlib import suppress

from orthofit.common import network
from orthofit.common.errors import NotFoundError
from orthofit.common.mailbox import MESSAGE_MEDIA_TYPE, unpack_messages
from orthofit.common.networks import Delivery, Joining, NetworkStatus, QuestionStatus, unpack_delivery

from .connection import FIRST_CONTACT_SECONDS, LargeBody
from .mailbox import Mailbox


class MemberClient(Mailbox):
    """For a site, it is also the mailbox of the study that it has last been told to `turn_to`."""

    def __init__(self, master: str, network: str, member: int, token: str, ca: str | None = None) -> None:
        super().__init__(master, "", member, token, ca)
        self._network = self._small_request = f"/networks/{network}"

    def turn_to(self, study: str) -> None:
        self._study = f"/studies/{study}"

    def _put(self, path: str, content: bytes, name: str, **params: object) -> None:
        body = LargeBody(lambda: content, f"{name} of {len(content):,} bytes", f"Raise {network.RAISE_BODY_LIMIT}.")
        self.request(
            "PUT", self._network + path, body=body, params=params, headers={"content-type": MESSAGE_MEDIA_TYPE}
        )

    # Members

    def join(self, joining: Joining) -> None:
        self.request("PUT", f"{self._network}/members/{self._seat}", json=joining.model_dump())

    def network(self, wait: float = 0) -> NetworkStatus:
        """The master waits up to `wait` seconds for all members to have joined."""
        return self.request("GET", self._network, NetworkStatus.model_validate_json, params={"wait": wait})

    def network_at_once(self) -> NetworkStatus:
        """From a single attempt that waits only briefly."""
        parse = NetworkStatus.model_validate_json
        return self.request("GET", self._network, parse, patience=0, timeout=FIRST_CONTACT_SECONDS)

    def delete_network(self) -> None:
        with suppress(NotFoundError):  # an earlier try got through, and its reply did not
            self.request("DELETE", self._network)

    # Sites

    def post_sites_key(self, sealed: bytes) -> None:
        self._put("/key", sealed, "the sites' key")

    def sites_key(self, wait: float) -> bytes:
        """Empty until the first site has posted it."""
        return self.request("GET", f"{self._network}/key", bytes, params={"wait": wait})

    def next_question(self, wait: float) -> Delivery | None:
        return self.request("GET", f"{self._network}/questions/next", unpack_delivery, params={"wait": wait})

    def answer(self, number: int, sealed: bytes, refusal: bool) -> None:
        self._put(f"/questions/{number}/answers/{self._seat}", sealed, "an answer", refusal=refusal)

    def pause(self, number: int, attempt: int, holds: bool) -> None:
        path = f"{self._network}/questions/{number}/pauses/{self._seat}"
        self.request("PUT", path, params={"attempt": attempt, "holds": holds})

    # Analysts

    def ask(self, number: int, sealed: bytes) -> None:
        self._put(f"/questions/{number}", sealed, "a question")

    def question(self, number: int) -> QuestionStatus:
        return self.request("GET", f"{self._network}/questions/{number}", QuestionStatus.model_validate_json)

    def answers(self, number: int, wait: float) -> dict[int, bytes]:
        """By site: all answers, or some refusals, or none if there are neither within `wait` seconds."""
        path = f"{self._network}/questions/{number}/answers"
        return self.request("GET", path, unpack_messages, params={"wait": wait})

    def confirm_receipt(self, number: int) -> None:
        self.request("POST", f"{self._network}/questions/{number}/received", patience=0)

    def cancel(self, number: int) -> None:
        self.request("DELETE", f"{self._network}/questions/{number}")
