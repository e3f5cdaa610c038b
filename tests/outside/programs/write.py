"""Does what write.js does, with the Python package. A job's `is_async` chooses between its two classes."""

import asyncio
import json
import sys
import threading

import httpx
from tidegate import AsyncChannel, Channel

# The model may be silent for over a minute.
MODEL_TIMEOUT = 120
output = threading.Lock()


def write_sync(url, token, topic, id, model):
    with Channel(url, token=token) as channel, httpx.Client(timeout=MODEL_TIMEOUT) as client:
        result = channel.write_run(topic, id, client.stream("GET", model))
        report(id, result.end)
        # Closing the client would drop the model's request too, and hide a writer that doesn't.
        threading.Event().wait()


async def write_async(url, token, topic, id, model):
    async with AsyncChannel(url, token=token) as channel, httpx.AsyncClient(timeout=MODEL_TIMEOUT) as client:
        result = await channel.write_run(topic, id, client.stream("GET", model))
        report(id, result.end)
        await asyncio.Event().wait()


def report(id, end):
    with output:
        print(json.dumps({"id": id, "end": end}), flush=True)


def write(is_async, **job):
    try:
        if is_async:
            asyncio.run(write_async(**job))
        else:
            write_sync(**job)
    except Exception as error:  # noqa: BLE001 - The test judges it.
        report(job["id"], repr(error))


for line in sys.stdin:
    threading.Thread(target=write, kwargs=json.loads(line), daemon=True).start()
