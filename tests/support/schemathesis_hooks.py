"""Lets Schemathesis send the bytes that it generates for msgpack bodies."""

import schemathesis

schemathesis.serializer.alias("application/msgpack", "application/octet-stream")
