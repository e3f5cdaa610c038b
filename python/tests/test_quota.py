"""Runs in a namespace whose quota slows their requests."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from functools import partial

import pytest
from cluster import TOKEN

from tidegate import AsyncChannel, Channel, RunResult

pytestmark = pytest.mark.parametrize("kind", [Channel, AsyncChannel])


@pytest.fixture
def slow(cluster):
    """The channel's URL, with the quota's burst spent."""
    url, headers = f"http://127.0.0.1:{cluster.port}/channels/slow/jobs", {"Authorization": f"Bearer {TOKEN}"}
    for size in 1000, 100, 10:
        while cluster.http.post(f"{url}/events", headers=headers, json=[{"topic": "x", "data": ""}] * size).is_success:
            pass
    return url


@asynccontextmanager
async def calls(kind, url, **options):
    """Gives a function that starts one of a channel's calls, in a task or a thread."""
    if kind is AsyncChannel:
        async with AsyncChannel(url, token=TOKEN, **options) as jobs:
            yield lambda name, *arguments: asyncio.create_task(getattr(jobs, name)(*arguments))
    else:
        with ThreadPoolExecutor(50) as pool, Channel(url, token=TOKEN, **options) as jobs:
            start = partial(asyncio.get_running_loop().run_in_executor, pool)
            yield lambda name, *arguments: start(getattr(jobs, name), *arguments)


def test_a_run_that_advances_outlasts_timeout_and_retry_for(kind, cluster, slow, topic):
    lines = [str(number) for number in range(130)]

    async def main():
        async with calls(kind, slow, timeout=1, retry_for=2) as call:
            return await call("write_run", topic, "r", lines)

    assert asyncio.run(main()) == RunResult(130, "complete")
    assert cluster.run(topic, url=slow) == (lines, "complete")


def test_slowed_runs_hold_up_neither_stop_nor_a_publish(kind, slow, topic):
    topics = [f"{topic}.{number}" for number in range(40)]

    async def main():
        async with calls(kind, slow) as call:
            runs = [call("write_run", each, "r", ["a"] * 100) for each in topics]
            await asyncio.sleep(1.5)
            try:
                for each, run in (topics[0], runs[0]), (topics[-1], runs[-1]):
                    start = time.monotonic()
                    await call("cancel_run", each, "r")
                    assert ((await run).end, time.monotonic() - start < 2) == ("cancelled", True)
                await asyncio.wait_for(call("publish", topic, "a"), 3)
            finally:
                await asyncio.gather(*(call("cancel_run", each, "r") for each in topics), *runs)

    asyncio.run(main())
