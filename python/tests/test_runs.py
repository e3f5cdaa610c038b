import asyncio
import gzip
import itertools
import json
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pytest
import requests
from cluster import TOKEN, free_port, until
from openai.types.chat import ChatCompletionChunk
from servers import CUT, LOSE, STALL

from tidegate import AsyncChannel, Channel, Event, Refused, RunConflict, RunResult, SourceFailed, Unavailable

NUMBERS = [str(number) for number in range(60)]


def test_names_and_text_survive_and_forge_nothing(backend, jobs, cluster, topic):
    odd = "a\u2028b\x85c\x0bd\x1c"
    items = [Event({"a": 1}, "message_start"), Event("", "ping"), " x\n\nevent: y\rdata: z\n", odd, "\ud83d"]
    assert jobs.write_run(topic, "r", backend.iterate(items)) == RunResult(5, "complete")
    assert cluster.run(topic) == (['{"a":1}', "", " x\n\nevent: y\ndata: z\n", odd, "\ufffd"], "complete")
    read = cluster.http.get(cluster.url, params={"topic": topic, "run": "id:r", "control": "none"}).text
    assert [line for line in read.split("\n") if line.startswith("event")] == ["event: message_start", "event: ping"]


def test_an_sdks_chunks_are_sent_as_json(backend, jobs, cluster, topic):
    chunk = ChatCompletionChunk(id="é", choices=[], created=1, model="any", object="chat.completion.chunk")
    jobs.write_run(topic, "r", backend.iterate([chunk, Event({"in": [chunk]}, "nested")]))
    jobs.publish(topic, chunk)
    sent = json.loads(chunk.model_dump_json())
    assert [json.loads(data) for _, data in cluster.events(topic)] == [sent, {"in": [sent]}, sent]


def test_an_upstream_is_stored_as_the_gateway_would_read_it(backend, jobs, cluster, upstream, topic):
    body = "\ufeff: hi\r\nevent: a\r\nid: 1\r\ndata: é\u2028\r\ndata:2\r\n\r\nevent: b\n\ndata\r\rdata: last\n".encode()
    source = backend.get(upstream(*(bytes([byte]) for byte in body)))
    assert jobs.write_run(topic, "r", source) == RunResult(3, "complete")
    headers = {"Authorization": f"Bearer {TOKEN}", "Content-Type": "text/event-stream"}
    cluster.http.post(f"{cluster.url}/runs?topic={topic}.direct", headers=headers, content=body).raise_for_status()
    assert cluster.events(topic) == cluster.events(f"{topic}.direct")


FAILURES = {
    "bare error": ([b'data: a\n\n{"error":{"code":503}}\n'], {}, ["a"], 'no field.*"code":503'),
    "inside a line": ([b"data: a\n\ndata: Hel"], {}, ["a"], "inside a line"),
    "cut": ([b"data: a\n\ndata: b\n", CUT], {}, ["a"], "ProtocolError"),
    "short": ([b"data: a\n\n"], {"chunked": False, "headers": {"Content-Length": 99}}, ["a"], "ProtocolError"),
    "status": ([b"slow down"], {"status": 429}, [], "answered 429.*slow down"),
    "no content": ([], {"status": 204, "chunked": False}, [], "answered 204"),
    "no body": ([], {"chunked": False, "headers": {"Content-Type": None, "Content-Length": 0}}, [], "no content type"),
    "no stream": ([b"hello\n"], {"headers": {"Content-Type": "text/plain"}}, [], "200 with text/plain"),
}


@pytest.mark.parametrize(("script", "options", "stored", "message"), FAILURES.values(), ids=FAILURES)
def test_a_failed_upstream_aborts_the_run(backend, jobs, cluster, upstream, topic, script, options, stored, message):
    server = upstream(*script, **options)
    for id, source in ("httpx", backend.get(server)), ("requests", lambda: requests.get(server.origin, stream=True)):
        with pytest.raises(SourceFailed, match=f"{message}.*is aborted after {len(stored)} events"):
            jobs.write_run(topic, id, source)
        assert cluster.run(topic, id) == (stored, "aborted")


@pytest.mark.parametrize("item", [OSError("disk"), b"bytes", Event("x", "a\ndata: b"), object()], ids=type)
def test_a_failed_iterator_aborts_the_run(backend, jobs, cluster, topic, item):
    with pytest.raises(SourceFailed) as caught:
        jobs.write_run(topic, "r", backend.iterate(["a", item, "c"]))
    assert isinstance(caught.value.__cause__, OSError | TypeError | ValueError)
    assert cluster.run(topic) == (["a"], "aborted")


