"""A gRPC app with one method of each kind. Messages are plain bytes, so nothing has to be generated."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

import grpc


def who(_request, _context):
    return os.environ["POD_NAME"].encode()


def echo(request, context):
    own = [(name, value) for name, value in context.invocation_metadata() if name.startswith("x-")]
    context.send_initial_metadata(own)
    context.set_trailing_metadata(own[::-1])
    return request


def fail(request, context):
    context.abort(grpc.StatusCode.NOT_FOUND, request.decode())


def join(requests, _context):
    return b"+".join(requests)


def split(request, _context):
    yield from request.split()


def chat(requests, _context):
    yield b"welcome"
    for request in requests:
        yield request.upper()


METHODS = {
    "Who": grpc.unary_unary_rpc_method_handler(who),
    "Echo": grpc.unary_unary_rpc_method_handler(echo),
    "Fail": grpc.unary_unary_rpc_method_handler(fail),
    "Join": grpc.stream_unary_rpc_method_handler(join),
    "Split": grpc.unary_stream_rpc_method_handler(split),
    "Chat": grpc.stream_stream_rpc_method_handler(chat),
}

server = grpc.server(ThreadPoolExecutor(16), [grpc.method_handlers_generic_handler("test.App", METHODS)])
server.add_insecure_port(f"127.0.0.1:{os.environ['PORT']}")
signal.signal(signal.SIGTERM, lambda *_: server.stop(grace=10))
server.start()
server.wait_for_termination()
