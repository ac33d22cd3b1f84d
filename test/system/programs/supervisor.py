"""Keeps PORT open for a Node program, and starts the program again at each SIGHUP."""

import os
import signal
import socket
import subprocess
import sys

listener = socket.create_server(("127.0.0.1", int(os.environ["PORT"])))
# The program is to listen on that socket, whatever it asks for.
INHERIT = (
    "data:text/javascript,import {Server} from 'node:net'; const {listen} = Server.prototype;"
    f"Server.prototype.listen = function () {{ return listen.call(this, {{fd: {listener.fileno()}}}); }};"
)
node, program = sys.argv[1:]
SIGNALS = {signal.SIGHUP, signal.SIGTERM}
signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
while True:
    child = subprocess.Popen([node, "--import", INHERIT, program], pass_fds=[listener.fileno()])
    received = signal.sigwait(SIGNALS)
    child.kill()
    child.wait()
    if received == signal.SIGTERM:
        break
    print("restarting", flush=True)
