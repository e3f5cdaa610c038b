"""For backends of Tidegate: publish events, sign subscribers' JWTs, and write runs."""

from ._async_channel import AsyncChannel
from ._calls import Entry, Published, Run, RunPage
from ._channel import Channel
from ._errors import Refused, RunConflict, SourceFailed, TidegateError, Unavailable
from ._events import Event
from ._signing import sign_token
from ._writer import RunResult

__all__ = [
    "AsyncChannel",
    "Channel",
    "Entry",
    "Event",
    "Published",
    "Refused",
    "Run",
    "RunConflict",
    "RunPage",
    "RunResult",
    "SourceFailed",
    "TidegateError",
    "Unavailable",
    "sign_token",
]
