"""The calls for asyncio."""

import asyncio
import sys
import time
from collections.abc import Iterable
from typing import Self, TypeVar

import httpx

from . import _calls
from ._async_piping import pipe
from ._calls import Call, Entry, Published, RunPage
from ._connections import Connections
from ._endpoint import TURNS, Endpoint, Token, no_turn
from ._exchange import Answer, Attempt, Exchange, Request
from ._sources import AsyncSource, check_source
from ._writer import RunResult, Writer

T = TypeVar("T")


class AsyncChannel:
    """`Channel` for asyncio, with the same arguments. The tasks of one event loop may share it."""

    def __init__(
        self,
        url: str,
        *,
        token: Token,
        timeout: float = 10,
        retry_for: float = 30,
        client: httpx.AsyncClient | None = None,
    ) -> None:
        self._endpoint = Endpoint(url, token, timeout, retry_for)
        self._connections = Connections(httpx.AsyncClient, client)
        self._turns = asyncio.Semaphore(TURNS if client is None else sys.maxsize)

    async def publish(self, topic: str, data: object, *, event: str | None = None, key: str | None = None) -> Published:
        """Stores one event, once. `data` is a string, or is sent as JSON. Without a `key`, one is made up.

        An event of a transient topic is only sent. Its key has no effect, so a retry may deliver it twice.
        """
        return await self._call(_calls.publish(topic, data, event, key))

    async def publish_batch(self, entries: Iterable[Entry]) -> list[Published]:
        """Publishes up to 1,000 events, each as `publish` does, and gives a result for each."""
        call = _calls.publish_batch(entries)
        return await self._call(call) if call else []

    async def write_run(
        self, topic: str, id: str, source: AsyncSource, *, resume: bool = False, idle_timeout: float | None = None
    ) -> RunResult:
        """As `Channel.write_run`, and the source may be async. It is read in another task, which Stop cancels.

        Cancelling the caller's task closes the source and leaves the run open, for a retried worker.
        """
        check_source(source, resume)
        writer = Writer(self._endpoint, self._connections.in_use, topic, id, resume, idle_timeout)
        return await pipe(source, writer, self._attempt)

    async def cancel_run(self, topic: str, id: str) -> None:
        """Stops a run, wherever it is written. One that hasn't started is cancelled in advance."""
        await self._call(_calls.cancel_run(topic, id))

    async def list_runs(self, topic: str, *, limit: int | None = None, before: str | None = None) -> RunPage:
        """A topic's runs, newest first. `before` is an earlier page's `before`, or a run's id."""
        return await self._call(_calls.list_runs(topic, limit, before))

    async def aclose(self) -> None:
        """Closes the connections to the gateway."""
        for client in self._connections.drain():
            await client.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    def __repr__(self) -> str:
        return f"AsyncChannel({self._endpoint.url!r})"

    async def _call(self, call: Call[T]) -> T:
        exchange = Exchange(self._endpoint.url, self._endpoint.retry_for, time.monotonic())
        while not isinstance(step := exchange.take(await self._in_turn(call.request), time.monotonic()), Answer):
            await asyncio.sleep(step)
        return call.result(step)

    async def _in_turn(self, request: Request) -> Attempt:
        try:
            async with asyncio.timeout(self._endpoint.timeout):
                await self._turns.acquire()
        except TimeoutError:
            return no_turn()
        try:
            return await self._attempt(request)
        finally:
            self._turns.release()

    async def _attempt(self, request: Request) -> Attempt:
        while client := self._connections.expired():
            await client.aclose()
        try:
            with self._connections.lend() as client:
                return await client.send(self._endpoint.build(client, request), follow_redirects=False)
        except httpx.RequestError as error:
            return error
