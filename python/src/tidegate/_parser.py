"""Cuts an upstream's event stream into events by the gateway's rules, so that both count the same events."""

import re
from codecs import BOM_UTF8
from collections.abc import Iterator

from ._errors import UpstreamError
from ._events import block

# No channel's maxEventSize is larger.
MAX_EVENT_BYTES = 8 * 1024 * 1024
_FIELD = re.compile(rb"[A-Za-z0-9_-]*(:|\Z)")


class Parser:
    """Works on bytes, of which only CR and LF end a line. It holds at most one event."""

    def __init__(self) -> None:
        # The stream's first bytes, for as long as they may be a byte-order mark.
        self._head: bytes | None = b""
        self._after_cr = False
        self._line = bytearray()
        self._name = b""
        self._data = bytearray()

    def push(self, chunk: bytes) -> Iterator[bytes]:
        """Yields the blocks that the chunk completes. A fault is raised after the blocks that precede it."""
        if self._head is not None:
            chunk = self._head + chunk
            if BOM_UTF8.startswith(chunk):
                self._head = chunk
                return
            self._head, chunk = None, chunk.removeprefix(BOM_UTF8)
        for piece in chunk.splitlines(keepends=True):
            is_half_of_crlf, self._after_cr = self._after_cr and piece == b"\n", piece.endswith(b"\r")
            if is_half_of_crlf:
                continue
            self._line += piece.rstrip(b"\r\n")
            if not _FIELD.match(self._line):
                raise UpstreamError(f"the upstream sent a line that is no field of an event: {excerpt(self._line)}")
            if len(self._data) + len(self._line) > MAX_EVENT_BYTES + len(b"data: "):
                raise UpstreamError("the upstream sent an event of over 8 MiB")
            if piece.endswith((b"\r", b"\n")):
                yield from self._end_line()

    def finish(self) -> Iterator[bytes]:
        """The stream's end stands for the last event's empty line."""
        if self._line or self._head not in (None, b"", BOM_UTF8):
            raise UpstreamError("the upstream's event stream ended inside a line")
        yield from self._end_line()

    def _end_line(self) -> Iterator[bytes]:
        line, self._line = bytes(self._line), bytearray()
        field, _, value = line.partition(b":")
        if field == b"event":
            self._name = value.removeprefix(b" ")
        elif field == b"data":
            self._data += value.removeprefix(b" ") + b"\n"
        elif not line:
            name, data, self._name, self._data = self._name, self._data, b"", bytearray()
            if data:
                yield block(name, bytes(data[:-1]))


def excerpt(sent: bytes | bytearray) -> str:
    """The start of what an upstream sent, fit for a message."""
    return repr(sent[:300].decode(errors="replace"))
