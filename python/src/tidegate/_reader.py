"""Reads a source that blocks, in a thread of its own."""

import contextvars
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack
from typing import Any

from ._errors import UpstreamError
from ._events import block_of
from ._interrupt import interrupt
from ._parser import Parser
from ._sources import Unwanted, check_source, is_async, is_event_stream, is_function, no_event_stream, response_in

# Seconds between looks at an unwanted reader that hasn't ended, and how long they go on.
WATCH_INTERVAL = 0.1
WATCH_TIME = 60


class Reader:
    """Passes the source's events to `add`, which may block, and says if more are wanted. Then it calls `finish`."""

    def __init__(
        self,
        source: object,
        arguments: tuple[int, ...],
        add: Callable[[bytes], bool],
        finish: Callable[[BaseException | None], object],
    ) -> None:
        self._add = add
        self._is_unwanted = False
        self._has_read = threading.Event()
        context = contextvars.copy_context()
        self._thread = threading.Thread(
            target=lambda: finish(context.run(self._read, source, arguments)), name="tidegate-source", daemon=True
        )
        self._thread.start()

    def stop(self) -> None:
        """Returns at once. The reader ends at the source's next event, or is woken if it waits for an upstream."""
        self._is_unwanted = True
        if not self._has_read.is_set():
            threading.Thread(target=self._watch, name="tidegate-stop", daemon=True).start()

    def join(self, timeout: float) -> None:
        self._thread.join(timeout)

    def _watch(self) -> None:
        deadline = time.monotonic() + WATCH_TIME
        while not self._has_read.wait(WATCH_INTERVAL) and time.monotonic() < deadline:
            if interrupt(self._thread):
                return

    def _read(self, source: object, arguments: tuple[int, ...]) -> BaseException | None:
        failure = None
        try:
            with ExitStack() as opened:
                try:
                    for block in self._blocks(source, arguments, opened):
                        if not self._add(block):
                            raise Unwanted
                except BaseException as error:
                    # Noted here, since a source's context manager may swallow it.
                    failure = error
                    raise
                finally:
                    self._has_read.set()
        except BaseException as error:  # noqa: BLE001 (the caller's thread raises it)
            return failure or error
        return failure

    def _blocks(self, source: Any, arguments: tuple[int, ...], opened: ExitStack) -> Iterator[bytes]:
        if is_function(source):
            source = source(*arguments)
            check_source(source, resume=False)
            refuse_async(source)
        if response_in(source) is None and isinstance(source, AbstractContextManager):
            source = opened.enter_context(source)
        else:
            opened.callback(close, source)
        response = response_in(source)
        if response is None:
            yield from map(block_of, source)
            return
        parser, chunks = Parser(), _chunks(response)
        opened.callback(close, chunks)
        if not is_event_stream(response):
            raise no_event_stream(response, next(chunks, b""))
        for chunk in chunks:
            # An upstream that sends only comments gives no event at which to stop.
            if self._is_unwanted:
                raise Unwanted
            yield from parser.push(chunk)
        yield from parser.finish()


def refuse_async(source: object) -> None:
    if is_async(source) and not (response_in(source) is None and hasattr(source, "__iter__")):
        raise TypeError(f"{type(source).__name__} is an async source, which takes an AsyncChannel")


def close(source: object) -> None:
    if not is_function(source) and callable(method := getattr(source, "close", None)):
        method()


def _chunks(response: Any) -> Iterator[bytes]:
    """The body's bytes as they arrive."""
    if hasattr(response, "iter_bytes"):
        yield from response.iter_bytes()
    elif response.raw.closed:
        # Either requests has read it all, or the caller has closed it, which must not pass for an empty answer.
        if not response.content and is_event_stream(response):
            raise UpstreamError("the upstream's response was closed before it was read")
        yield response.content
    elif hasattr(response.raw, "read1"):
        # iter_content would wait for a full buffer, unless the body is chunked.
        yield from iter(lambda: response.raw.read1(65536, decode_content=True), b"")
    else:
        yield from response.iter_content(None if response.raw.chunked else 1)