def test_a_failure_that_a_context_manager_swallows_still_aborts(jobs, cluster, topic):
    @contextmanager
    def forgiving():
        with suppress(ValueError):
            yield map(int, "1x")

    with pytest.raises(SourceFailed, match="ValueError"):
        jobs.write_run(topic, "r", forgiving())
    assert cluster.run(topic) == (["1"], "aborted")


@pytest.mark.parametrize(("item", "status"), [("x" * 300_000, 413), (Event("x", "a\tb"), 400)], ids=["size", "name"])
def test_a_refused_event_aborts_the_run(backend, jobs, cluster, topic, item, status):
    with pytest.raises(Refused) as caught:
        jobs.write_run(topic, "r", backend.iterate(["a", item, "c"]))
    assert (caught.value.status, cluster.run(topic)) == (status, (["a"], "aborted"))


def test_responses_of_requests_are_read_in_any_state(cluster, upstream, topic):
    origin = upstream(gzip.compress(b"data: a\n\n"), headers={"Content-Encoding": "gzip"}).origin
    with Channel(cluster.url, token=TOKEN) as jobs:
        for stream in True, False:
            assert jobs.write_run(topic, str(stream), requests.get(origin, stream=stream)) == RunResult(1, "complete")
        closed = requests.get(origin, stream=True)
        closed.close()
        with pytest.raises(SourceFailed, match="closed before it was read"):
            jobs.write_run(topic, "closed", closed)


def test_slips_are_refused_before_the_run_starts(jobs, topic):
    for source, options in ("text", {}), (7, {}), (["a"], {"resume": True}):
        with pytest.raises(TypeError, match="source"):
            jobs.write_run(topic, "r", source, **options)
    for id in "", "..", "a/b":
        with pytest.raises(ValueError, match="a run's id"):
            jobs.cancel_run(topic, id)
    assert jobs.list_runs(topic).runs == []


def test_lost_answers_lose_and_repeat_nothing(backend, cluster, proxy, topic):
    faulty = proxy({0: LOSE, 2: STALL, 4: 502, 6: LOSE}.get)
    jobs = backend.channel(faulty.url, timeout=0.3)
    assert jobs.write_run(topic, "r", backend.iterate(NUMBERS, 0.01)) == RunResult(60, "complete")
    assert cluster.run(topic) == (NUMBERS, "complete")


def test_a_lost_answer_to_the_end_is_still_complete(backend, cluster, proxy, topic):
    def ends():
        return [seen for seen in faulty.seen if "end=complete" in seen.path]

    faulty = proxy(lambda _: LOSE if ends() == [faulty.seen[-1]] else None)
    assert backend.channel(faulty.url).write_run(topic, "r", ["a"]) == RunResult(1, "complete")
    assert len(ends()) == 2
    assert cluster.run(topic) == (["a"], "complete")


def test_a_run_outlives_a_killed_gateway(backend, cluster, topic):
    port = free_port()
    gateway = cluster.gateway(port, "gateway")

    def tokens():
        yield from NUMBERS[:30]
        until(lambda: cluster.events(topic), "the first events")
        gateway.kill()
        gateway.wait()
        yield from NUMBERS[30:50]
        cluster.gateway(port, "gateway")
        yield from NUMBERS[50:]

    assert backend.channel(cluster.channel("jobs", port)).write_run(topic, "r", tokens) == RunResult(60, "complete")
    assert cluster.run(topic) == (NUMBERS, "complete")


def test_a_long_log_goes_in_bounded_bodies_and_waits_for_the_gateway(backend, cluster, proxy, topic):
    lines, taken, ahead = [f"{number:01000}" for number in range(2500)], itertools.count(), []

    def slow_at_first(number):
        if number == 1:
            time.sleep(0.4)
            ahead.append(next(taken))

    slow = proxy(slow_at_first)
    source = backend.iterate(line for line, _ in zip(lines, taken))
    assert backend.channel(slow.url).write_run(topic, "r", source) == RunResult(2500, "complete")
    assert ahead[0] < 1100
    assert max(len(seen.body) for seen in slow.seen) <= 256 * 1024
    assert cluster.run(topic) == (lines, "complete")


