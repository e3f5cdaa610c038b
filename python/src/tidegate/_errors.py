"""The errors that callers catch. Each can be pickled, since task queues pass errors between processes."""


class TidegateError(Exception):
    """The base of this package's errors."""

    def __str__(self) -> str:
        return str(self.args[0]) if self.args else ""


class Refused(TidegateError):
    """The gateway, or a proxy before it, would refuse the same request again."""

    def __init__(self, message: str, status: int) -> None:
        super().__init__(message, status)
        self.status = status


class Unavailable(TidegateError):
    """A request failed for as long as it was retried. It may have been stored."""


class RunConflict(TidegateError):
    """What was written doesn't fit the run. `conflict` says why, and `events` and `end` are the run's state."""

    def __init__(self, message: str, conflict: str, events: int, end: str | None) -> None:
        super().__init__(message, conflict, events, end)
        self.conflict = conflict
        self.events = events
        self.end = end


class SourceFailed(TidegateError):
    """A run's source failed, and the run has `events` events. `__cause__` is what the source raised."""

    def __init__(self, message: str, events: int) -> None:
        super().__init__(message, events)
        self.events = events


class UpstreamError(Exception):
    """An upstream's response is not a whole event stream. Callers meet it as the cause of a `SourceFailed`."""
