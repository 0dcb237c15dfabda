"""The master's credentials: those in the variables, or else a role of its pod, its container or its machine.

obstore could find them, but would not hand them over for signing an upload. So botocore finds and renews them, and
obstore gets them from here. Profiles in ~/.aws are not read.

The roles are tried in this order: a web identity, the container's or the pod's, and the machine's. The last two are
never asked for through a proxy.
"""

import logging
import os
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Any

import botocore.session
from botocore import credentials as aws
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError
from botocore.httpsession import URLLib3Session
from botocore.utils import METADATA_BASE_URL, InstanceMetadataFetcher

from orthofit.common.errors import InputError
from orthofit.common.text import printable

from . import s3_variables as variables

if TYPE_CHECKING:
    from obstore.store import S3Credential

# It would log a traceback for each failed renewal, and signatures when it is debugged.
logging.getLogger("botocore").setLevel(logging.CRITICAL)

_TIMEOUT_SECONDS = 2
# obstore asks again five minutes before the expiry that it is told, and so every minute. botocore knows the true one.
_TOLD_LIFETIME = timedelta(minutes=6)
_NO_PROFILES = {
    "profile": (None, None, None, None),
    "config_file": (None, None, os.devnull, None),
    "credentials_file": (None, None, os.devnull, None),
}


class NoCredentials(Exception):
    """The message is the way out, in whole sentences on one line."""


class _MachineRoleFetcher(InstanceMetadataFetcher):  # type: ignore[misc]
    """botocore's own would ask through a proxy, which would answer with the role of the proxy's machine."""

    def __init__(self) -> None:
        url = os.environ.get("AWS_METADATA_ENDPOINT", METADATA_BASE_URL)
        config = {"ec2_metadata_v1_disabled": not variables.is_on("AWS_IMDSV1_FALLBACK")}
        super().__init__(_TIMEOUT_SECONDS, num_attempts=2, base_url=url, config=config)
        self._session = URLLib3Session(timeout=_TIMEOUT_SECONDS)


def _web_identity() -> Any:
    """Left to itself, botocore would take the store's AWS_ENDPOINT_URL for the token service's too."""
    url = os.environ.get("AWS_ENDPOINT_URL_STS", f"https://sts.{variables.region()}.amazonaws.com")
    way = variables.way_to(url := variables.checked_endpoint(url, "AWS_ENDPOINT_URL_STS"))
    if way.exposure():
        raise InputError("AWS_ENDPOINT_URL_STS must begin with https://, as credentials come from there")
    own = Config(
        proxies={way.url.scheme: variables.proxy_url(way.proxy)} if way.proxy else {},
        proxies_config={"proxy_ca_bundle": way.ca} if way.ca else None,
        connect_timeout=5,
        read_timeout=10,
        retries={"total_max_attempts": 2},
    )

    def client(service: str, config: Any) -> Any:
        session = botocore.session.Session(_NO_PROFILES)
        return session.create_client(service, variables.region(), endpoint_url=url, config=config.merge(own))

    return aws.AssumeRoleWithWebIdentityProvider(dict, client, profile_name=None)


def _role() -> tuple[Any, str]:
    """The provider of the role that the variables point to, and what to do if it gives nothing."""
    if "AWS_WEB_IDENTITY_TOKEN_FILE" in os.environ and "AWS_ROLE_ARN" in os.environ:
        return _web_identity(), "Check AWS_ROLE_ARN, AWS_WEB_IDENTITY_TOKEN_FILE and the way to the token service."
    for name in ("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI", "AWS_CONTAINER_CREDENTIALS_FULL_URI"):
        if name in os.environ:
            return aws.ContainerProvider(), f"Check that the service in {name} is in reach, and has a role to give."
    return aws.InstanceMetadataProvider(_MachineRoleFetcher()), (
        "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or give this machine a role. Profiles are not read, "
        "but `aws configure export-credentials --format env` prints one as variables."
    )


class Credentials:
    """`fixed` says that they are in the variables, where obstore finds them without calling Python."""

    def __init__(self) -> None:
        key, secret = os.environ.get("AWS_ACCESS_KEY_ID"), os.environ.get("AWS_SECRET_ACCESS_KEY")
        if (key is None) != (secret is None):
            raise InputError("set both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or neither")
        self.fixed = key is not None
        self._found: Any = None
        if self.fixed:
            self._found = aws.Credentials(key, secret, os.environ.get("AWS_SESSION_TOKEN", os.environ.get("AWS_TOKEN")))
            return
        try:
            self._provider, self._way_out = _role()
        except BotoCoreError as error:
            raise InputError(f"cannot use the AWS_ variables that lead to a role ({type(error).__name__})") from None

    def current(self) -> Any:
        """In botocore's form. For a role this may wait on the network, so it is not for the event loop."""
        try:
            self._found = self._found or self._provider.load()
            if self._found:
                return self._found.get_frozen_credentials()
        except ClientError as error:
            code = printable(str(error.response.get("Error", {}).get("Code")))[:64]
            raise NoCredentials(f"The token service answers {code}. {self._way_out}") from None
        except OSError as error:
            cause = f"Cannot read {error.filename}: {error.strerror}. " if error.filename else ""
            raise NoCredentials(cause + self._way_out) from None
        except Exception:  # botocore raises many kinds, and their texts may quote a reply that holds a secret
            pass
        raise NoCredentials(self._way_out)

    def for_obstore(self) -> "S3Credential":
        found = self.current()
        return {
            "access_key_id": found.access_key,
            "secret_access_key": found.secret_key,
            "token": found.token,
            "expires_at": datetime.now(UTC) + _TOLD_LIFETIME,
        }
