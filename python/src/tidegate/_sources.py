"""Tells the kinds of source apart. They are known by their shape, since SDKs bring HTTP libraries of their own."""

from collections.abc import AsyncIterable, Awaitable, Callable, Iterable, Mapping
from contextlib import AbstractAsyncContextManager, AbstractContextManager
from typing import Any, Protocol

from ._errors import UpstreamError
from ._parser import excerpt

# Seconds that a call waits for its source to close. A source that takes longer closes in the background.
CLOSE_PATIENCE = 0.5


class Response(Protocol):
    @property
    def status_code(self) -> int: ...


Readable = Response | Iterable[object] | AbstractContextManager[object]
Source = Readable | Callable[..., Readable]
AsyncReadable = Readable | AsyncIterable[object] | AbstractAsyncContextManager[object] | Awaitable[object]
AsyncSource = AsyncReadable | Callable[..., AsyncReadable]


class Unwanted(BaseException):
    """Unwinds a source's reader when the run needs no more. It is no `Exception`, so that SDKs don't retry after it."""


def is_function(source: object) -> bool:
    # What @contextmanager gives can be called too, as a decorator.
    return callable(source) and not isinstance(source, AbstractContextManager | AbstractAsyncContextManager)


def check_source(source: object, resume: bool) -> None:
    """Finds a caller's slips, before they cost a run's id."""
    if resume and not is_function(source):
        raise TypeError("with resume=True the source must be a function, which is told how many events the run has")
    kinds = Iterable, AsyncIterable, Awaitable, AbstractContextManager, AbstractAsyncContextManager
    is_known = is_function(source) or response_in(source) is not None or isinstance(source, kinds)
    if not is_known or isinstance(source, str | bytes | Mapping):
        kind = type(source).__name__
        raise TypeError(f"a source is a response, an iterable of events, or a function that gives one, and not {kind}")


def response_in(source: object) -> Any:
    """The HTTP response that the source is, or that it wraps as an SDK's responses and streams do. Otherwise None."""
    candidates = getattr(source, "http_response", None), getattr(source, "response", None), source
    return next((candidate for candidate in candidates if hasattr(candidate, "status_code")), None)


def is_async(source: object) -> bool:
    response = response_in(source)
    if response is not None:
        return hasattr(getattr(response, "stream", None), "__aiter__") and not hasattr(response.stream, "__iter__")
    return isinstance(source, AsyncIterable | Awaitable | AbstractAsyncContextManager)


def is_event_stream(response: Any) -> bool:
    """Whether the response is a success, and says nothing against being an event stream."""
    presumed = "" if response.headers.get("content-length") == "0" else "text/event-stream"
    kind: str = response.headers.get("content-type", presumed).partition(";")[0]
    has_content = 200 <= response.status_code < 300 and response.status_code not in (204, 205)
    return has_content and kind.strip().lower() == "text/event-stream"


def no_event_stream(response: Any, first_chunk: bytes) -> UpstreamError:
    kind = response.headers.get("content-type", "no content type")
    return UpstreamError(
        f"the upstream answered {response.status_code} with {kind}, in place of an event stream: {excerpt(first_chunk)}"
    )
