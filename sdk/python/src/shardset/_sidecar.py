"""HTTP to the sidecar.

It uses httpx's transports without a client, which would heed proxy variables, log keys, and carry one key's cookies to
the next.
"""

import asyncio
import contextlib
import math
import ssl
import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from typing import Any, Literal, TypeAlias, cast

import httpx

from ._errors import OutcomeUnknownError, PermanentError, RetryableError, ShardSetError, error_of
from ._formats import to_json

MAX_RESPONSE_BYTES = 64 * 2**20
_MAX_IDLE_CONNECTIONS = 64

Lane: TypeAlias = Literal["open", "state", "holds", "brief", "lease"]
# Each kind of request has connections of its own, so that none starves another. Those in "open" may wait for each
# other, so a limit could deadlock them. The sidecar bounds them instead, with `overloaded`.
_LIMITS: dict[Lane, int | None] = {"open": None, "state": 32, "holds": 32, "brief": 16, "lease": None}
# Never used. Without it, each transport would load the system's certificates.
_TLS = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)


class _Pool:
    """A transport for each connection, since httpx's own pool takes quadratic time with hundreds of them."""

    def __init__(self, limit: int | None) -> None:
        self.room = asyncio.Semaphore(limit) if limit else contextlib.nullcontext()
        self.idle: list[httpx.AsyncBaseTransport] = []

    async def put_back(self, transport: httpx.AsyncBaseTransport) -> None:
        if len(self.idle) < _MAX_IDLE_CONNECTIONS:
            self.idle.append(transport)
        else:
            await transport.aclose()


class _Body(httpx.AsyncByteStream):
    def __init__(self, stream: httpx.AsyncByteStream, limit: float, on_close: Callable[[], Awaitable[None]]) -> None:
        self._stream, self._room, self._on_close = stream, limit, on_close

    async def __aiter__(self) -> AsyncIterator[bytes]:
        try:
            async for chunk in self._stream:
                self._room -= len(chunk)
                if self._room < 0:
                    raise PermanentError("answer_not_kept", f"the response is over {MAX_RESPONSE_BYTES} bytes")
                yield chunk
        except httpx.TransportError as error:
            raise OutcomeUnknownError("outcome_unknown", f"the response broke off: {error!r}") from error

    async def aclose(self) -> None:
        await self._stream.aclose()
        await self._on_close()


class Sidecar:
    def __init__(self, url: str) -> None:
        self.url = url.rstrip("/")
        if httpx.URL(url).scheme != "http":
            raise ValueError(f"the sidecar's URL must be like http://127.0.0.1:7070, not {url!r}")
        # The test kit puts its own here.
        self.transport: httpx.AsyncBaseTransport | None = None
        self._local = threading.local()

    def build(self, method: str, target: str, **options: Any) -> httpx.Request:
        # The extension is sent as it is, whereas the URL loses a segment such as `..`.
        return httpx.Request(method, self.url + target, extensions={"target": target.encode()}, **options)

    async def exchange(
        self, request: httpx.Request, lane: Lane, timeout: float, *, stream: bool = False
    ) -> httpx.Response:
        """Sends a request once. An error of the sidecar is returned like any response."""
        pool, is_sent = self._pools()[lane], False
        try:
            async with asyncio.timeout(timeout), pool.room:
                is_sent = True
                response = await self._open(request, pool, math.inf if stream else MAX_RESPONSE_BYTES)
                if not stream or "shardset-error" in response.headers:
                    async with contextlib.aclosing(response):
                        await response.aread()
                return response
        except httpx.LocalProtocolError as error:
            raise ValueError(f"the request cannot be sent: {error}") from error
        except (httpx.TransportError, TimeoutError) as error:
            detail = f"the sidecar at {self.url} did not answer: {error!r}"
            if is_sent and not isinstance(error, httpx.ConnectError):
                raise OutcomeUnknownError("outcome_unknown", detail) from error
            raise RetryableError("unavailable", detail) from error

    async def ask(
        self, method: str, target: str, body: Mapping[str, Any] | None = None, *, lane: Lane, timeout: float = 10
    ) -> Any:
        """Makes a request of the sidecar's own API that is safe to repeat, and gives its JSON."""
        # Under `hash: explicit`, a sidecar shows its map only to a client that names itself.
        headers = {"user-agent": "shardset-python"} | ({} if body is None else {"content-type": "application/json"})
        request = self.build(method, target, headers=headers, content=None if body is None else to_json(body))
        try:
            response = checked(await self.exchange(request, lane, timeout))
        except OutcomeUnknownError as error:
            raise RetryableError("unavailable", error.detail) from error
        return response.json() if response.content else None

    async def close(self) -> None:
        for pool in self._pools().values():
            while pool.idle:
                await pool.idle.pop().aclose()

    async def _open(self, request: httpx.Request, pool: _Pool, limit: float) -> httpx.Response:
        transport = pool.idle.pop() if pool.idle else httpx.AsyncHTTPTransport(verify=_TLS, trust_env=False)
        response = await (self.transport or transport).handle_async_request(request)
        response.request = request
        response.stream = _Body(cast(httpx.AsyncByteStream, response.stream), limit, lambda: pool.put_back(transport))
        return response

    def _pools(self) -> dict[Lane, _Pool]:
        """A connection belongs to one event loop, and a client that is a global may outlive several."""
        loop = asyncio.get_running_loop()
        if getattr(self._local, "loop", None) is not loop:
            self._local.loop = loop
            self._local.pools = {lane: _Pool(limit) for lane, limit in _LIMITS.items()}
        return cast(dict[Lane, _Pool], self._local.pools)


def _error_in(response: httpx.Response) -> ShardSetError:
    code = response.headers["shardset-error"]
    try:
        problem = response.json()
    except ValueError:  # The response to a HEAD has no body.
        problem = {"class": "retryable" if response.status_code == 503 else "permanent"}
    error = error_of(code, problem.get("class", ""), problem.get("detail", response.reason_phrase))
    error.request_id = response.headers.get("shardset-request-id")
    return error


def checked(response: httpx.Response) -> httpx.Response:
    """For the sidecar's own API, where any status but 2xx is an error."""
    if response.is_success or "shardset-error" in response.headers:
        return from_app(response)
    raise PermanentError("bad_response", f"the status {response.status_code} is not from a sidecar. Check SHARDSET_URL")


def from_app(response: httpx.Response) -> httpx.Response:
    if "shardset-error" in response.headers:
        raise _error_in(response)
    return response
