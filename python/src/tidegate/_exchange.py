"""One request, its answers, and when it is sent again. There is no I/O here."""

import random
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from email.utils import mktime_tz, parsedate_tz
from typing import Any

import httpx

from ._errors import Refused, TidegateError, Unavailable

FIRST_BACKOFF = 0.1
LONGEST_BACKOFF = 1.0


@dataclass(frozen=True)
class Request:
    """Safe to repeat. `path` follows the channel's URL, and a parameter that is None is left out."""

    method: str
    path: str
    query: Mapping[str, str | int | None]
    headers: Mapping[bytes, bytes] = field(default_factory=dict)
    body: bytes = b""


@dataclass(frozen=True)
class Answer:
    # None when no response came.
    status: int | None
    # What happened, for an error's message.
    summary: str
    # Empty unless the body is a JSON object.
    body: Mapping[str, Any] = field(default_factory=dict)
    attempts: int = 1

    @property
    def is_success(self) -> bool:
        return self.status is not None and 200 <= self.status < 300

    @property
    def is_temporary(self) -> bool:
        return self.status is None or self.status in (408, 429) or self.status >= 500

    def error(self) -> TidegateError:
        """For an answer that the caller can't use, even if it claims success."""
        if self.status is None or self.is_temporary:
            return Unavailable(f"gave up at attempt {self.attempts}: {self.summary}")
        if self.status < 400:
            return Refused(f"{self.summary}, which is not a gateway's answer: check the channel's URL", self.status)
        return Refused(self.summary, self.status)


# What one attempt came to.
Attempt = httpx.Response | httpx.RequestError


class Exchange:
    """The attempts at one request. None starts later than `retry_for` seconds after the first."""

    def __init__(self, url: str, retry_for: float, now: float) -> None:
        self._url = url
        self._deadline = now + retry_for
        self._attempts = 0
        self._backoff = FIRST_BACKOFF

    def take(self, outcome: Attempt, now: float) -> Answer | float:
        """Gives the last answer, or the seconds to wait before the next attempt."""
        self._attempts += 1
        answer = self._read(outcome)
        if not answer.is_temporary or now >= self._deadline:
            return answer
        pause = min(self._backoff * random.uniform(0.75, 1), self._deadline - now)
        self._backoff = min(self._backoff * 2, LONGEST_BACKOFF)
        if isinstance(outcome, httpx.Response) and outcome.status_code == 429:
            asked = _seconds(outcome.headers.get("retry-after", ""))
            return answer if asked > self._deadline - now else float(max(pause, asked))
        return pause

    def _read(self, outcome: Attempt) -> Answer:
        if isinstance(outcome, httpx.RequestError):
            # A protocol error quotes the bytes at fault, which may be our own headers.
            said = "" if isinstance(outcome, httpx.ProtocolError) else str(outcome)
            summary = f"no answer from {self._url}: {type(outcome).__name__} {said}".rstrip()
            return Answer(None, summary, attempts=self._attempts)
        try:
            body = outcome.json()
        except ValueError:
            body = None
        body = body if isinstance(body, dict) else {}
        summary = f"{self._url} answered {outcome.status_code}: {body.get('detail') or outcome.reason_phrase}"
        return Answer(outcome.status_code, summary, body, self._attempts)


def _seconds(retry_after: str) -> float:
    """`Retry-After` is a number of seconds or a date. Anything else asks for no wait."""
    if retry_after.isdecimal():
        return float(retry_after)
    date = parsedate_tz(retry_after)
    return mktime_tz(date) - time.time() if date else 0
