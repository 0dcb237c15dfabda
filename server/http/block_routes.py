"""The routes that upload a block. Owners and a study's seats have the same ones, under different paths."""

import re
from collections.abc import Awaitable, Callable
from typing import Annotated

from fastapi import APIRouter, Depends, Request
from pydantic import ValidationError

from orthofit.common import wire
from orthofit.common.errors import InputError
from orthofit.common.records import ProbeRecord, describe
from orthofit.common.schemas import UploadAddress
from orthofit.server.storage.datasets import DatasetCatalog

from .openapi import BLOCK_BODY, Block, Check, Checksum, msgpack_body

_ACCEPTANCE = msgpack_body("A map of the block's `checksum` and its `probe`.")


def add_block_routes(
    router: APIRouter, datasets: DatasetCatalog, prefix: str, noun: str, find: Callable[..., Awaitable[str]]
) -> None:
    """`find` is a dependency that gives the data set's id. `noun` goes into the operations' names."""
    path, found = prefix + "/{dataset}/blocks/{block}", Depends(find)

    @router.put(path, status_code=204, openapi_extra=BLOCK_BODY, name=f"upload_{noun}")
    async def upload(id: Annotated[str, found], block: Block, request: Request, x_checksum: Checksum = None) -> None:
        """Store one block. Sending the same block again is harmless; a different one is refused.

        This also works with an object store. The block then waits on the master's disk until it is whole.
        """
        await datasets.receive(id, block, x_checksum, request.stream())

    @router.post(f"{path}/address", name=f"address_{noun}", response_model_exclude_defaults=True)
    async def address(
        id: Annotated[str, found], block: Block, x_checksum: Checksum = None, check: Check = False
    ) -> UploadAddress:
        """For a `direct` data set: a short-lived address in the object store, to PUT one block to without a token.

        The PUT must have the block's exact `Content-Length`, and any `headers` that the reply lists. If a block with
        another checksum than `X-Checksum` has been accepted, the reply is 409.
        """
        url = await datasets.upload_address(id, block, x_checksum, check)
        return UploadAddress(url=url, headers=datasets.objects.upload_headers if url else {})

    @router.post(f"{path}/accept", status_code=204, openapi_extra=_ACCEPTANCE, name=f"accept_{noun}")
    async def accept(id: Annotated[str, found], block: Block, request: Request) -> None:
        """Say that a block is at its address. The reply is 424 if the object store does not have it.

        The body is `{checksum, probe: {secret, image, target_squares, squares}}`. For a block [A B], `secret` is an
        array v of standard normal numbers, and `image` is the array [A B]'Av. `target_squares` is an array of the sums
        of squares of B's columns, and `squares` is the sum of all squares.
        """
        message = wire.unpack(await request.body())
        if not re.fullmatch("[0-9a-fA-F]{16}", checksum := wire.field(message, "checksum", str)):
            raise InputError("the checksum must have 16 hexadecimal digits")
        try:
            probe = ProbeRecord.model_validate(wire.field(message, "probe", dict)).to_probe()
        except ValidationError as error:
            raise InputError(f"the probe is malformed ({describe(error)})") from error
        await datasets.accept(id, block, checksum, probe)
