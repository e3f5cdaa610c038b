"""Decides which request a named run's writer sends next, and what each answer means. There is no I/O, and no clock."""

import math
from collections import deque
from dataclasses import dataclass
from enum import Enum, auto
from typing import Literal

from ._calls import run_path
from ._errors import RunConflict, SourceFailed, TidegateError, UpstreamError
from ._exchange import Answer, Request

# Seconds between requests that carry events, unless a full body or the end is waiting.
SPACING = 0.05
# Seconds between requests while the source is silent. It is under the shortest idleTimeout.
KEEP_ALIVE = 0.9
# A quarter of what nginx takes by default. A larger event travels alone.
BODY_BYTES = 256 * 1024
BODY_EVENTS = 500
# The source waits while the gateway has yet to confirm this much.
BUFFER_BYTES = 4 * BODY_BYTES
BUFFER_EVENTS = 4 * BODY_EVENTS


@dataclass(frozen=True)
class RunResult:
    """A run that was written to its end, or stopped. `events` counts the whole run."""

    events: int
    end: Literal["complete", "cancelled"]


class Phase(Enum):
    # The gateway has yet to confirm the run, and the source is untouched.
    STARTING = auto()
    # The source is being read.
    READING = auto()
    # The source has no more, and what it gave is being sent.
    ENDING = auto()
    OVER = auto()


