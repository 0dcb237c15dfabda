"""A seat's cryptography. Every primitive comes from the `cryptography` package.

Two things hide a message. The seal, under a key that all owners share, keeps it from the master. The pads, under keys
that only two owners share, keep a seat's summand from the other owners.

A study by columns draws two more keys from the shared one: for the identifiers' hashes, and for the row transform.

A sealed message is a 12-byte nonce and the ChaCha20-Poly1305 encryption of a msgpack map. It is bound to its step, its
seat, and the SHA-256 of the invitation's version, study, split, owners and model. A pad depends on the pair of seats
and on the step. An identifier's hash is the top 53 bits of each little-endian half of its AES-256-CMAC, as two float64.
"""

import base64
import os
import struct
from collections.abc import Sequence

import numpy as np
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.cmac import CMAC
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from orthofit.common.blocks import Array

_NONCE_BYTES, _TAG_BYTES = 12, 16


def new_private_key() -> bytes:
    return X25519PrivateKey.generate().private_bytes_raw()


def _derive(secret: bytes, context: bytes) -> bytes:
    return HKDF(SHA256(), 32, None, b"orthofit study 1 " + context).derive(secret)


def transform_seed(secret: bytes, terms: bytes) -> bytes:
    return _derive(secret, b"transform" + terms)


def study_code(secret: bytes, terms: bytes, master: str) -> str:
    """A code that two invitations share only if they lead to the same mailbox, roster and model. It hides the secret.

    It has 100 bits, because whoever creates studies can search for two with the same code.
    """
    letters = base64.b32encode(_derive(secret, b"code" + terms + master.rstrip("/").encode())).decode()
    return "-".join(letters[start : start + 5] for start in range(0, 20, 5))


def hash_identifiers(secret: bytes, terms: bytes, identifiers: Sequence[bytes]) -> Array:
    """106 bits of each one's AES-256-CMAC, as two whole numbers that float64 holds exactly.

    On so short a message, HMAC-SHA256 would take two thirds longer.
    """
    keyed, digests = CMAC(algorithms.AES(_derive(secret, b"identifiers" + terms))), []
    for identifier in identifiers:
        mac = keyed.copy()
        mac.update(identifier)
        digests.append(mac.finalize())
    words = np.frombuffer(b"".join(digests), "<u8").reshape(-1, 2)
    return np.asarray(words >> np.uint64(11), np.float64)


class Seal:
    """Encrypts and authenticates messages under the study's secret.

    `terms` is a digest of the study's id, roster and model. The key depends on it, so seats whose invitations differ
    in any of these cannot read each other.
    """

    def __init__(self, secret: bytes, terms: bytes) -> None:
        self.terms = terms
        self._cipher = ChaCha20Poly1305(_derive(secret, b"seal" + terms))

    def _place(self, step: int, seat: int) -> bytes:
        return self.terms + struct.pack(">II", step, seat)

    def close(self, step: int, seat: int, content: bytes) -> bytes:
        nonce = os.urandom(_NONCE_BYTES)
        return nonce + self._cipher.encrypt(nonce, content, self._place(step, seat))

    def open(self, step: int, seat: int, sealed: bytes) -> bytes | None:
        """The content, or None unless these very bytes were sealed for this study, step and seat."""
        if len(sealed) < _NONCE_BYTES + _TAG_BYTES:
            return None
        try:
            return self._cipher.decrypt(sealed[:_NONCE_BYTES], sealed[_NONCE_BYTES:], self._place(step, seat))
        except InvalidTag:
            return None


class Pads:
    """The pads that one seat shares with each of the others. Over all seats they add up to zero."""

    def __init__(self, private_key: bytes, seat: int, terms: bytes) -> None:
        self._private, self._seat, self._terms = X25519PrivateKey.from_private_bytes(private_key), seat, terms
        self.public_key = self._private.public_key().public_bytes_raw()
        self._shared: dict[int, bytes] = {}

    def meet(self, public_keys: Sequence[bytes]) -> None:
        """Agree on a key with every other seat, given all seats' public keys in order."""
        context = b"pads" + self._terms + b"".join(public_keys)
        for seat, key in enumerate(public_keys, 1):
            if seat != self._seat:
                self._shared[seat] = _derive(self._private.exchange(X25519PublicKey.from_public_bytes(key)), context)

    def net(self, step: int, size: int) -> int:
        """What this seat adds to its summand of `size` bytes: the later seats' pads, less the earlier seats'."""
        assert self._shared, "nothing may be summed before the seats have met"
        total, zeros = 0, bytes(size)
        for seat, key in self._shared.items():
            # The nonce's first four bytes are ChaCha20's block counter. The step has the rest.
            stream = Cipher(algorithms.ChaCha20(key, bytes(4) + step.to_bytes(12, "little")), None).encryptor()
            pad = int.from_bytes(stream.update(zeros), "little")
            total += pad if seat > self._seat else -pad
        return total
