"""The calls that take one request: what each sends, and what its answer means. There is no I/O here."""

import json
import re
import uuid
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Generic, Literal, NotRequired, TypedDict, TypeVar

from ._events import text_of
from ._exchange import Answer, Request

T = TypeVar("T")


class Entry(TypedDict):
    """One event of a batch. Its members mean what the arguments of `publish` mean."""

    topic: NotRequired[str]
    data: object
    event: NotRequired[str | None]
    key: NotRequired[str | None]


@dataclass(frozen=True)
class Published:
    """An event that the gateway has taken.

    `duplicate` says that its key had been stored before, perhaps by this call's earlier attempt. `sequence` counts
    from 1. It is 0 for a `transient` event, which was sent and not stored.
    """

    sequence: int
    duplicate: bool
    topic: str
    transient: bool = False


@dataclass(frozen=True)
class Run:
    """A run in a list. `end` is None while it is open."""

    id: str | None
    started: datetime | None
    events: int
    end: Literal["complete", "cancelled", "aborted"] | None


@dataclass(frozen=True)
class RunPage:
    """Runs, newest first. `before` asks for the next page, and is None when nothing older is kept."""

    runs: list[Run]
    before: str | None


@dataclass(frozen=True)
class Call(Generic[T]):
    request: Request
    statuses: tuple[int, ...]
    read: Callable[[Mapping[str, Any]], T]

    def result(self, answer: Answer) -> T:
        if answer.status not in self.statuses:
            raise answer.error()
        try:
            return self.read(answer.body)
        except (KeyError, TypeError, ValueError):
            raise answer.error() from None


def publish(topic: str, data: object, event: str | None, key: str | None) -> Call[Published]:
    key = key or str(uuid.uuid4())
    if re.search(r"[\x00-\x1f\x7f]", key) or key != key.strip():
        raise ValueError(f"the idempotency key {key[:80]!r} has a control character, or whitespace around it")
    text = text_of(data)
    # The gateway takes a first U+FEFF for a byte-order mark, so data that begins with one needs another.
    body = text.encode("utf-8-sig" if text.startswith("\ufeff") else "utf-8")
    headers = {b"Content-Type": b"text/plain; charset=utf-8", b"Idempotency-Key": key.encode()}
    return Call(Request("POST", "", {"topic": topic, "event": event}, headers, body), (200, 201, 202), _published)


def publish_batch(entries: Iterable[Entry]) -> Call[list[Published]] | None:
    """None when there is nothing to send."""
    keyed = []
    for number, entry in enumerate(entries, 1):
        if not isinstance(entry, Mapping) or "data" not in entry:
            raise TypeError(f'entry {number} must be a dict with "data"')
        keyed.append({**entry, "data": text_of(entry["data"]), "key": entry.get("key") or str(uuid.uuid4())})
    if not keyed:
        return None
    body = json.dumps(keyed, ensure_ascii=False, separators=(",", ":")).encode()
    request = Request("POST", "/events", {}, {b"Content-Type": b"application/json"}, body)
    return Call(request, (201, 202), lambda answer: [_published(result) for result in answer["results"]])


def cancel_run(topic: str, id: str) -> Call[None]:
    return Call(Request("DELETE", run_path(id), {"topic": topic}), (204,), lambda _: None)


def list_runs(topic: str, limit: int | None, before: str | None) -> Call[RunPage]:
    request = Request("GET", "/runs", {"topic": topic, "limit": limit, "before": before})
    return Call(request, (200,), lambda answer: RunPage([_run(run) for run in answer["runs"]], answer["before"]))


def run_path(id: str) -> str:
    """The id is checked here, since one such as `..` would lead to another route."""
    if not re.fullmatch(r"[A-Za-z0-9_-]{1,128}", id):
        raise ValueError(f"a run's id is 1 to 128 ASCII letters, digits, - and _, and {id[:140]!r} is not")
    return f"/runs/{id}"


def _published(result: Mapping[str, Any]) -> Published:
    sequence = result["sequence"]
    return Published(sequence or 0, result["duplicate"], result["topic"], transient=sequence is None)


def _run(run: Mapping[str, Any]) -> Run:
    return Run(run["id"], run["started"] and datetime.fromisoformat(run["started"]), run["events"], run["end"])
