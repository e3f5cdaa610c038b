"""An upstream that follows a script, and a proxy that fails as told."""

import ssl
import threading
import time
from contextlib import suppress
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

# Steps of an upstream's script, beside the bytes that it sends.
SILENCE, CUT = "silence", "cut"
# What the proxy may do in place of passing an answer on, beside answering with a status of its own.
LOSE, STALL = "lose", "stall"


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self):
        self.server.serve(self, self.rfile.read(int(self.headers.get("Content-Length", 0))))

    do_GET = do_DELETE = do_POST

    def handle(self):
        with suppress(OSError):
            super().handle()

    def head(self, status, headers):
        self.send_response(status)
        for name, value in headers.items():
            if value is not None:
                self.send_header(name, value)
        self.end_headers()

    def log_message(self, *_):
        """The tests read what the servers note, and no log."""


class Server(ThreadingHTTPServer):
    def __init__(self, authority=None):
        super().__init__(("127.0.0.1", 0), Handler)
        if authority:
            context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
            authority.issue_cert("127.0.0.1").configure_cert(context)
            self.socket = context.wrap_socket(self.socket, server_side=True)
        self.origin = f"{'https' if authority else 'http'}://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def stop(self):
        self.shutdown()
        self.server_close()


class Upstream(Server):
    """With `status=None` it never answers. Without `chunked`, the body ends with the connection."""

    def __init__(self, *script, status=200, headers=None, chunked=True, authority=None):
        self.script, self.status, self.chunked = script, status, chunked
        self.headers = {"Content-Type": "text/event-stream; charset=utf-8", **(headers or {})}
        self.requests = 0
        self.silent, self.hung_up = threading.Event(), threading.Event()
        super().__init__(authority)

    def serve(self, handler, _):
        self.requests += 1
        handler.close_connection = True
        if self.status:
            handler.head(self.status, {**self.headers, **({"Transfer-Encoding": "chunked"} if self.chunked else {})})
        for step in self.script:
            if step == CUT:
                return
            if step == SILENCE:
                self.silent.set()
                with suppress(OSError):
                    handler.connection.recv(1)
                self.hung_up.set()
                return
            handler.wfile.write(b"%x\r\n%b\r\n" % (len(step), step) if self.chunked else step)
        if self.chunked:
            handler.wfile.write(b"0\r\n\r\n")


class Seen(NamedTuple):
    time: float
    path: str
    body: bytes


class Proxy(Server):
    """`fault` gets each request's number, from 0. With LOSE and STALL, the gateway has stored the request."""

    def __init__(self, port, fault=lambda _: None):
        self.port, self.fault = port, fault
        self.seen = []
        super().__init__()
        self.url = f"{self.origin}/channels/test/jobs"

    def serve(self, handler, body):
        self.seen.append(Seen(time.monotonic(), handler.path, body))
        fault = self.fault(len(self.seen) - 1)
        if isinstance(fault, int):
            # Some proxies' error pages quote the request.
            page = str(handler.headers).encode()
            handler.head(fault, {"Retry-After": "1", "Content-Length": len(page)})
            handler.wfile.write(page)
            return
        gateway = HTTPConnection("127.0.0.1", self.port)
        try:
            gateway.request(handler.command, handler.path, body, dict(handler.headers))
            answer = gateway.getresponse()
            content = answer.read()
        finally:
            gateway.close()
        if fault == STALL:
            handler.connection.recv(1)
        if fault:
            handler.close_connection = True
            return
        handler.head(answer.status, {"Content-Length": len(content)})
        handler.wfile.write(content)
