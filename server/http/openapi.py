"""What the routes share in describing themselves: path parameters, and the OpenAPI that FastAPI cannot infer."""

from typing import Annotated, Any

from fastapi import Header, Path, Query

from orthofit.common import limits, wire
from orthofit.common.mailbox import MESSAGE_MEDIA_TYPE
from orthofit.common.schemas import Problem

from .access import roles_for

Id = Annotated[str, Path(pattern=limits.ID_PATTERN)]
Block = Annotated[int, Path(ge=0, lt=limits.MAX_BLOCKS)]
Checksum = Annotated[str | None, Header(description="XXH3-64 of the values, in hex.")]
Check = Annotated[
    bool,
    Query(
        description="After a failed transfer: have the master try the object store first, and say if it is down or the "
        "block is damaged."
    ),
]
JobWait = Annotated[float, Query(ge=0, le=60, description="Wait up to this long for the job to end.")]

BINARY = {wire.MEDIA_TYPE: {"schema": {"type": "string", "format": "binary"}}}
SEALED = {MESSAGE_MEDIA_TYPE: {"schema": {"type": "string", "format": "binary"}}}
REFUSALS: dict[int | str, dict[str, Any]] = {"4XX": {"model": Problem, "description": "Refused, with the cause."}}
_TOKENS = {
    "owner": "The master's ORTHOFIT_OWNER_TOKEN.",
    "worker": "The master's ORTHOFIT_WORKER_TOKEN.",
    "seat": "The token in an invitation. It opens one seat of one study, and a master without tokens asks for it too. "
    "In the study of a network's question, a site's own token is its seat's, and opens only the status and the steps.",
    "invitation": "The token in an invitation to a network. It lets one member join, once, and opens nothing else.",
    "member": "The token that a member chose when it joined a network. A master without tokens asks for it too.",
}


def msgpack_body(description: str, required: bool = True) -> dict[str, Any]:
    """Describe the body of a route that reads msgpack itself."""
    return {"requestBody": {"required": required, "description": description, "content": BINARY}}


BLOCK_BODY = msgpack_body("One `bin`: the block's rows, as little-endian float64.")


def describe_access(spec: dict[str, Any]) -> None:
    """Add to an OpenAPI description the token that each route needs, and the header with a worker's key."""
    spec["components"]["securitySchemes"] = {
        role: {"type": "http", "scheme": "bearer", "description": description} for role, description in _TOKENS.items()
    }
    worker_key = {
        "name": wire.WORKER_KEY_HEADER,
        "in": "header",
        "required": True,
        "description": "A random secret that the worker makes when it starts. It is the worker's identity.",
        "schema": {"type": "string", "minLength": 16},
    }
    for path, operations in spec["paths"].items():
        if roles := roles_for(path):
            for operation in operations.values():
                operation["security"] = [{role: []} for role in roles]
                if "worker" in roles:
                    operation.setdefault("parameters", []).append(worker_key)
