"""Sorting the store's failures into the three kinds that the master acts on.

`ObjectGone` is the store's own word that an object is absent or has changed. A `StoreOutageError` may pass, and any
other refusal is a `StorageError`. No message quotes obstore's, which holds URLs and whatever the other end sent.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from obstore.exceptions import BaseError

from orthofit.common import addresses
from orthofit.common.errors import StorageError

from .blocks import ObjectGone, StoreOutageError
from .s3_credentials import NoCredentials

FAILURES = BaseError, FileNotFoundError, NoCredentials  # what obstore and the signing raise

_GONE = "NoSuchKey", "PreconditionFailed", "InvalidRange"
_WRONG_REGION = "Set AWS_REGION to the bucket's region."
_KMS_KEY = "Check AWS_SSE_KMS_KEY_ID. The master must be allowed kms:GenerateDataKey and kms:Decrypt on that key."
_WAYS_OUT = {
    "NoSuchBucket": "Create the bucket, or correct --store.",
    "InvalidAccessKeyId": "Correct AWS_ACCESS_KEY_ID.",
    "SignatureDoesNotMatch": "Correct AWS_SECRET_ACCESS_KEY.",
    "ExpiredToken": "Start the master with fresh credentials.",
    "AccessDenied": "The master must be allowed to list the bucket, and to get, put and delete under its prefix.",
    "AuthorizationHeaderMalformed": _WRONG_REGION,
    "AuthorizationQueryParametersError": _WRONG_REGION,
    "PermanentRedirect": _WRONG_REGION,
    "RequestTimeTooSkewed": "Check this machine's clock.",
}
_ENCRYPTION = (
    "If the bucket demands encryption, set AWS_SERVER_SIDE_ENCRYPTION and AWS_SSE_KMS_KEY_ID to what it demands."
)
# A reply to a deletion of several keys, or to the end of an upload in parts, has status 200 and may still hold errors.
_FAILED_KEY = re.compile(
    r"DeleteObjects request failed for key .*?\(code: ([\w.]{1,64})\)(?:\n|$)", re.DOTALL | re.ASCII
)
_PASSING_CODES = "InternalError", "ServiceUnavailable", "SlowDown", "RequestTimeout", "OperationAborted"
_MALFORMED = re.compile(r"invalid \w+ response|Header missing|missing required header", re.IGNORECASE)


@contextmanager
def deleting() -> Iterator[None]:
    """obstore panics if the store reports a failure for a key that it spells otherwise. No module has that class."""
    try:
        yield
    except BaseException as error:
        if type(error).__name__ in ("PanicException", "RustPanic"):
            raise BaseError("invalid DeleteObjects response") from None
        raise


def refusal(store: str, status: int | None, code: str | None, action: str = "", writing: bool = False) -> Exception:
    """What to raise for the store's error `code`. `status` is None for one inside a successful reply."""
    answer = " ".join(str(part) for part in (status, code) if part)
    if code in _GONE:
        return ObjectGone()
    # Without a code, it may be a proxy's page.
    if code is None or (code in _PASSING_CODES if status is None else addresses.is_passing(status, code)):
        return StoreOutageError(f"{store} answers {answer}" + (f" to {action}" if action else ""))
    way_out = _KMS_KEY if code.startswith("KMS") else _WAYS_OUT.get(code, "")
    if writing and code == "AccessDenied":
        way_out += f" {_ENCRYPTION}"
    return StorageError(f"{store} refuses {action or 'the master'}: {answer}. {way_out}".strip())


def interpret(store: str, error: Exception) -> Exception:
    """What to raise in place of one of the `FAILURES`. `store` names the store."""
    text = str(error)
    if isinstance(error, NoCredentials):
        return StoreOutageError(f"the master has no credentials for {store}. {text}")
    if found := re.match(rf".*External AWS credential provider: {NoCredentials.__name__}: (.*)", text):
        return interpret(store, NoCredentials(found[1]))
    if found := _FAILED_KEY.search(text):
        return refusal(store, None, found[1], "the deletion of an object")
    if "redirect without LOCATION" in text:
        return StorageError(f"{store} is in another region. {_WRONG_REGION}")
    if "InvalidCertificate" in text:
        return StoreOutageError(f"the certificate of {store} is not trusted. Name its authority in AWS_CA_BUNDLE.")
    found, code = re.search(r"status code: (\d+)", text), addresses.error_code(text)
    if found or code:
        return refusal(store, int(found[1]) if found else None, code, writing="Error performing PUT" in text)
    if _MALFORMED.search(text):
        return StoreOutageError(f"{store} answers, but not as S3 does")
    return StoreOutageError(f"{store} does not answer")