def test_a_writer_that_gives_up_leaves_the_run_to_a_retried_worker(backend, jobs, cluster, proxy, topic):
    failing = backend.channel(proxy(lambda number: 503 if number > 1 else None).url, retry_for=0)
    with pytest.raises(Unavailable, match="503"):
        failing.write_run(topic, "r", backend.iterate(NUMBERS, 0.01))
    assert jobs.list_runs(topic).runs[0].end is None
    for _ in "while open", "once complete":
        assert jobs.write_run(topic, "r", NUMBERS) == RunResult(60, "complete")
    assert cluster.run(topic) == (NUMBERS, "complete")


def test_resume_asks_only_for_the_rest(backend, jobs, cluster, topic):
    cluster.post(topic, NUMBERS[:7])
    asked = []

    def rest(stored):
        asked.append(stored)
        return backend.iterate(NUMBERS[stored:])

    for _ in "while open", "once complete":
        assert jobs.write_run(topic, "r", rest, resume=True) == RunResult(60, "complete")
    assert (asked, cluster.run(topic)) == ([7], (NUMBERS, "complete"))


def test_a_retried_worker_goes_past_what_has_expired_only_with_resume(backend, cluster, topic):
    cluster.post(topic, NUMBERS[:15], "brief")
    # A repeat stores a marker, by which the gateway keeps sight of the run although its start has expired.
    cluster.post(topic, NUMBERS[14:25], "brief", offset=14)
    brief = backend.channel(cluster.channel("brief"))
    with pytest.raises(RunConflict, match="resume=True") as caught:
        brief.write_run(topic, "r", ["another answer"] * 28)
    assert (caught.value.conflict, caught.value.events, caught.value.end) == ("expired", 25, None)
    assert brief.write_run(topic, "r", lambda stored: NUMBERS[stored:28], resume=True) == RunResult(28, "complete")


def test_a_writer_goes_past_its_own_events_that_have_expired(backend, cluster, proxy, topic):
    # The first long body pushes its own start out of retention, and its answer is lost.
    def long_bodies():
        return [seen for seen in faulty.seen if seen.body.count(b"data:") > 20]

    faulty = proxy(lambda _: LOSE if long_bodies() == [faulty.seen[-1]] else None)
    brief = backend.channel(f"{faulty.origin}/channels/test/brief")
    assert brief.write_run(topic, "r", NUMBERS) == RunResult(60, "complete")
    assert long_bodies()


@pytest.mark.parametrize(
    ("end", "id", "source", "conflict"),
    [
        (None, "r", ["a", "x", "c"], "differs"),
        (None, "r", ["a"], "short"),
        (None, "other", ["a"], "topic-busy"),
        ("complete", "r", ["a", "b", "c"], "ended"),
        ("aborted", "r", ["a", "b"], "ended"),
    ],
)
def test_another_answer_is_a_conflict_and_changes_nothing(jobs, cluster, topic, end, id, source, conflict):
    cluster.post(topic, ["a", "b"], **({"end": end} if end else {}))
    with pytest.raises(RunConflict) as caught:
        jobs.write_run(topic, id, source)
    assert (caught.value.conflict, cluster.run(topic)) == (conflict, (["a", "b"], end))


def test_more_runs_than_connections_share_a_channel(cluster, topic):
    topics = [f"{topic}.{number}" for number in range(40)]

    async def in_tasks():
        async with AsyncChannel(cluster.url, token=TOKEN) as jobs:
            return await asyncio.gather(*(jobs.write_run(each, "task", [each, "b"]) for each in topics))

    with Channel(cluster.url, token=TOKEN) as jobs, ThreadPoolExecutor(len(topics)) as pool:
        results = list(pool.map(lambda each: jobs.write_run(each, "thread", [each, "b"]), topics))
    assert results + asyncio.run(in_tasks()) == [RunResult(2, "complete")] * 80
    for each in topics:
        assert cluster.run(each, "task") == cluster.run(each, "thread") == ([each, "b"], "complete")


def test_runs_are_listed_in_pages(jobs, topic):
    for id in "abc":
        jobs.write_run(topic, id, [id])
    first = jobs.list_runs(topic, limit=2)
    runs = first.runs + jobs.list_runs(topic, before=first.before).runs
    assert [(run.id, run.events, run.end) for run in runs] == [(id, 1, "complete") for id in "cba"]
    assert abs(runs[0].started.timestamp() - time.time()) < 60
