"""obstore's client for one endpoint of a bucket, and the addresses that are signed for that endpoint."""

from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import parse_qsl, urlencode

import obstore
from botocore.auth import S3SigV4QueryAuth
from botocore.awsrequest import AWSRequest
from obstore.exceptions import BaseError
from obstore.store import S3Store

from orthofit.common.errors import InputError
from orthofit.common.network import Endpoint
from orthofit.server.settings import StoreSettings

from . import s3_variables as variables
from .s3_credentials import Credentials

if TYPE_CHECKING:
    from obstore.store import ClientConfig, S3Config

# Without a proxy of its own, obstore reads the proxy variables by other rules. So it gets one that covers no host.
_NO_PROXY: "ClientConfig" = {"proxy_url": "http://unused.invalid", "proxy_excludes": "*,0.0.0.0/0,::/0"}
_SIGNATURE_FIELDS = {
    f"X-Amz-{name}"
    for name in ("Algorithm", "Credential", "Date", "Expires", "Security-Token", "SignedHeaders", "Signature")
}


def _config(endpoint: str | None) -> "S3Config":
    """obstore has two settings for an endpoint. Each comes from the variables unless it is given here."""
    return {"endpoint": endpoint, "aws_endpoint_url_s3": endpoint} if endpoint else {}


def find_way(bucket: str, endpoint: str | None) -> Endpoint:
    """The way to the bucket's host. Amazon's depends on several variables, and shows in an address that is signed."""
    if endpoint:
        return variables.way_to(endpoint)
    store = _open(bucket, {"access_key_id": "none", "secret_access_key": "none"}, _NO_PROXY, None)
    return variables.way_to(obstore.sign(store, "GET", "none", timedelta(seconds=1)))


def _open(bucket: str, config: "S3Config", options: "ClientConfig", credentials: Credentials | None) -> S3Store:
    """The master's own requests are retried only briefly. Whoever asked it for them does the waiting."""
    try:
        return S3Store(
            bucket,
            config=config,
            client_options=options,
            retry_config={"max_retries": 3, "retry_timeout": timedelta(seconds=4)},
            credential_provider=credentials.for_obstore if credentials and not credentials.fixed else None,
        )
    except (BaseError, ValueError) as error:
        raise InputError(f"cannot use the AWS_ variables: {str(error).splitlines()[0]}") from None


class S3Client:
    """Keys are whole, with the prefix. `store` makes requests by `way`, and without a way it is only for signing.

    Signing may wait for a role's credentials.
    """

    def __init__(
        self, settings: StoreSettings, endpoint: str | None, way: Endpoint | None, credentials: Credentials
    ) -> None:
        self.upload_headers, self._region = variables.encryption_headers(), variables.region()
        self._credentials, self._lifetime = credentials, timedelta(seconds=settings.address_seconds)
        options: ClientConfig = {
            "allow_http": bool(endpoint and endpoint.startswith("http:")),
            "connect_timeout": timedelta(seconds=5),
            "read_timeout": timedelta(seconds=60),
            "timeout": timedelta(days=1),  # the default would cut the reading of a large block
        }
        options.update({"proxy_url": variables.proxy_url(way.proxy)} if way and way.proxy else _NO_PROXY)
        if way and way.ca:
            options["root_certificate"] = Path(way.ca).read_bytes()  # it counts for an https proxy too
        self.store = _open(settings.bucket, _config(endpoint), options, credentials)

    def download_address(self, key: str) -> str:
        return obstore.sign(self.store, "GET", key, self._lifetime)

    def upload_address(self, key: str, size: int) -> str:
        """An address to PUT exactly `size` bytes to, with `upload_headers`.

        obstore signs no header but the host. So its address only says where the key is, and botocore signs it anew.
        """
        place, _, query = obstore.sign(self.store, "PUT", key, self._lifetime).partition("?")
        kept = urlencode([field for field in parse_qsl(query) if field[0] not in _SIGNATURE_FIELDS])
        request = AWSRequest("PUT", f"{place}?{kept}", {"content-length": str(size), **self.upload_headers})
        seconds = int(self._lifetime.total_seconds())
        S3SigV4QueryAuth(self._credentials.current(), "s3", self._region, seconds).add_auth(request)
        return str(request.url)
