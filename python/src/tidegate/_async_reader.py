"""Reads a source in a task, which is cancelled when the run needs no more."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import Future
from contextlib import AbstractAsyncContextManager, AsyncExitStack
from typing import Any

from ._events import block_of
from ._parser import Parser
from ._reader import Reader, close
from ._sources import Unwanted, check_source, is_async, is_event_stream, is_function, no_event_stream, response_in

Add = Callable[[bytes], Coroutine[Any, Any, bool]]


async def read(
    source: object, arguments: tuple[int, ...], add: Add, finish: Callable[[BaseException | None], None]
) -> None:
    """Passes the source's events to `add`, which may wait, and says if more are wanted. Then it calls `finish`."""
    failure: BaseException | None = None
    try:
        async with AsyncExitStack() as opened:
            try:
                await _pump(await _open(source, arguments, opened), add, opened)
            except BaseException as error:
                # Noted here, since a source's context manager may swallow it.
                failure = error
                raise
    except (KeyboardInterrupt, SystemExit):
        # The worker is going down, and leaves the run open for its successor.
        raise
    except BaseException as error:  # noqa: BLE001 (the caller's task raises it)
        failure = failure or error
    finish(failure)


async def aclose(source: Any) -> None:
    response = response_in(source)
    if response is not None and is_async(response):
        await response.aclose()
    elif response is None and hasattr(source, "aclose"):
        await source.aclose()
    else:
        close(source if response is None else response)


async def _open(source: Any, arguments: tuple[int, ...], opened: AsyncExitStack) -> Any:
    if is_function(source):
        source = source(*arguments)
    if isinstance(source, Awaitable):
        source = await source
    check_source(source, resume=False)
    if response_in(source) is None and isinstance(source, AbstractAsyncContextManager):
        return await opened.enter_async_context(source)
    if is_async(source):
        opened.push_async_callback(aclose, source)
    return source


async def _pump(source: Any, add: Add, opened: AsyncExitStack) -> None:
    async def put(block: bytes) -> None:
        if not await add(block):
            raise Unwanted

    response = response_in(source)
    if not is_async(source):
        await _pump_in_thread(source, add)
    elif response is None:
        async for item in source:
            await put(block_of(item))
    else:
        parser, chunks = Parser(), response.aiter_bytes()
        opened.push_async_callback(chunks.aclose)
        if not is_event_stream(response):
            raise no_event_stream(response, await anext(chunks, b""))
        async for chunk in chunks:
            for block in parser.push(chunk):
                await put(block)
        for block in parser.finish():
            await put(block)


async def _pump_in_thread(source: object, add: Add) -> None:
    """A source that isn't async may block, which would keep the event loop from noticing Stop."""
    loop = asyncio.get_running_loop()
    finished: Future[BaseException | None] = Future()
    # From here on it can't be cancelled, so the thread can always set it.
    finished.set_running_or_notify_cancel()
    is_wanted = True

    def add_from_thread(block: bytes) -> bool:
        return is_wanted and asyncio.run_coroutine_threadsafe(add(block), loop).result()

    reader = Reader(source, (), add_from_thread, finished.set_result)
    try:
        failure = await asyncio.wrap_future(finished)
    finally:
        is_wanted = False
        reader.stop()
    if failure is not None:
        raise failure
