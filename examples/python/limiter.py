"""A rate limiter for each key, in Python's standard library alone."""

import contextlib
import json
import os
import threading
import time
import urllib.request
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

SIDECAR = os.environ.get("SHARDSET_URL", "http://127.0.0.1:7070")
LIMIT = int(os.environ.get("LIMIT", "5"))
WINDOW_SECONDS = 60
STATE_PATH = "/shardset/state/"
STATE_TYPE = "application/vnd.limiter.v1+json"

# shard -> (epoch, key -> (end of the window, hits))
buckets = {}
lock = threading.Lock()
sidecar = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def keys_of(shard, epoch):
    """A new epoch starts empty unless a PUT has filled it, because another pod may have owned the shard in between."""
    with lock:
        if buckets.get(shard, (0,))[0] < epoch:
            buckets[shard] = (epoch, {})
        return buckets[shard][1]


class Limiter(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self):
        self.read_body()
        if self.path != "/hit" or "Shardset-Token" not in self.headers:
            return self.answer(404, {"error": "send POST /v1/route/KEY/hit to the sidecar"})
        key = unquote(self.headers["Shardset-Key"])
        _, _, shard, epoch, _ = self.headers["Shardset-Token"].split(":")
        keys = keys_of(int(shard), int(epoch))
        ends, hits = keys.get(key, (0, 0))
        if time.monotonic() >= ends:
            ends, hits = time.monotonic() + WINDOW_SECONDS, 0
        keys[key] = (ends, hits + 1)
        body = {"key": key, "remaining": max(0, LIMIT - hits - 1), "pod": os.environ.get("POD_NAME")}
        self.answer(200 if hits < LIMIT else 429, body)

    def transfer(self):
        """GET gives a shard's state, PUT takes the last owner's, and DELETE forgets it."""
        body = self.read_body()
        if not self.path.startswith(STATE_PATH) or "Shardset-Transfer" not in self.headers:
            return self.answer(404, {"error": "send POST /v1/route/KEY/hit to the sidecar"})
        shard, epoch = int(self.headers["Shardset-Shard"]), int(self.headers["Shardset-Epoch"])
        # Each machine has its own monotonic clock, so windows travel as the time that is left.
        now = time.monotonic()
        if self.command == "GET":
            state = {key: (ends - now, hits) for key, (ends, hits) in keys_of(shard, epoch).items() if ends > now}
            return self.answer(200, state, STATE_TYPE)
        if self.command == "DELETE":
            with lock:
                if buckets.get(shard, (0,))[0] <= epoch:
                    buckets[shard] = (epoch, {})
            return self.answer(200, {})
        if self.headers["Content-Type"] != STATE_TYPE:
            return self.answer(415, {"error": "another format"})
        keys = {key: (now + left, hits) for key, (left, hits) in json.loads(body).items()}
        with lock:
            # A PUT that the sidecar has given up on must not land after the DELETE that followed it.
            if buckets.get(shard, (0,))[0] < epoch:
                buckets[shard] = (epoch, keys)
        self.answer(200, {})

    do_GET = do_PUT = do_DELETE = transfer

    def read_body(self):
        return self.rfile.read(int(self.headers.get("Content-Length", 0)))

    def answer(self, status, body, content_type="application/json"):
        data = json.dumps(body).encode() + b"\n"
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)

    def log_message(self, *_):
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 128


def tell(path, body):
    sidecar.open(f"{SIDECAR}{path}", json.dumps(body).encode(), timeout=5).close()


def let_go(grant):
    """An app with a database would flush here, before it acknowledges. The state stays, since the GET comes later."""
    keys = keys_of(grant["shard"], grant["epoch"])
    print(json.dumps({"released": grant["shard"], "keys": len(keys)}), flush=True)
    tell(f"/v1/shards/{grant['shard']}/released", {"epoch": grant["epoch"]})


def on_event(event, data):
    if event == "snapshot":
        for grant in data["releasing"]:
            let_go(grant)
    elif event == "releasing":
        let_go(data)


def follow_events():
    while True:
        try:
            with sidecar.open(f"{SIDECAR}/v1/events?alive=true", timeout=5) as stream:
                for line in stream:
                    field, _, value = line.decode().strip().partition(": ")
                    if field == "event":
                        event = value
                    elif field == "data":
                        data = json.loads(value)
                        on_event(event, data)
                        if event == "snapshot":
                            takes_alive = data.get("takesAlive")
                        elif event == "heartbeat" and takes_alive:
                            # If this process freezes, these calls stop, and its shards go to other pods.
                            tell("/v1/alive", {})
        except Exception as error:  # The sidecar is restarting. The next snapshot sets things right.
            print(json.dumps({"error": str(error)}), flush=True)
        time.sleep(1)


# Before the first request: if the last process had shards, their counts are gone, and they must start again.
with contextlib.suppress(OSError):  # A sidecar that is not up yet has no shards.
    tell("/v1/started", {"process": str(uuid.uuid4())})
threading.Thread(target=follow_events, daemon=True).start()
Server(("127.0.0.1", int(os.environ.get("PORT", "8080"))), Limiter).serve_forever()
