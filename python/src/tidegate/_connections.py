"""Lends each request a connection to itself, so that none waits behind one that the gateway slows."""

import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from http.cookiejar import CookieJar
from time import monotonic
from typing import Generic, TypeVar

import httpx

Client = TypeVar("Client", httpx.Client, httpx.AsyncClient)

# Seconds after which httpx won't use an idle connection again.
IDLE_TIME = 5


class Connections(Generic[Client]):
    """Each connection is a client, since httpx's own pool costs the more for each request, the more it holds.

    A caller's `own` client serves every request instead. The channel closes what `expired` and `drain` give.
    """

    def __init__(self, kind: type[Client], own: Client | None) -> None:
        self._kind: type[Client] = kind
        self._own: Client | None = own
        # Shared, since certificates are slow to load, and a load balancer may set a cookie.
        self._trust = httpx.create_ssl_context() if own is None else True
        self._cookies = CookieJar()
        self._lock = threading.Lock()
        self._all: set[Client] = set()
        # With when each came back, oldest first.
        self._idle: deque[tuple[float, Client]] = deque()
        self._lent = 0
        self._is_closed = False

    @contextmanager
    def lend(self) -> Iterator[Client]:
        with self._lock:
            client = self._own or self._take()
            self._lent += 1
        try:
            yield client
        finally:
            with self._lock:
                self._lent -= 1
                if client is not self._own:
                    self._idle.append((monotonic(), client))

    def in_use(self) -> int:
        return self._lent

    def expired(self) -> Client | None:
        with self._lock:
            if not self._idle or monotonic() - self._idle[0][0] < IDLE_TIME:
                return None
            _, client = self._idle.popleft()
            self._all.remove(client)
            return client

    def drain(self) -> list[Client]:
        with self._lock:
            self._is_closed = True
            return list(self._all)

    def _take(self) -> Client:
        if self._is_closed:
            raise RuntimeError("the channel has been closed")
        client = self._idle.pop()[1] if self._idle else self._kind(verify=self._trust, cookies=self._cookies)
        self._all.add(client)
        return client
