"""Answers with what Flask reads in each place that can hold a key, and with the key that it was routed by."""

import re

from flask import Flask, request
from werkzeug.middleware.proxy_fix import ProxyFix

app = Flask(__name__)
app.wsgi_app = ProxyFix(app.wsgi_app, x_host=1)


@app.get("/")
@app.get("/<path:rest>")
@app.get("/rooms/<room>/<path:rest>")
@app.get("/rooms/<room>/")
@app.get("/rooms/<room>")
def echo(room=None, rest=None):
    host = re.fullmatch(r"([^.]+)\.example\.com\.?(:\d*)?", request.host.lower())
    return {
        "read": [
            room,
            request.args.get("room"),
            request.headers.get("X-Tenant"),
            request.cookies.get("session"),
            host and host[1],
        ],
        "routedBy": request.headers.get("Shardset-Key"),
    }
