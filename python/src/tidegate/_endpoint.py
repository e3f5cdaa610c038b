"""A channel's address and publish token, checked once, and the HTTP requests that are made of them."""

import codecs
import math
import os
import re
from pathlib import Path

import httpx

from ._exchange import Request

Token = str | bytes | os.PathLike[str]
# How many calls that take one request are sent at a time. The others wait for their turn. A run's requests take none.
TURNS = 16


class Endpoint:
    """No message here quotes the token, or a URL that may hold one."""

    def __init__(self, url: str, token: Token, timeout: float, retry_for: float) -> None:
        if not (0 < timeout < math.inf and 0 <= retry_for < math.inf):
            raise ValueError(
                "timeout must be above 0 and retry_for at least 0, in seconds, and neither may be infinite"
            )
        self.url = _channel_url(url)
        self.retry_for = retry_for
        self.timeout = timeout
        self._authorization = b"Bearer " + _first_token(token).encode()

    def build(self, client: httpx.Client | httpx.AsyncClient, request: Request) -> httpx.Request:
        return client.build_request(
            request.method,
            self.url + request.path,
            params={name: value for name, value in request.query.items() if value is not None},
            headers={b"Authorization": self._authorization, b"Accept": b"application/json", **request.headers},
            content=request.body,
            timeout=self.timeout,
        )


def no_turn() -> httpx.PoolTimeout:
    return httpx.PoolTimeout(f"while {TURNS} earlier calls waited for answers")


def _channel_url(url: str) -> str:
    url = url.strip().rstrip("/")
    if re.fullmatch(r"https?://[^/?#@\s]+(/[^?#\s]*)?", url):
        try:
            return str(httpx.URL(url))
        except httpx.InvalidURL:
            pass
    raise ValueError("the URL must be like https://HOST/channels/NAMESPACE/NAME, with no login and no parameters")


def _first_token(token: Token) -> str:
    """Reads tokens as the gateway reads its Secret: text by its byte-order mark, with one trimmed token a line."""
    saved = Path(token).read_bytes() if isinstance(token, os.PathLike) else token
    if isinstance(saved, bytes):
        is_utf16 = saved.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        saved = saved.decode("utf-16" if is_utf16 else "utf-8", "replace")
    if not isinstance(saved, str):
        raise TypeError(f"the publish token must be a string, bytes or a Path, and is {type(saved).__name__}")
    lines = (line.strip() for line in re.split("[\r\n]", saved.removeprefix("\ufeff")))
    first = next(filter(None, lines), None)
    if first is None:
        raise ValueError("the publish token is empty")
    if not first.isprintable() or "\ufffd" in first:
        raise ValueError("the publish token has a control character, or bytes that aren't text")
    return first
