import gzip
import hashlib
import os
import threading

from flask import Flask, Response, jsonify, request, send_file
from werkzeug.middleware.proxy_fix import ProxyFix

FILE = os.environ["FILE"]
app = Flask(__name__)
app.wsgi_app = ProxyFix(app.wsgi_app, x_for=0, x_proto=0, x_prefix=1)
released = threading.Semaphore(0)


@app.get("/file")
def file():
    return send_file(FILE)


@app.get("/download")
def download():
    response = Response(b"%PDF", mimetype="application/pdf")
    response.headers["Content-Disposition"] = 'attachment; filename="résumé.pdf"'
    return response


@app.get("/items/")
def items():
    return "the items"


@app.get("/cookies")
def cookies():
    response = jsonify(cookie=request.headers.get("Cookie"))
    response.set_cookie("a", "1", expires=4_000_000_000)
    response.set_cookie("b", "2", httponly=True)
    return response


@app.post("/upload")
def upload():
    return hashlib.sha256(request.get_data()).hexdigest()


@app.post("/refuse")
def refuse():
    return "too large", 413


@app.get("/stream")
def stream():
    def parts():
        yield "first"
        released.acquire()
        yield "second"

    return Response(parts(), mimetype="text/plain")


@app.post("/release")
def release():
    released.release()
    return "", 204


@app.get("/gzip")
def zipped():
    return gzip.compress(b"zipped " * 1000, mtime=0), {"Content-Encoding": "gzip"}