class Writer:
    """A shell asks for the `next` request, sends it, and has the writer `take` the answer, until the phase is OVER.

    Meanwhile the source's reader calls `add` for each event, and then `finish`.
    """

    def __init__(self, topic: str, id: str, resume: bool, idle_timeout: float | None) -> None:
        if idle_timeout is not None and not 1 <= idle_timeout < math.inf:
            raise ValueError(f"idle_timeout must be at least 1 second, and is {idle_timeout}")
        self.phase = Phase.STARTING
        self._path = run_path(id)
        self._query = {"topic": topic, "idleTimeout": f"{math.ceil(idle_timeout)}s" if idle_timeout else None}
        self._resume = resume
        # The events that the gateway has yet to confirm, and how many of the run precede them.
        self._blocks: deque[bytes] = deque()
        self._bytes = 0
        self._offset = 0
        # How many events that are still to come from the source the run has already, and can't compare.
        self._to_skip = 0
        # What the gateway last said of the run.
        self._stored = 0
        self._end: str | None = None
        # Of the request in flight: how many events it has, and whether it ends the run.
        self._sent = (0, False)
        self._keep_alive_at = self._events_at = -math.inf
        # What the caller gets in place of a result, unless the run turns out to be cancelled.
        self._failure: BaseException | None = None
        self._refusal: TidegateError | None = None

    @property
    def source_arguments(self) -> tuple[int, ...]:
        """What a source's function is called with, once the run has started."""
        return (self._offset,) if self._resume else ()

    @property
    def is_full(self) -> bool:
        """Whether the source must wait before it adds an event."""
        return self.phase is Phase.READING and (self._bytes >= BUFFER_BYTES or len(self._blocks) >= BUFFER_EVENTS)

    def add(self, block: bytes) -> bool:
        """Takes the source's next event. False says that no more are wanted."""
        if self.phase is not Phase.READING:
            return False
        if self._to_skip:
            self._to_skip -= 1
        else:
            self._blocks.append(block)
            self._bytes += len(block)
        return True

    def finish(self, failure: BaseException | None) -> None:
        """The source has no more events, or has failed."""
        if self.phase is Phase.READING:
            self.phase, self._failure = Phase.ENDING, failure

    def next(self, now: float) -> Request | float:
        """The request to send, or the seconds after which to ask again. Ask sooner after `add` or `finish`."""
        blocks = self._body()
        has_all = len(blocks) == len(self._blocks)
        if self.phase is Phase.READING and has_all:
            due = self._events_at if blocks else self._keep_alive_at
            if now < due:
                return due - now
        self._keep_alive_at = now + KEEP_ALIVE
        if blocks:
            self._events_at = now + SPACING
        offset, end = self._offset, None
        if self.phase is Phase.ENDING and has_all:
            end = "complete" if self._failure is None and self._refusal is None else "aborted"
            # A source that stopped among the skipped events gives its true length, which the gateway finds short.
            offset -= self._to_skip
        self._sent = (len(blocks), end is not None)
        body = b":\n" if self.phase is Phase.STARTING else b"".join(blocks)
        query = {**self._query, "offset": offset, "end": end}
        return Request("POST", self._path, query, {b"Content-Type": b"text/event-stream"}, body)

    def take(self, answer: Answer) -> None:
        """Takes the answer to the last request, after any retries."""
        has_state = isinstance(answer.body.get("events"), int)
        if has_state:
            self._stored, self._end = answer.body["events"], answer.body.get("end")
        if self._end == "cancelled":
            self.phase = Phase.OVER
        elif has_state and answer.is_success:
            self._confirmed()
        elif has_state and answer.status == 409:
            self._conflict(answer)
        elif answer.status in (400, 413):
            self._abort(answer.error())
        else:
            self._stop(answer.error())

    def result(self) -> RunResult:
        """For a writer whose phase is OVER. Raises unless the run is whole or cancelled."""
        if self._end == "cancelled":
            return RunResult(self._stored, "cancelled")
        if (failure := self._failure) is not None:
            cause = failure if isinstance(failure, UpstreamError) else f"{type(failure).__name__}: {failure}"
            state = f"is {self._end} after {self._stored} events" if self._end else f"wasn't ended: {self._refusal}"
            raise SourceFailed(f"the source failed: {cause}. The run {state}", self._stored) from failure
        if self._refusal is not None:
            raise self._refusal
        return RunResult(self._stored, "complete")

    def _body(self) -> list[bytes]:
        blocks: list[bytes] = []
        size = 0
        for block in self._blocks:
            size += len(block)
            if blocks and (size > BODY_BYTES or len(blocks) == BODY_EVENTS):
                break
            blocks.append(block)
        return blocks

    def _confirmed(self) -> None:
        count, has_ended = self._sent
        self._advance(count)
        if has_ended:
            self.phase = Phase.OVER
        elif self._end == "aborted":
            message = f"the run was aborted after {self._stored} events, so another attempt needs another id"
            self._stop(RunConflict(message, "ended", self._stored, self._end))
        elif self.phase is Phase.STARTING and self._resume:
            self._offset = self._stored
            self.phase = Phase.OVER if self._end else Phase.READING
        elif self.phase is Phase.STARTING:
            # A run that is complete is written again too, which tells whether this is the same answer.
            self.phase = Phase.READING

    def _conflict(self, answer: Answer) -> None:
        conflict = str(answer.body.get("conflict"))
        error = RunConflict(answer.summary, conflict, self._stored, self._end)
        if conflict == "expired" and self.phase is Phase.STARTING:
            self._confirmed()
        elif conflict == "expired" and self._stored > self._offset:
            self._advance(self._stored - self._offset)
        elif conflict == "taken-over" and answer.attempts > 1:
            # The other request may be an earlier attempt that a proxy delivered late, so the events are sent again.
            return
        elif conflict == "offset":
            # The run has lost events that it had confirmed. They are no longer here, so it can't become whole.
            self._offset, self._to_skip = self._stored, 0
            self._abort(error)
        else:
            self._stop(error)

    def _advance(self, count: int) -> None:
        held = min(count, len(self._blocks))
        self._bytes -= sum(len(self._blocks.popleft()) for _ in range(held))
        self._offset += count
        self._to_skip += count - held

    def _abort(self, refusal: TidegateError) -> None:
        """Gives up the events that are left, and tells the run's readers with one more request."""
        if self.phase is Phase.STARTING or self._refusal is not None or self._end is not None:
            self._stop(refusal)
        else:
            self._blocks.clear()
            self.phase, self._refusal, self._bytes = Phase.ENDING, refusal, 0

    def _stop(self, refusal: TidegateError) -> None:
        """Leaves the run as it is, for a retried worker or another writer."""
        self.phase, self._refusal = Phase.OVER, self._refusal or refusal
