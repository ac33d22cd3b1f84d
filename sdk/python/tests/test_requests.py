import asyncio
from datetime import datetime

import httpx
import pytest
from conftest import problem

from shardset import OutcomeUnknownError, PermanentError, RetryableError, StaleOwnerError

pytestmark = pytest.mark.anyio


async def test_a_call_that_reached_no_app_is_repeated(sidecar):
    sidecar.answers = [httpx.ConnectError(""), problem("no_owner", "retryable"), httpx.Response(503)]
    assert (await sidecar.client.send("k", "/")).status_code == 503
    assert len(sidecar.requests) == 3


@pytest.mark.parametrize(
    ("failure", "error"),
    [(lambda: httpx.ReadError(""), OutcomeUnknownError), (lambda: problem("conflict", "retryable"), RetryableError)],
)
async def test_a_call_that_may_have_reached_the_app_is_repeated_only_with_a_key(sidecar, failure, error):
    sidecar.answers = [failure(), failure()]
    with pytest.raises(error):
        await sidecar.client.send("k", "/")
    assert (await sidecar.client.send("k", "/", idempotency_key="a")).is_success


async def test_an_error_has_its_request_id(sidecar):
    sidecar.answers = [problem("outcome_unknown", "permanent")]
    sidecar.answers[0].headers["shardset-request-id"] = "request-1"
    with pytest.raises(OutcomeUnknownError) as raised:
        await sidecar.client.send("k", "/")
    assert raised.value.request_id == "request-1"


async def test_not_delivered_does_not_hide_may_have_been(sidecar):
    sidecar.answers = [httpx.ReadError(""), *[httpx.ConnectError("")] * 100]
    with pytest.raises(OutcomeUnknownError):
        await sidecar.client.send("k", "/", idempotency_key="a", timeout=1)
    assert len(sidecar.requests) > 1


async def test_a_path_cannot_lead_to_another_key(sidecar):
    await sidecar.client.send("..", "/../other/a b#?x=1", params={"y": "&"})
    assert sidecar.requests[0].extensions["target"] == b"/v1/route/../../other/a%20b%23?x=1&y=%26"


async def test_no_cookie_passes_from_one_call_to_the_next(sidecar):
    sidecar.answers = [httpx.Response(200, headers={"set-cookie": "user=a"})]
    await sidecar.client.send("a", "/")
    await sidecar.client.send("b", "/")
    assert "cookie" not in sidecar.requests[1].headers


async def test_first_reads_that_overlap_cannot_span_two_grants(sidecar):
    sidecar.answers = [httpx.Response(200, headers={"shardset-token": f"v1:a/b:0:{each}:1"}) for each in (1, 2)]
    state = sidecar.client.state("k")
    _, second = await asyncio.gather(state.get("a"), state.get("b"), return_exceptions=True)
    assert isinstance(second, StaleOwnerError)
    await state.put("a", 1)
    assert sidecar.requests[-1].headers["shardset-token"] == "v1:a/b:0:1:1"


async def test_a_sidecar_without_the_route_is_no_missing_value(sidecar):
    sidecar.answers = [httpx.Response(404, headers={"shardset-error": "not_found"})]
    with pytest.raises(PermanentError):
        await sidecar.client.state("k").get("a", 0)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda client: client.send(7, "/"), "must be a str"),
        (lambda client: client.send("k", "run"), "begin with /"),
        (lambda client: client.send("k", "/", body=1), "'body'"),
        (lambda client: client.send("k", "/", idempotency_key=""), "not empty"),
        (lambda client: client.state("k").put("a", float("nan")), "JSON"),
        (lambda client: client.state("k").set_alarm("a", "/", after=1, every=1), "exactly one"),
        (lambda client: client.state("k").set_alarm("a", "/", at=datetime.fromisoformat("2030-01-01")), "time zone"),
    ],
)
async def test_bad_input_is_refused_before_any_request(sidecar, use, message):
    with pytest.raises((TypeError, ValueError), match=message):
        await use(sidecar.client)
    assert sidecar.requests == []
