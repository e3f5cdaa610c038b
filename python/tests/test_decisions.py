"""The parts without I/O, on a clock of the tests' own."""

import time
from email.utils import formatdate

import httpx
import pytest

from tidegate import RunConflict, SourceFailed, Unavailable
from tidegate._endpoint import Endpoint
from tidegate._errors import UpstreamError
from tidegate._exchange import Answer, Exchange
from tidegate._parser import MAX_EVENT_BYTES, Parser
from tidegate._writer import Phase, Writer

TIMEOUT = httpx.ReadTimeout("")


def state(events, conflict=None, end=None):
    return httpx.Response(409 if conflict else 200, json={"events": events, "end": end, "conflict": conflict})


@pytest.fixture
def others():
    """The channel's other open requests."""
    return []


@pytest.fixture
def writer(others):
    writer = Writer(
        Endpoint("http://gateway", "token", timeout=10, retry_for=30),
        others.__len__,
        "t",
        "r",
        resume=False,
        idle_timeout=None,
    )
    assert writer.next(0).body == b":\n"
    writer.take(state(0), 0)
    return writer


def test_the_first_event_goes_at_once_and_later_ones_together(writer):
    writer.add(b"a")
    assert writer.next(0).body == b"a"
    writer.take(state(1), 0)
    writer.add(b"b")
    assert writer.next(0.01) == pytest.approx(0.04)
    writer.add(b"c")
    request = writer.next(0.05)
    assert (request.body, request.query["offset"]) == (b"bc", 1)


@pytest.mark.parametrize(("count", "wait"), [(10, 0.2), (500, 0.9)])
def test_events_wait_the_longer_the_more_requests_are_open(writer, others, count, wait):
    others += range(count)
    writer.add(b"a")
    writer.next(0)
    writer.take(state(1), 1)
    writer.add(b"b")
    assert writer.next(1) == pytest.approx(wait)


def test_silence_sends_an_empty_body_within_a_second(writer):
    assert writer.next(0) == pytest.approx(0.9)
    request = writer.next(0.9)
    assert (request.body, request.query["end"]) == (b"", None)


def test_small_events_fill_the_buffer_and_a_body_by_their_count(writer):
    for _ in range(2000):
        assert not writer.is_full
        writer.add(b"a")
    assert writer.is_full
    for stored in 500, 1000:
        assert len(writer.next(0).body) == 500
        writer.take(state(stored), 0)


def test_a_run_that_lost_confirmed_events_is_aborted(writer):
    writer.add(b"a")
    writer.next(0)
    writer.take(state(1), 0)
    writer.next(1)
    writer.take(state(0, "offset"), 0)
    request = writer.next(1)
    assert (request.query["offset"], request.query["end"]) == (0, "aborted")
    writer.take(state(0, end="aborted"), 0)
    with pytest.raises(RunConflict) as caught:
        writer.result()
    assert caught.value.conflict == "offset"


def test_a_takeover_is_final_unless_it_may_be_by_an_own_attempt(writer):
    writer.add(b"a")
    first = writer.next(0)
    writer.take(TIMEOUT, 0)
    for answer in state(0), state(0, "taken-over"):
        writer.next(1)
        writer.take(answer, 1)
    assert writer.next(2) == first
    writer.take(state(0, "taken-over"), 0)
    assert writer.phase is Phase.OVER
    with pytest.raises(RunConflict):
        writer.result()


def test_a_failed_source_says_when_its_run_could_not_be_ended(writer):
    writer.finish(OSError("disk"))
    writer.next(0)
    writer.take(TIMEOUT, 30)
    with pytest.raises(SourceFailed, match="OSError: disk. The run wasn't ended: .*no answer"):
        writer.result()


def time_out(writer, now, stored):
    """A request that is sent `now` times out, and the run then has `stored` events. Gives that request."""
    request = writer.next(now)
    writer.take(TIMEOUT, now + 10)
    ask = writer.next(now + 11)
    assert (ask.body, ask.query["end"]) == (b"", None)
    writer.take(state(stored), now + 11)
    return request


def test_only_a_run_that_stands_still_is_given_up(writer):
    for _ in range(100):
        writer.add(b"a")
    for turn in range(10):
        time_out(writer, 11 * turn, turn + 1)
    for turn in range(10, 13):
        assert writer.phase is Phase.READING
        time_out(writer, 11 * turn, 10)
    with pytest.raises(Unavailable, match="ReadTimeout"):
        writer.result()


def test_bodies_shrink_after_a_timeout_and_grow_when_new_events_go_quickly(writer):
    for _ in range(100):
        writer.add(b"a")
    time_out(writer, 0, 8)
    sent = []
    for now, seconds in (20, 0), (21, 0), (22, 5), (30, 0), (31, 0):
        request = writer.next(now)
        sent.append((request.query["offset"], len(request.body)))
        writer.take(state(max(8, sum(sent[-1]))), now + seconds)
    assert sent == [(0, 4), (4, 4), (8, 4), (12, 4), (16, 8)]


@pytest.mark.parametrize(
    ("before", "is_lost", "after", "goes_on"),
    [(0, True, 3, True), (0, False, 3, False), (1, True, 3, False), (0, True, 4, False)],
    ids=["its own", "never sent before", "after another's", "more than it sent"],
)
def test_expired_events_are_passed_only_if_they_are_the_writers_own(writer, before, is_lost, after, goes_on):
    writer.next(1)
    writer.take(state(before), 1)
    for _ in range(3):
        writer.add(b"a")
    if is_lost:
        time_out(writer, 2, after)
    writer.next(20)
    writer.take(state(after, "expired"), 20)
    assert writer.phase is (Phase.READING if goes_on else Phase.OVER)


def test_backoff_grows_to_a_second_and_ends_at_the_deadline():
    exchange, pauses = Exchange("url", 30, 0), []
    while not isinstance(step := exchange.take(httpx.Response(503), sum(pauses)), Answer):
        pauses.append(step)
    assert (pauses[0] <= 0.1, 0.75 <= max(pauses) <= 1, sum(pauses)) == (True, True, pytest.approx(30))


def test_retry_after_is_honoured_unless_it_is_past_the_deadline():
    def step(value):
        return Exchange("url", 30, 0).take(httpx.Response(429, headers={"Retry-After": value}), 0)

    assert step("7") == 7
    assert step(formatdate(time.time() + 9, usegmt=True)) == pytest.approx(9, abs=1.5)
    assert step("soon") <= 0.1
    assert step("31").status == 429


def test_a_stream_is_read_the_same_wherever_it_is_cut():
    body = "\ufeffevent: a\r\ndata: é\r\n\r\ndata\r\r: c\n\ndata:  b\ndata: \ufeff\r".encode()
    blocks = [b"event: a\ndata: \xc3\xa9\n\n", b"data: \n\n", b"data:  b\ndata: \xef\xbb\xbf\n\n"]
    for cut in range(len(body) + 1):
        parser = Parser()
        assert [*parser.push(body[:cut]), *parser.push(b""), *parser.push(body[cut:]), *parser.finish()] == blocks


def test_an_endless_event_is_a_fault():
    with pytest.raises(UpstreamError, match="over 8 MiB"):
        list(Parser().push(b"data: " + b"x" * (MAX_EVENT_BYTES + 1)))
