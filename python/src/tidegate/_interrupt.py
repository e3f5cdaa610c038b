"""Wakes a thread that waits for an HTTP/1 server, and closes that connection.

Closing a response from another thread doesn't end a read that blocks. Before the server has answered, and inside a
caller's generator, there isn't even a response to close. So the socket is taken from the thread's stack.
"""

import ctypes
import socket
import sys
import threading
import traceback
from contextlib import suppress

from ._sources import Unwanted

# Under these modules a socket serves one request. Any other, such as HTTP/2's or a database's, may be shared.
_HTTP1_MODULES = {"httpcore._sync.http11", "httpcore2._sync.http11", "http.client", "urllib3.response"}
_BLOCKING_FUNCTIONS = {"read", "readinto", "write", "send"}


def interrupt(thread: threading.Thread) -> bool:
    """Gives False, and does nothing, unless the thread waits for an HTTP/1 server."""
    ident = thread.ident or 0
    waited_on = _socket_of(ident)
    if waited_on is None:
        return False
    # The thread raises this as it wakes, as it would for Ctrl-C. An SDK would take a mere cut for a reason to retry.
    if sys.implementation.name == "cpython":
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(ident), ctypes.py_object(Unwanted))
    with suppress(OSError):
        # Not SSLSocket's own method, which would take the TLS state from under the thread.
        socket.socket.shutdown(waited_on, socket.SHUT_RDWR)
    return True


def _socket_of(ident: int) -> socket.socket | None:
    innermost = sys._current_frames().get(ident)
    if innermost is None or innermost.f_code.co_name not in _BLOCKING_FUNCTIONS:
        return None
    if not any(frame.f_globals.get("__name__") in _HTTP1_MODULES for frame, _ in traceback.walk_stack(innermost)):
        return None
    owner = innermost.f_locals.get("self")
    found = getattr(owner, "_sock", owner)
    return found if isinstance(found, socket.socket) else None
