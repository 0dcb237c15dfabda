"""The least that a round can cost with FastAPI and httpx: eight posts, all answered when the last one comes."""

import asyncio
import socket
import sys
import time

import httpx
import msgpack
import uvicorn
from fastapi import FastAPI, Request, Response

WORKERS, MESSAGE = 8, {"job": "0" * 12, "block": 0, "round": 1, "value": {"shape": [10], "data": bytes(80)}}


def serve(descriptor):
    app, barrier, closings = FastAPI(), asyncio.Barrier(WORKERS), []

    @app.post("/answer")
    async def answer(request: Request):
        msgpack.unpackb(await request.body())
        if await barrier.wait() == 0:
            closings.append(time.perf_counter())
        return Response(msgpack.packb(MESSAGE), media_type="application/msgpack")

    @app.get("/closings")
    async def take_closings():
        taken, closings[:] = list(closings), []
        return taken

    config = uvicorn.Config(app, log_level="critical", access_log=False, timeout_keep_alive=600)
    uvicorn.Server(config).run([socket.socket(fileno=descriptor)])


async def work(url):
    """For each line on standard input, do that many rounds."""
    async with httpx.AsyncClient(trust_env=False, timeout=60) as client:
        for line in sys.stdin:
            for _ in range(int(line)):
                msgpack.unpackb((await client.post(f"{url}/answer", content=msgpack.packb(MESSAGE))).content)
            print(flush=True)


if __name__ == "__main__":
    serve(int(sys.argv[2])) if sys.argv[1] == "serve" else asyncio.run(work(sys.argv[2]))
