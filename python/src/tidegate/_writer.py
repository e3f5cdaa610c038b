"""Decides which request a named run's writer sends next, and what each answer means. There is no I/O, and no clock."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Literal

from ._calls import run_path
from ._endpoint import Endpoint
from ._errors import RunConflict, SourceFailed, TidegateError, UpstreamError
from ._exchange import Answer, Attempt, Exchange, Request

# Seconds between requests that carry events, unless a full body or the end is waiting.
SPACING = 0.05
# Seconds that events wait after an answer, for each other request that the channel has open. So a busy process sends
# fewer and larger bodies, which cost it less.
CROWD_SPACING = 0.02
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


@dataclass(frozen=True)
class Sent:
    """The request in flight."""

    at: float = 0
    events: int = 0
    ends: bool = False


@dataclass(frozen=True)
class Doubt:
    """A request with events has failed, and the writer asks how far the run is before it goes on or gives up."""

    events: int
    # The failure, if retry_for allows no further attempt.
    last: Answer | None


class Writer:
    """A shell asks for the `next` request, sends it once, and has the writer `take` that, until the phase is OVER.

    Meanwhile the source's reader calls `add` for each event, and then `finish`.
    """

    def __init__(
        self,
        endpoint: Endpoint,
        open_requests: Callable[[], int],
        topic: str,
        id: str,
        resume: bool,
        idle_timeout: float | None,
    ) -> None:
        if idle_timeout is not None and not 1 <= idle_timeout < math.inf:
            raise ValueError(f"idle_timeout must be at least 1 second, and is {idle_timeout}")
        self.phase = Phase.STARTING
        self._endpoint = endpoint
        self._open_requests = open_requests
        self._path = run_path(id)
        self._query = {"topic": topic, "idleTimeout": f"{math.ceil(idle_timeout)}s" if idle_timeout else None}
        self._resume = resume
        # The events that the gateway has yet to confirm, and how many of the run precede them.
        self._blocks: deque[bytes] = deque()
        self._bytes = 0
        self._offset = 0
        # How far this writer's unanswered requests may have taken the run, from a point at which it had no other events.
        self._own_through = 0
        # What the gateway last said of the run.
        self._stored = 0
        self._end: str | None = None
        self._sent = Sent()
        # Fewer while the gateway is too slow for a full body, as under a quota.
        self._body_events = BODY_EVENTS
        # The attempts since the run last advanced, or a request was answered.
        self._exchange: Exchange | None = None
        self._doubt: Doubt | None = None
        # Whether an attempt has failed since the last answer, and so may yet reach the gateway.
        self._has_stray = False
        self._keep_alive_at = self._events_at = self._retry_at = -math.inf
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
        self._blocks.append(block)
        self._bytes += len(block)
        return True

    def finish(self, failure: BaseException | None) -> None:
        """The source has no more events, or has failed."""
        if self.phase is Phase.READING:
            self.phase, self._failure = Phase.ENDING, failure

    def next(self, now: float) -> Request | float:
        """The request to send, or the seconds after which to ask again. Ask sooner after `add` or `finish`."""
        if now < self._retry_at:
            return self._retry_at - now
        if self._doubt is not None:
            return self._request(Sent(now), b"", None)
        blocks = self._body()
        has_all = len(blocks) == len(self._blocks)
        if self.phase is Phase.READING and has_all:
            due = self._events_at if blocks else self._keep_alive_at
            if now < due:
                return due - now
        self._keep_alive_at = now + KEEP_ALIVE
        if blocks:
            self._events_at = now + SPACING
        end = None
        if self.phase is Phase.ENDING and has_all:
            end = "complete" if self._failure is None and self._refusal is None else "aborted"
        body = b":\n" if self.phase is Phase.STARTING else b"".join(blocks)
        return self._request(Sent(now, len(blocks), end is not None), body, end)

    def take(self, attempt: Attempt, now: float) -> None:
        """Takes what came of the last request."""
        self._exchange = self._exchange or Exchange(self._endpoint.url, self._endpoint.retry_for, self._sent.at)
        answer = self._exchange.take(attempt, now)
        if not isinstance(answer, Answer) or answer.is_temporary:
            self._failed(answer, now)
            return
        stored, end = self._stored, self._end
        doubt, self._doubt = self._doubt, None
        has_state = isinstance(answer.body.get("events"), int)
        if has_state:
            self._stored, self._end = answer.body["events"], answer.body.get("end")
        if self._end == "cancelled":
            self.phase = Phase.OVER
        elif has_state and answer.is_success and doubt is not None:
            self._resolve(doubt, has_advanced=self._stored > stored or self._end != end)
            return
        elif has_state and answer.is_success:
            # A repeat is quick under any quota, so only new events show that a larger body would be in time.
            if self._stored - stored >= self._body_events and now - self._sent.at < self._endpoint.timeout / 4:
                self._body_events = min(2 * self._body_events, BODY_EVENTS)
            if self._sent.events:
                self._events_at = max(self._events_at, now + min(CROWD_SPACING * self._open_requests(), KEEP_ALIVE))
            self._confirmed()
        elif has_state and answer.status == 409:
            self._conflict(answer)
        elif answer.status in (400, 413):
            self._abort(answer.error())
        else:
            self._stop(answer.error())
        self._exchange, self._has_stray = None, False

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
            if blocks and (size > BODY_BYTES or len(blocks) == self._body_events):
                break
            blocks.append(block)
        return blocks

    def _request(self, sent: Sent, body: bytes, end: str | None) -> Request:
        self._sent = sent
        query = {**self._query, "offset": self._offset, "end": end}
        return Request("POST", self._path, query, {b"Content-Type": b"text/event-stream"}, body)

    def _failed(self, step: Answer | float, now: float) -> None:
        """`step` is the wait before the next attempt, or the failure if there is to be none."""
        last = step if isinstance(step, Answer) else None
        self._retry_at = now if isinstance(step, Answer) else now + step
        self._keep_alive_at = self._events_at = -math.inf
        self._has_stray = True
        if self._sent.events:
            if self._stored <= max(self._offset, self._own_through):
                self._own_through = max(self._own_through, self._offset + self._sent.events)
            self._doubt = Doubt(self._sent.events, last)
        elif last is not None:
            self._stop(last.error())

    def _resolve(self, doubt: Doubt, has_advanced: bool) -> None:
        """What the run has gained is still sent again, so that the gateway compares it. That costs no quota."""
        if (gained := self._stored - self._offset) < doubt.events:
            self._body_events = max(1, gained // 2)
        if has_advanced:
            self._exchange = None
        elif doubt.last is not None:
            self._stop(doubt.last.error())

    def _confirmed(self) -> None:
        self._advance(self._sent.events)
        if self._sent.ends:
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
        elif conflict == "expired" and self._offset < self._stored <= self._own_through:
            self._advance(self._stored - self._offset)
        elif conflict == "expired":
            message = (
                f"some of the run's {self._stored} events have expired, and can't be compared with this source's: "
                "use another id, or go on after them with resume=True"
            )
            self._stop(RunConflict(message, conflict, self._stored, self._end))
        elif conflict == "taken-over" and self._has_stray:
            # The other request may be an earlier attempt that a proxy delivered late, so the events are sent again.
            return
        elif conflict == "offset":
            # The run has lost events that it had confirmed. They are no longer here, so it can't become whole.
            self._offset = self._stored
            self._abort(error)
        else:
            self._stop(error)

    def _advance(self, count: int) -> None:
        self._bytes -= sum(len(self._blocks.popleft()) for _ in range(count))
        self._offset += count

    def _abort(self, refusal: TidegateError) -> None:
        """Gives up the events that are left, and tells the run's readers with one more request."""
        if self.phase is Phase.STARTING or self._refusal is not None or self._end is not None:
            self._stop(refusal)
        else:
            self._blocks.clear()
            self._own_through = 0
            self.phase, self._refusal, self._bytes = Phase.ENDING, refusal, 0

    def _stop(self, refusal: TidegateError) -> None:
        """Leaves the run as it is, for a retried worker or another writer."""
        self.phase, self._refusal = Phase.OVER, self._refusal or refusal
