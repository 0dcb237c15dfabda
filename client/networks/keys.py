"""A member's keys, and what it does with them. Every primitive comes from the `cryptography` package.

Everything that is signed or sealed here is bound to the digest of the roster and its keys. So nothing from another
network, or from a member whose key was swapped, is accepted.
"""

import base64
import hashlib
import json
import re
import secrets
import struct
from collections.abc import Sequence

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from orthofit.client.stored.membership import Identity, NetworkInvitation
from orthofit.client.studies.protocol.keys import Seal
from orthofit.common.errors import OrthofitError

SIGNATURE_BYTES = 64
_FINGERPRINT_LETTERS = 40  # 200 bits, because whoever swaps keys can search for two rosters with one fingerprint


def new_identity(invitation: NetworkInvitation) -> Identity:
    keys = {"signing_key": Ed25519PrivateKey.generate(), "agreement_key": X25519PrivateKey.generate()}
    own = {name: key.private_bytes_raw().hex() for name, key in keys.items()}  # type: ignore[attr-defined]
    return Identity.model_validate(invitation.place() | own | {"token": secrets.token_hex(32)})


def _private_keys(identity: Identity) -> tuple[Ed25519PrivateKey, X25519PrivateKey]:
    signing, agreement = bytes.fromhex(identity.signing_key), bytes.fromhex(identity.agreement_key)
    return Ed25519PrivateKey.from_private_bytes(signing), X25519PrivateKey.from_private_bytes(agreement)


def public_keys(identity: Identity) -> str:
    signing, agreement = _private_keys(identity)
    return (signing.public_key().public_bytes_raw() + agreement.public_key().public_bytes_raw()).hex()


def same_fingerprint(first: str, second: str) -> bool:
    """However they are spaced or typed."""
    return re.sub(r"[\s-]", "", first).upper() == re.sub(r"[\s-]", "", second).upper()


class Keyring:
    """One member's view of the whole roster. `keys` has each member's public ones, in order."""

    def __init__(self, identity: Identity, keys: Sequence[str]) -> None:
        self.identity, (self._signing, agreement) = identity, _private_keys(identity)
        roster = ["orthofit network 1", identity.network, identity.sites, identity.analysts, list(keys)]
        self.digest = hashlib.sha256(json.dumps(roster).encode()).digest()
        halves = [(bytes.fromhex(each[:64]), bytes.fromhex(each[64:])) for each in keys]
        try:
            if keys[identity.number - 1] != public_keys(identity):
                raise ValueError("it has other keys in your place than those that you gave it")
            if len({half for pair in halves for half in pair}) < 2 * len(keys):
                raise ValueError("two members have the same key")
            self._verifiers = [Ed25519PublicKey.from_public_bytes(signing) for signing, _ in halves]
            self._shared = [agreement.exchange(X25519PublicKey.from_public_bytes(other)) for _, other in halves]
        except ValueError as error:
            raise OrthofitError(f"the master's roster cannot be trusted: {error}. Tell the other members.") from None

    @property
    def fingerprint(self) -> str:
        letters = base64.b32encode(self.digest).decode()
        return "-".join(letters[start : start + 5] for start in range(0, _FINGERPRINT_LETTERS, 5))

    def _statement(self, purpose: str, content: bytes) -> bytes:
        return self.digest + hashlib.sha256(content).digest() + purpose.encode()

    def sign(self, purpose: str, content: bytes) -> bytes:
        return self._signing.sign(self._statement(purpose, content))

    def is_signed(self, member: int, purpose: str, content: bytes, signature: bytes) -> bool:
        try:
            self._verifiers[member - 1].verify(signature, self._statement(purpose, content))
        except InvalidSignature:
            return False
        return True

    def between(self, member: int, purpose: str) -> Seal:
        """The seal that only this member and that one have."""
        return Seal(self._shared[member - 1], self.digest + purpose.encode())


class SignedSeal(Seal):
    """For the sites' messages in one attempt. It is under a key that only sites have, and each signs its own."""

    def __init__(self, keyring: Keyring, sites_key: bytes, number: int, question: bytes, attempt: int = 1) -> None:
        super().__init__(
            sites_key, hashlib.sha256(keyring.digest + struct.pack(">II", number, attempt) + question).digest()
        )
        self._keyring = keyring

    def _purpose(self, step: int, seat: int) -> str:
        return f"message {self.terms.hex()} {step} {seat}"

    def close(self, step: int, seat: int, content: bytes) -> bytes:
        sealed = super().close(step, seat, content)
        return self._keyring.sign(self._purpose(step, seat), sealed) + sealed

    def open(self, step: int, seat: int, sealed: bytes) -> bytes | None:
        signature, rest = sealed[:SIGNATURE_BYTES], sealed[SIGNATURE_BYTES:]
        is_signed = self._keyring.is_signed(seat, self._purpose(step, seat), rest, signature)
        return super().open(step, seat, rest) if is_signed else None
