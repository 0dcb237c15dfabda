"""What passes between members, apart from the steps of a study: the sites' key, questions and answers. No I/O.

A question and the sites' key each go from one member to all sites. An answer goes from one site to one analyst.
"""

import hashlib
import secrets
from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar

from pydantic import Field

from orthofit.client.studies.analyses.interface import Analysis
from orthofit.client.studies.analyses.kinds import find_analysis
from orthofit.client.studies.protocol.keys import Seal
from orthofit.client.studies.protocol.seat import FIRST
from orthofit.common import wire
from orthofit.common.errors import InputError, OrthofitError
from orthofit.common.records import Record

from .keys import SIGNATURE_BYTES, Keyring

MAX_LABEL_LENGTH = 200

Content = TypeVar("Content", bound=Record)


class NotGenuineError(OrthofitError):
    """A message is not what a member of this network sent for that place."""


class Question(Record):
    """`id` is random, and stays the same if the analyst has to try another number. `kind` names the analysis."""

    version: Literal[1] = 1
    id: Annotated[str, Field(pattern=r"^[0-9a-f]{32}$")]
    label: Annotated[str, Field(max_length=MAX_LABEL_LENGTH)]
    kind: Annotated[str, Field(max_length=50)]
    request: dict[str, Any]


class Verdict(Record):
    """What a site signs: the SHA-256 of the sealed question, and of the result or else who refused and why."""

    question: bytes
    result: bytes = b""
    refused_by: str | None = None
    reason: str | None = None


class _Answer(Record):
    verdict: bytes
    signature: bytes
    result: bytes  # from the first site alone


class _ForSites(Record):
    keys: list[bytes]  # the key of `sealed`, sealed for each site
    sealed: bytes


def digest_of(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


def parse(kind: type[Content], content: bytes) -> Content:
    """Raises a `ValueError`."""
    return kind.model_validate(wire.unpack(content))


def analysis_of(content: bytes) -> Analysis[Any, Any]:
    question = parse(Question, content)
    return find_analysis(question.kind, question.request)


def describe_question(content: bytes, with_label: bool = True) -> str:
    try:
        words = "; ".join(analysis_of(content).describe())
    except InputError as error:
        words = f"what cannot be read: {error}"
    label = parse(Question, content).label
    return words + f' (label: "{label}")' * bool(label and with_label)


def _seal_for_sites(keyring: Keyring, purpose: str, content: bytes) -> bytes:
    key, sender, sites = secrets.token_bytes(32), keyring.identity.number, range(1, len(keyring.identity.sites) + 1)
    keys = [keyring.between(site, purpose).close(0, sender, key) for site in sites]
    body = wire.pack(_ForSites(keys=keys, sealed=Seal(key, keyring.digest).close(0, sender, content)).model_dump())
    return keyring.sign(purpose, body) + body


def _open_at_site(keyring: Keyring, purpose: str, sender: int, envelope: bytes) -> bytes | None:
    signature, body, identity = envelope[:SIGNATURE_BYTES], envelope[SIGNATURE_BYTES:], keyring.identity
    if not keyring.is_signed(sender, purpose, body, signature):
        return None
    try:
        found = parse(_ForSites, body)
        key = keyring.between(sender, purpose).open(0, sender, found.keys[identity.number - 1])
    except (ValueError, IndexError):
        return None
    return None if key is None else Seal(key, keyring.digest).open(0, sender, found.sealed)


def seal_sites_key(keyring: Keyring) -> bytes:
    """A new key for the sites' messages. The first site makes it, and the master keeps the first that it gets."""
    return _seal_for_sites(keyring, "sites' key", secrets.token_bytes(32))


def open_sites_key(keyring: Keyring, envelope: bytes) -> bytes:
    if (key := _open_at_site(keyring, "sites' key", FIRST, envelope)) is None:
        raise NotGenuineError(
            f"the master has a key for the sites that {keyring.identity.sites[0]} has not signed for this roster. "
            "Compare your fingerprints again, and do not trust this master."
        )
    return key


def seal_question(keyring: Keyring, number: int, content: bytes) -> bytes:
    return _seal_for_sites(keyring, f"question {number}", content)


def open_question(keyring: Keyring, number: int, analyst: int, envelope: bytes) -> bytes:
    members = keyring.identity.members
    if not (1 <= analyst <= len(members) and members[analyst - 1] in keyring.identity.analysts):
        raise NotGenuineError("it does not come from one of this network's analysts")
    if (content := _open_at_site(keyring, f"question {number}", analyst, envelope)) is None:
        raise NotGenuineError(
            f"{members[analyst - 1]} has not signed it for this network under this number. It is forged, altered, "
            "replayed or from another network"
        )
    return content


def seal_answer(keyring: Keyring, number: int, analyst: int, verdict: Verdict, result: bytes = b"") -> bytes:
    purpose, site, signed = f"answer {number}", keyring.identity.number, wire.pack(verdict.model_dump())
    answer = _Answer(verdict=signed, signature=keyring.sign(purpose, signed), result=result if site == FIRST else b"")
    return keyring.between(analyst, purpose).close(0, site, wire.pack(answer.model_dump()))


def _open_answer(keyring: Keyring, number: int, site: int, sealed: bytes) -> tuple[Verdict, bytes]:
    purpose, sites = f"answer {number}", keyring.identity.sites
    if not 1 <= site <= len(sites):
        raise NotGenuineError(f"it has an answer from a site {site}, which this network does not have")
    try:
        answer = parse(_Answer, keyring.between(site, purpose).open(0, site, sealed) or b"")
        if keyring.is_signed(site, purpose, answer.verdict, answer.signature):
            return parse(Verdict, answer.verdict), answer.result
    except ValueError:
        pass
    raise NotGenuineError(f"the answer in the name of {sites[site - 1]} does not have that site's signature")


def open_answers(keyring: Keyring, number: int, question: bytes, answers: Mapping[int, bytes]) -> bytes | Verdict:
    """The result, if every site has signed it for the sealed `question`. Or else the verdict of a site that refuses."""
    sites = keyring.identity.sites
    opened = {site: _open_answer(keyring, number, site, sealed) for site, sealed in sorted(answers.items())}
    if refusals := [verdict for verdict, _ in opened.values() if verdict.reason is not None]:
        return min(refusals, key=lambda verdict: verdict.refused_by is None)
    if lacking := [name for site, name in enumerate(sites, 1) if site not in opened]:
        raise NotGenuineError(f"it lacks the signature of {', '.join(lacking)}")
    signed = Verdict(question=digest_of(question), result=digest_of(result := opened[FIRST][1]))
    if others := [sites[site - 1] for site, (verdict, _) in opened.items() if verdict != signed]:
        raise NotGenuineError(f"{', '.join(others)} signed another question or another result than {sites[0]} sent")
    return result
