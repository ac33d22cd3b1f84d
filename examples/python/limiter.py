"""A rate limiter for each key, in Python's standard library alone."""

import json
import os
import threading
import time
import urllib.request
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

SIDECAR = os.environ.get("SHARDSET_URL", "http://127.0.0.1:7070")
LIMIT = int(os.environ.get("LIMIT", "5"))
WINDOW_SECONDS = 60

# (shard, epoch) -> key -> (end of the window, hits). A new epoch starts empty, because another pod may
# have owned the shard in between.
buckets = {}
sidecar = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Limiter(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.path != "/hit" or "Shardset-Token" not in self.headers:
            return self.answer(404, {"error": "send POST /v1/route/KEY/hit to the sidecar"})
        key = unquote(self.headers["Shardset-Key"])
        _, _, shard, epoch, _ = self.headers["Shardset-Token"].split(":")
        keys = buckets.setdefault((int(shard), int(epoch)), {})
        ends, hits = keys.get(key, (0, 0))
        if time.monotonic() >= ends:
            ends, hits = time.monotonic() + WINDOW_SECONDS, 0
        keys[key] = (ends, hits + 1)
        body = {"key": key, "remaining": max(0, LIMIT - hits - 1), "pod": os.environ.get("POD_NAME")}
        self.answer(200 if hits < LIMIT else 429, body)

    def answer(self, status, body):
        data = json.dumps(body).encode() + b"\n"
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)

    def log_message(self, *_):
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 128


def let_go(grant):
    """A real app would flush the shard's state here, before it acknowledges."""
    dropped = buckets.pop((grant["shard"], grant["epoch"]), {})
    print(json.dumps({"released": grant["shard"], "keys": len(dropped)}), flush=True)
    body = json.dumps({"epoch": grant["epoch"]}).encode()
    sidecar.open(f"{SIDECAR}/v1/shards/{grant['shard']}/released", body, timeout=5).close()


def on_event(event, data):
    if event == "snapshot":
        held = {(grant["shard"], grant["epoch"]) for grant in data["shards"]}
        for gone in set(buckets) - held:
            del buckets[gone]
        for grant in data["releasing"]:
            let_go(grant)
    elif event == "releasing":
        let_go(data)
    elif event == "lost":
        buckets.pop((data["shard"], data["epoch"]), None)


def follow_events():
    while True:
        try:
            with sidecar.open(f"{SIDECAR}/v1/events", timeout=5) as stream:
                for line in stream:
                    field, _, value = line.decode().strip().partition(": ")
                    if field == "event":
                        event = value
                    elif field == "data":
                        on_event(event, json.loads(value))
        except Exception as error:  # The sidecar is restarting. The next snapshot sets things right.
            print(json.dumps({"error": str(error)}), flush=True)
        time.sleep(1)


threading.Thread(target=follow_events, daemon=True).start()
Server(("127.0.0.1", int(os.environ.get("PORT", "8080"))), Limiter).serve_forever()
