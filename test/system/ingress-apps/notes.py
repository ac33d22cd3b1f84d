"""A FastAPI app that keeps each room's notes in memory, and knows nothing of shards."""

import os
from collections import defaultdict

from fastapi import Body, FastAPI, Request, Response

app = FastAPI()
notes = defaultdict(list)


@app.post("/rooms/{room}/notes/", status_code=201)
async def add_note(room: str, request: Request, response: Response, text: str = Body(embed=True)):
    notes[room].append(text)
    response.headers["Location"] = str(request.url_for("read_note", room=room, index=len(notes[room]) - 1))


@app.get("/rooms/{room}/notes/{index}")
async def read_note(room: str, index: int):
    return {"text": notes[room][index], "pod": os.environ["POD_NAME"]}
