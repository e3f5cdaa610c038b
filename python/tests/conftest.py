import asyncio
import itertools
import ssl
import threading

import httpx
import pytest
from cluster import TOKEN, Cluster, until
from servers import Proxy, Upstream

from tidegate import AsyncChannel, Channel

TOPICS = (f"topic.{number}" for number in itertools.count())


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("cluster"))
    try:
        cluster.start()
        yield cluster
    finally:
        cluster.stop()


@pytest.fixture
def topic():
    return next(TOPICS)


@pytest.fixture(autouse=True)
def no_thread_is_left():
    yield
    until(lambda: not any(thread.name.startswith("tidegate") for thread in threading.enumerate()), "threads to end")


def servers(kind):
    started = []

    def start(*arguments, **options):
        started.append(kind(*arguments, **options))
        return started[-1]

    yield start
    for server in started:
        server.stop()


@pytest.fixture
def upstream():
    yield from servers(Upstream)


@pytest.fixture
def proxy(cluster):
    yield from servers(lambda *arguments: Proxy(cluster.port, *arguments))


class Awaited:
    """An AsyncChannel whose calls block, so that one test serves both kinds."""

    def __init__(self, channel, runner):
        self._channel, self._runner = channel, runner

    def __getattr__(self, name):
        return lambda *arguments, **options: self._runner.run(getattr(self._channel, name)(*arguments, **options))

    def __repr__(self):
        return repr(self._channel)


class Backend:
    """Makes channels and sources of one kind, sync or async."""

    def __init__(self, is_async, url, runner):
        self.is_async, self._url, self._runner = is_async, url, runner
        self._channels = []
        # It trusts nobody, which saves loading the certificates.
        trust = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        self.http = (httpx.AsyncClient if is_async else httpx.Client)(verify=trust, timeout=30)

    def channel(self, url=None, token=TOKEN, **options):
        channel = (AsyncChannel if self.is_async else Channel)(url or self._url, token=token, **options)
        self._channels.append(Awaited(channel, self._runner) if self.is_async else channel)
        return self._channels[-1]

    def get(self, upstream):
        return lambda: self.http.stream("GET", upstream.origin)

    def iterate(self, items, pause=0):
        """Yields the items with a pause after each, and raises those that are errors."""

        def checked(item):
            if isinstance(item, BaseException):
                raise item
            return item

        def blocking():
            for item in items:
                yield checked(item)
                threading.Event().wait(pause)

        async def waiting():
            for item in items:
                yield checked(item)
                await asyncio.sleep(pause)

        return waiting() if self.is_async else blocking()

    def close(self):
        for channel in self._channels:
            channel.aclose() if self.is_async else channel.close()
        self._runner.run(self.http.aclose()) if self.is_async else self.http.close()


@pytest.fixture(params=["sync", "async"])
def backend(request, cluster):
    with asyncio.Runner() as runner:
        backend = Backend(request.param == "async", cluster.url, runner)
        yield backend
        backend.close()
        assert not asyncio.all_tasks(runner.get_loop())


@pytest.fixture
def jobs(backend):
    return backend.channel(client=backend.http)
