"""Does what a `Writer` decides, in the caller's task, while another task reads the source."""

import asyncio
from collections.abc import Awaitable, Callable

from ._async_reader import aclose, read
from ._exchange import Attempt, Request
from ._sources import CLOSE_PATIENCE
from ._writer import Phase, RunResult, Writer


async def pipe(source: object, writer: Writer, send: Callable[[Request], Awaitable[Attempt]]) -> RunResult:
    loop = asyncio.get_running_loop()
    added, answered = asyncio.Event(), asyncio.Event()

    async def add(block: bytes) -> bool:
        while writer.is_full:
            answered.clear()
            await answered.wait()
        is_wanted = writer.add(block)
        added.set()
        # A source that never waits would otherwise hold its first event back until the buffer is full.
        await asyncio.sleep(0)
        return is_wanted

    def finish(failure: BaseException | None) -> None:
        writer.finish(failure)
        added.set()

    reader = None
    try:
        while writer.phase is not Phase.OVER:
            if reader is None and writer.phase is Phase.READING:
                reader = asyncio.create_task(read(source, writer.source_arguments, add, finish), name="tidegate-source")
            while not isinstance(step := writer.next(loop.time()), Request):
                added.clear()
                timer = loop.call_later(step, added.set)
                await added.wait()
                timer.cancel()
            writer.take(await send(step), loop.time())
            answered.set()
    finally:
        writer.phase = Phase.OVER
        answered.set()
        if reader is None:
            await aclose(source)
        else:
            reader.cancel()
            await asyncio.wait([reader], timeout=CLOSE_PATIENCE)
    return writer.result()
