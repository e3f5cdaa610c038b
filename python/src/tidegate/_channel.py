"""The calls that block."""

import sys
import threading
import time
from collections.abc import Iterable
from typing import Self, TypeVar

import httpx

from . import _calls
from ._calls import Call, Entry, Published, RunPage
from ._connections import Connections
from ._endpoint import TURNS, Endpoint, Token, no_turn
from ._exchange import Answer, Attempt, Exchange, Request
from ._piping import pipe
from ._reader import refuse_async
from ._sources import Source, check_source
from ._writer import RunResult, Writer

T = TypeVar("T")


class Channel:
    """A backend's side of one channel, such as `https://HOST/channels/shop/jobs`. Threads may share it.

    `token` is the publish token, or the `Path` of a file that holds it. One attempt waits `timeout` seconds for the
    gateway, and a request is retried for `retry_for` seconds. A `client` of your own is used, and never closed.
    """

    def __init__(
        self, url: str, *, token: Token, timeout: float = 10, retry_for: float = 30, client: httpx.Client | None = None
    ) -> None:
        self._endpoint = Endpoint(url, token, timeout, retry_for)
        self._connections = Connections(httpx.Client, client)
        self._turns = threading.Semaphore(TURNS if client is None else sys.maxsize)

    def publish(self, topic: str, data: object, *, event: str | None = None, key: str | None = None) -> Published:
        """Stores one event, once. `data` is a string, or is sent as JSON. Without a `key`, one is made up.

        An event of a transient topic is only sent. Its key has no effect, so a retry may deliver it twice.
        """
        return self._call(_calls.publish(topic, data, event, key))

    def publish_batch(self, entries: Iterable[Entry]) -> list[Published]:
        """Publishes up to 1,000 events, each as `publish` does, and gives a result for each."""
        call = _calls.publish_batch(entries)
        return self._call(call) if call else []

    def write_run(
        self, topic: str, id: str, source: Source, *, resume: bool = False, idle_timeout: float | None = None
    ) -> RunResult:
        """Writes a source into a named run, until it ends or somebody cancels the run, and then closes it.

        The source is a response with an event stream, an iterable of events, or a function that gives either. It is
        read in another thread. With `resume`, the function gets the number of events that the run has, and gives the
        rest. `idle_timeout` shortens the seconds for which the run outlives a dead writer.
        """
        check_source(source, resume)
        refuse_async(source)
        writer = Writer(self._endpoint, self._connections.in_use, topic, id, resume, idle_timeout)
        return pipe(source, writer, self._attempt)

    def cancel_run(self, topic: str, id: str) -> None:
        """Stops a run, wherever it is written. One that hasn't started is cancelled in advance."""
        self._call(_calls.cancel_run(topic, id))

    def list_runs(self, topic: str, *, limit: int | None = None, before: str | None = None) -> RunPage:
        """A topic's runs, newest first. `before` is an earlier page's `before`, or a run's id."""
        return self._call(_calls.list_runs(topic, limit, before))

    def close(self) -> None:
        """Closes the connections to the gateway."""
        for client in self._connections.drain():
            client.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Channel({self._endpoint.url!r})"

    def _call(self, call: Call[T]) -> T:
        exchange = Exchange(self._endpoint.url, self._endpoint.retry_for, time.monotonic())
        while not isinstance(step := exchange.take(self._in_turn(call.request), time.monotonic()), Answer):
            time.sleep(step)
        return call.result(step)

    def _in_turn(self, request: Request) -> Attempt:
        if not self._turns.acquire(timeout=self._endpoint.timeout):
            return no_turn()
        try:
            return self._attempt(request)
        finally:
            self._turns.release()

    def _attempt(self, request: Request) -> Attempt:
        while client := self._connections.expired():
            client.close()
        try:
            with self._connections.lend() as client:
                return client.send(self._endpoint.build(client, request), follow_redirects=False)
        except httpx.RequestError as error:
            return error
