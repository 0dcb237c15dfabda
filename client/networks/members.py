"""Making a network, and a member's way into it: join, compare the fingerprint, confirm."""

import math
import secrets
import time
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from orthofit.client.remote.master import MasterClient
from orthofit.client.remote.network import MemberClient
from orthofit.client.runtime.progress import Progress, silent
from orthofit.client.stored.home import Home
from orthofit.client.stored.inviting import free_invitation_paths, save_invitations
from orthofit.client.stored.membership import Identity, NetworkInvitation, Roster, check_roster, members_of
from orthofit.common.errors import AuthenticationError, ForbiddenError, InputError, NotFoundError, OrthofitError
from orthofit.common.mailbox import token_hash
from orthofit.common.networks import Joining, NetworkStatus, NewMember, NewNetwork

from .keys import Keyring, new_identity, public_keys, same_fingerprint

POLL_SECONDS = 20.0


def open_client(place: Identity | NetworkInvitation, ca: str | None) -> MemberClient:
    return MemberClient(place.master, place.network, place.number, place.token, ca)


def check_members(sites: Sequence[str], analysts: Sequence[str]) -> None:
    try:
        check_roster(list(sites), list(analysts))
    except ValueError as error:
        raise InputError(str(error)) from None


def create_network(
    master: MasterClient, folder: Path, sites: Sequence[str], analysts: Sequence[str]
) -> dict[str, Path]:
    """Returns the invitations' paths by member. If one cannot be written, nothing is left behind."""
    check_members(sites, analysts)
    roster = {"master": master.url, "network": secrets.token_hex(8), "sites": list(sites), "analysts": list(analysts)}
    paths = free_invitation_paths(folder, members_of(list(sites), list(analysts)))
    invitations = [
        NetworkInvitation.model_validate(roster | {"name": name, "token": secrets.token_hex(32)}) for name in paths
    ]
    members = [
        NewMember(invitation=token_hash(each.token), site=each.name in sites, analyst=each.name in analysts)
        for each in invitations
    ]
    master.create_network(NewNetwork(id=invitations[0].network, members=members))
    save_invitations(invitations, paths.values(), lambda: master.delete_network(invitations[0].network))
    return paths


def enter(invitation_path: Path, folder: Path, ca: str | None) -> Home:
    """Make the member's keys, and give the master the public ones. It can be repeated after any interruption."""
    invitation, is_new = NetworkInvitation.load(invitation_path), not Home.exists(folder)
    home = Home.create(folder, new_identity(invitation)) if is_new else Home(folder)
    identity = home.identity
    if identity.place() | {"master": None} != invitation.place() | {"master": None}:
        raise InputError(
            f"{folder} is the home of {identity.name} in network {identity.network}. Choose another --home."
        )
    if home.roster():
        return home
    try:
        with closing(open_client(invitation, ca)) as client:
            client.join(Joining(token=token_hash(identity.token), keys=public_keys(identity)))
    except (AuthenticationError, ForbiddenError, NotFoundError) as refusal:
        try:  # an earlier try may have got through
            with closing(open_client(identity, ca)) as client:
                client.network()
        except (AuthenticationError, ForbiddenError, NotFoundError):
            if is_new:
                home.discard()
            raise InputError(str(refusal)) from None
    return home


def absent_members(identity: Identity, status: NetworkStatus) -> list[str]:
    roles = [(name in identity.sites, name in identity.analysts) for name in identity.members]
    if [(member.site, member.analyst) for member in status.members] != roles:
        raise InputError(f"the master's network {status.id} has another roster than your invitation")
    return [name for name, member in zip(identity.members, status.members, strict=True) if member.keys is None]


def await_roster(home: Home, ca: str | None, timeout: float | None = None, progress: Progress = silent) -> Keyring:
    """Wait until all have joined. From then on the home keeps their keys, whatever the master says later."""
    if roster := home.roster():
        return Keyring(home.identity, roster.keys)
    give_up_at, wait = time.monotonic() + (math.inf if timeout is None else timeout), 0.0
    with closing(open_client(home.identity, ca)) as client:
        client.give_up_at = None if timeout is None else give_up_at
        while absent := absent_members(home.identity, status := client.network(wait)):
            if (left := give_up_at - time.monotonic()) <= 0:
                raise OrthofitError(
                    f"{', '.join(absent)} {'has' if len(absent) == 1 else 'have'} not joined yet. You have, and "
                    "nothing is lost: run `network join` again later to see the fingerprint."
                )
            progress(f"waiting for {', '.join(absent)}", None, "to join")
            wait = min(POLL_SECONDS, left)
    keyring = Keyring(home.identity, keys := [member.keys or "" for member in status.members])
    home.save_roster(Roster(keys=keys))
    return keyring


def confirm_fingerprint(home: Home, fingerprint: str, ca: str | None) -> None:
    keyring = await_roster(home, ca, timeout=3)
    if not same_fingerprint(fingerprint, keyring.fingerprint):
        raise InputError(
            f"that is not the fingerprint of your roster, which is {keyring.fingerprint}. If another member really "
            "sees the other one, somebody is sitting in a member's place: do not confirm either, and tell them all."
        )
    roster = home.roster()
    assert roster is not None
    home.save_roster(roster.model_copy(update={"confirmed": keyring.fingerprint}))


def trusted_keyring(home: Home, role: str) -> Keyring:
    """The keys of a member that has confirmed its roster, and is a "site" or an "analyst" as `role` says."""
    identity, roster = home.identity, home.roster()
    if identity.name not in (identity.sites if role == "site" else identity.analysts):
        raise InputError(f"{home.folder} is the home of {identity.name}, who is no {role} in this network")
    if roster is None:
        raise InputError("not all members had joined when you did. Run `network join` again, to see the fingerprint.")
    keyring = Keyring(identity, roster.keys)
    if roster.confirmed != keyring.fingerprint:
        raise InputError(
            "you have not confirmed this network's roster. Compare the fingerprint that `network status` shows with "
            "the other members', and then give theirs to: orthofit network confirm FINGERPRINT"
        )
    return keyring
