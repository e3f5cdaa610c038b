"""Turns callers' values into an event's data, and events into blocks of an event stream."""

import json
from dataclasses import dataclass


@dataclass(frozen=True)
class Event:
    """An event with a name, for a run's source to yield. `data` is a string, or a value that is sent as JSON."""

    data: object
    event: str | None = None


def text_of(data: object) -> str:
    """A string stays as it is, but for half of a surrogate pair, which UTF-8 can't carry. Other values become JSON."""
    if isinstance(data, bytes | bytearray | memoryview):
        raise TypeError("an event's data is text, and not bytes: decode it, or give write_run the response itself")
    if not isinstance(data, str):
        data = json.dumps(data, ensure_ascii=False, allow_nan=False, separators=(",", ":"), default=_plain)
    return data if data.isascii() else data.encode("utf-16-le", "surrogatepass").decode("utf-16-le", "replace")


def _plain(value: object) -> object:
    """A pydantic model, such as an SDK's chunk, is known by its shape."""
    if callable(dump := getattr(value, "model_dump", None)):
        return dump(mode="json", by_alias=True)
    raise TypeError(f"{type(value).__name__} can't be sent as JSON: convert it to a string, a dict or a pydantic model")


def block(name: bytes, data: bytes) -> bytes:
    """Each line of the data gets its own `data:`, so no text can pass for a field. The name has no line end."""
    lines = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n").replace(b"\n", b"\ndata: ")
    return (b"event: %b\n" % name if name else b"") + b"data: %b\n\n" % lines


def block_of(item: object) -> bytes:
    """The block for what an iterable has yielded."""
    name, data = (item.event or "", item.data) if isinstance(item, Event) else ("", item)
    if "\n" in name or "\r" in name:
        raise ValueError(f"the event name {name[:80]!r} has a line end")
    return block(name.encode(), text_of(data).encode())
