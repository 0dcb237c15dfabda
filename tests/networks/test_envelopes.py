"""A network's cryptography, without a master."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from orthofit.client import OrthofitError
from orthofit.client.networks import envelopes
from orthofit.client.networks.envelopes import NotGenuineError, Verdict, digest_of
from orthofit.client.networks.keys import Keyring, SignedSeal, new_identity, public_keys
from orthofit.client.stored.membership import NetworkInvitation
from orthofit.client.studies.protocol.keys import Seal

ROSTER = {
    "master": "http://127.0.0.1:1",
    "network": "n",
    "sites": ["a", "b", "c"],
    "analysts": ["d", "e"],
    "token": "0" * 64,
}
IDENTITIES = [new_identity(NetworkInvitation(**ROSTER, name=name)) for name in "abcde"]
KEYS = list(map(public_keys, IDENTITIES))
A, B, C, D, E = RINGS = [Keyring(each, KEYS) for each in IDENTITIES]
SITES = RINGS[:3]


def flipped(content, place):
    place %= 8 * len(content)
    return content[: place // 8] + bytes([content[place // 8] ^ 1 << place % 8]) + content[place // 8 + 1 :]


@pytest.mark.parametrize(
    "change", [{"network": "m"}, {"sites": ["a", "c", "b"]}, {"analysts": ["d", "f"]}, {"analysts": ["d", "e", "b"]}]
)
def test_fingerprint_covers_the_roster_but_not_the_masters_address(change):
    assert Keyring(IDENTITIES[0].model_copy(update=change), KEYS).fingerprint != A.fingerprint == E.fingerprint
    assert Keyring(IDENTITIES[0].model_copy(update={"master": "http://127.0.0.1:2"}), KEYS).fingerprint == A.fingerprint


@pytest.mark.parametrize(
    "keys", [[KEYS[1], KEYS[0], *KEYS[2:]], [*KEYS[:4], KEYS[3]], [*KEYS[:4], KEYS[4][:64] + "0" * 64]]
)
def test_roster_with_a_misplaced_repeated_or_weak_key_is_refused(keys):
    with pytest.raises(OrthofitError, match="cannot be trusted"):
        Keyring(IDENTITIES[0], keys)


@given(st.binary(max_size=300), st.integers(1, 1000), st.integers(0))
def test_question_opens_at_every_site_and_only_as_it_was_sent(content, number, place):
    sealed = envelopes.seal_question(D, number, content)
    assert [envelopes.open_question(site, number, 4, sealed) for site in SITES] == [content] * 3
    by_a_site = envelopes.seal_question(B, number, content)
    for ring, *wrong in [
        (A, number, 4, flipped(sealed, place)),
        (A, number, 4, sealed[: place % len(sealed)]),
        (A, number + 1, 4, sealed),
        (A, number, 5, sealed),
        (A, number, 2, by_a_site),
        (E, number, 4, sealed),
    ]:
        with pytest.raises(NotGenuineError):
            envelopes.open_question(ring, *wrong)


def test_sites_key_comes_from_the_first_site_and_no_analyst_can_open_it():
    sealed = envelopes.seal_sites_key(A)
    assert len({envelopes.open_sites_key(site, sealed) for site in SITES}) == 1
    for ring, envelope in [(D, sealed), (A, envelopes.seal_sites_key(B))]:
        with pytest.raises(NotGenuineError):
            envelopes.open_sites_key(ring, envelope)


@given(st.binary(max_size=100), st.integers(0))
def test_site_cannot_send_a_message_in_anothers_name(content, place):
    first, second = (SignedSeal(ring, b"k" * 32, 7, b"question") for ring in (A, B))
    sealed = first.close(3, 1, content)
    assert second.open(3, 1, sealed) == content
    unsigned = bytes(64) + Seal(b"k" * 32, first.terms).close(3, 1, content)
    assert [second.open(3, 1, each) for each in (flipped(sealed, place), second.close(3, 1, content), unsigned)] == [
        None
    ] * 3
    assert [second.open(4, 1, sealed), SignedSeal(B, b"k" * 32, 8, b"question").open(3, 1, sealed)] == [None] * 2


def answers(result=b"result", question=b"question", number=7, analyst=4):
    verdict = Verdict(question=digest_of(question), result=digest_of(result))
    return {site: envelopes.seal_answer(ring, number, analyst, verdict, result) for site, ring in enumerate(SITES, 1)}


@pytest.mark.parametrize(
    ("given_answers", "words"),
    [
        ({1: answers()[1], 3: answers()[3]}, "lacks the signature of b"),
        (answers() | {2: answers()[3]}, "in the name of b"),
        (answers() | {3: answers(result=b"other")[3]}, "c signed another"),
        (answers(question=b"other"), "a, b, c signed another"),
        (answers(number=6), "in the name of a"),
        (answers(analyst=5), "in the name of a"),
        (answers() | {9: b""}, "a site 9"),
    ],
    ids=range(7),
)
def test_result_needs_every_sites_signature_on_this_question(given_answers, words):
    assert envelopes.open_answers(D, 7, b"question", answers()) == b"result"
    with pytest.raises(NotGenuineError, match=words):
        envelopes.open_answers(D, 7, b"question", given_answers)
