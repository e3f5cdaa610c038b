"""Each test waits for a keep-alive, so a test's cases run side by side."""

import asyncio
import ssl
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import anthropic
import httpx
import openai
import pytest
import requests
import trustme
from cluster import TOKEN, until
from servers import SILENCE

from tidegate import AsyncChannel, Channel, RunResult

PROMPT = {"model": "any", "max_tokens": 1, "messages": [], "stream": True}
UPSTREAMS = {
    "silent after an event": ([b"data: a\n\n", SILENCE], {}, 1),
    "silent and not chunked": ([b"data: a\n\n", SILENCE], {"chunked": False}, 1),
    "silent before its answer": ([SILENCE], {"status": None}, 0),
    "silent over TLS": ([b"data: a\n\n", SILENCE], {"authority": trustme.CA()}, 1),
}


def trust(options, folder):
    """A TLS context for httpx, and a file for requests."""
    context, file = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), str(folder / "ca.pem")
    if "authority" in options:
        options["authority"].configure_trust(context)
        options["authority"].cert_pem.write_to_path(file)
    return context, file


def press_stop(cluster, topic, server, events):
    assert server.silent.wait(10)
    until(lambda: len(cluster.events(topic)) == events, "the events before the silence")
    cluster.cancel(topic)
    return time.monotonic()


def check_stopped(result, stopped, server, events):
    assert (result, server.hung_up.wait(1), server.requests) == (RunResult(events, "cancelled"), True, 1)
    assert time.monotonic() - stopped < 2


@pytest.mark.parametrize(("script", "options", "events"), UPSTREAMS.values(), ids=UPSTREAMS)
def test_stop_ends_a_blocked_read_and_its_connection(cluster, upstream, topic, tmp_path, script, options, events):
    context, file = trust(options, tmp_path)
    with (
        Channel(cluster.url, token=TOKEN) as jobs,
        httpx.Client(verify=context, timeout=30) as http,
        openai.OpenAI(api_key="none", http_client=openai.DefaultHttpxClient(verify=context)) as gpt,
        anthropic.Anthropic(api_key="none", http_client=anthropic.DefaultHttpxClient(verify=context)) as claude,
        ThreadPoolExecutor(16) as pool,
    ):
        # The SDKs import much on first use, which would count toward the 2 s.
        assert gpt.chat.completions and claude.messages

        def generator(url):
            with http.stream("GET", url) as response:
                yield from filter(None, response.iter_lines())

        sources = [
            generator,
            lambda url: http.stream("GET", url),
            lambda url: requests.get(url, stream=True, verify=file),
            lambda url: gpt.copy(base_url=url).chat.completions.with_streaming_response.create(**PROMPT),
            lambda url: gpt.copy(base_url=url).chat.completions.create(**PROMPT),
            lambda url: claude.copy(base_url=url).messages.with_streaming_response.create(**PROMPT),
        ]

        def case(topic, source):
            server = upstream(*script, **options)
            stop = pool.submit(press_stop, cluster, topic, server, events)
            result = jobs.write_run(topic, "r", lambda: source(server.origin))
            check_stopped(result, stop.result(), server, events)

        list(pool.map(case, (f"{topic}.{number}" for number in range(len(sources))), sources))


@pytest.mark.parametrize(("script", "options", "events"), UPSTREAMS.values(), ids=UPSTREAMS)
def test_stop_cancels_an_async_read_and_its_connection(cluster, upstream, topic, tmp_path, script, options, events):
    context, file = trust(options, tmp_path)

    async def main():
        async with (
            AsyncChannel(cluster.url, token=TOKEN) as jobs,
            httpx.AsyncClient(verify=context, timeout=30) as http,
            httpx.AsyncClient(verify=context, timeout=30) as other,
            openai.AsyncOpenAI(api_key="none", http_client=openai.DefaultAsyncHttpxClient(verify=context)) as gpt,
            anthropic.AsyncAnthropic(
                api_key="none", http_client=anthropic.DefaultAsyncHttpxClient(verify=context)
            ) as claude,
        ):
            assert gpt.chat.completions and claude.messages

            def blocking(url):
                with requests.get(url, stream=True, verify=file) as response:
                    yield from (line.decode() for line in response.iter_lines(1) if line)

            sources = [
                blocking,
                lambda url: http.stream("GET", url),
                lambda url: other.send(other.build_request("GET", url), stream=True),
                lambda url: gpt.copy(base_url=url).chat.completions.with_streaming_response.create(**PROMPT),
                lambda url: claude.copy(base_url=url).messages.with_streaming_response.create(**PROMPT),
            ]

            async def case(topic, source):
                server = upstream(*script, **options)
                write = jobs.write_run(topic, "r", lambda: source(server.origin))
                stop = asyncio.to_thread(press_stop, cluster, topic, server, events)
                await asyncio.to_thread(check_stopped, *await asyncio.gather(write, stop), server, events)

            await asyncio.gather(*(case(f"{topic}.{number}", source) for number, source in enumerate(sources)))

    asyncio.run(main())


def test_stop_before_the_start_never_calls_the_source(jobs, topic):
    calls = []
    jobs.cancel_run(topic, "r")
    assert (jobs.write_run(topic, "r", lambda: calls.append("called")), calls) == (RunResult(0, "cancelled"), [])


def test_stop_before_the_start_closes_an_open_response(jobs, upstream, topic):
    server = upstream(SILENCE)
    jobs.cancel_run(topic, "r")
    assert jobs.write_run(topic, "r", requests.get(server.origin, stream=True)) == RunResult(0, "cancelled")
    assert server.hung_up.wait(1)


def test_stop_closes_a_busy_generator(jobs, cluster, topic):
    closed = threading.Event()

    def endless():
        try:
            yield "a"
            cluster.cancel(topic)
            while True:
                yield "more"
        finally:
            closed.set()

    assert jobs.write_run(topic, "r", endless).end == "cancelled"
    assert closed.wait(1)


def test_stop_returns_although_the_source_cannot_be_woken(cluster, topic):
    release, stopped = threading.Event(), []

    def stuck():
        cluster.cancel(topic)
        stopped.append(time.monotonic())
        release.wait(10)
        yield "late"

    with Channel(cluster.url, token=TOKEN) as jobs:
        assert jobs.write_run(topic, "r", stuck) == RunResult(0, "cancelled")
    assert time.monotonic() - stopped[0] < 2
    release.set()


def test_a_cancelled_task_closes_the_upstream_and_leaves_the_run_to_its_idle_timeout(cluster, upstream, topic):
    server = upstream(b"data: a\n\n", SILENCE)

    async def main():
        async with AsyncChannel(cluster.url, token=TOKEN) as jobs, httpx.AsyncClient() as http:
            task = asyncio.create_task(jobs.write_run(topic, "r", http.stream("GET", server.origin), idle_timeout=2))
            # Silence for longer than the idle timeout, which the keep-alives must bridge.
            await asyncio.sleep(2.8)
            task.cancel()
            with pytest.raises(asyncio.CancelledError):
                await task
            assert await asyncio.to_thread(server.hung_up.wait, 1)

    asyncio.run(main())
    assert cluster.run(topic) == (["a"], None)
    with Channel(cluster.url, token=TOKEN) as jobs:
        until(lambda: jobs.list_runs(topic).runs[0].end == "aborted", "the idle timeout")
