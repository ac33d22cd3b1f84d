"""Counts in memory, for `uvicorn --reload`. It says that it is new before it serves, as the guide has it."""

import contextlib
import json
import os
import urllib.request
import uuid

from fastapi import FastAPI, Request, Response

app = FastAPI()
shards = {}


@app.on_event("startup")
def say_started():
    body = json.dumps({"process": str(uuid.uuid4())}).encode()
    with contextlib.suppress(OSError):
        urllib.request.urlopen(f"{os.environ['SHARDSET_URL']}/v1/started", body, timeout=5).close()


@app.delete("/shardset/state/{shard}")
async def forget(shard: str):
    shards[shard] = {}


@app.post("/vote")
async def vote(request: Request):
    counts, key = shards.get(request.headers["shardset-shard"]), request.headers["shardset-key"]
    if counts is None:
        return Response(status_code=503, headers={"Shardset-Refused": "true"})
    counts[key] = counts.get(key, 0) + 1
    return {"votes": counts[key], "pid": os.getpid()}
