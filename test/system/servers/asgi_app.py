import gzip
import hashlib
import os
from asyncio import Semaphore
from functools import cache

from starlette.applications import Starlette
from starlette.responses import FileResponse, JSONResponse, Response, StreamingResponse
from starlette.routing import Route


@cache
def released():
    return Semaphore(0)


async def file(request):
    path = os.environ["FILE"]
    return FileResponse(path, method=request.method, stat_result=os.stat(path))


async def download(request):
    response = Response(b"%PDF")
    response.headers["content-disposition"] = 'attachment; filename="résumé.pdf"'
    return response


async def items(request):
    return Response("the items")


async def cookies(request):
    response = JSONResponse({"cookie": request.headers.get("cookie")})
    response.set_cookie("a", "1", expires="Tue, 02 Oct 2096 07:06:40 GMT")
    response.set_cookie("b", "2", httponly=True)
    return response


async def upload(request):
    return Response(hashlib.sha256(await request.body()).hexdigest())


async def refuse(request):
    return Response("too large", 413)


async def stream(request):
    async def parts():
        yield "first"
        await released().acquire()
        yield "second"

    return StreamingResponse(parts(), media_type="text/plain")


async def release(request):
    released().release()
    return Response(status_code=204)


async def zipped(request):
    return Response(gzip.compress(b"zipped " * 1000, mtime=0), headers={"content-encoding": "gzip"})


app = Starlette(
    routes=[
        Route("/file", file),
        Route("/download", download),
        Route("/items/", items),
        Route("/cookies", cookies),
        Route("/upload", upload, methods=["POST"]),
        Route("/refuse", refuse, methods=["POST"]),
        Route("/stream", stream),
        Route("/release", release, methods=["POST"]),
        Route("/gzip", zipped),
    ]
)
