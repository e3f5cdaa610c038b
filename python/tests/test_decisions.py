"""The parts without I/O, on a clock of the tests' own."""

import time
from email.utils import formatdate

import httpx
import pytest

from tidegate import RunConflict, SourceFailed
from tidegate._errors import UpstreamError
from tidegate._exchange import Answer, Exchange
from tidegate._parser import MAX_EVENT_BYTES, Parser
from tidegate._writer import Phase, Writer


def state(events, conflict=None, end=None, attempts=1):
    return Answer(409 if conflict else 200, "said", {"events": events, "end": end, "conflict": conflict}, attempts)


@pytest.fixture
def writer():
    writer = Writer("t", "r", resume=False, idle_timeout=None)
    assert writer.next(0).body == b":\n"
    writer.take(state(0))
    return writer


def test_the_first_event_goes_at_once_and_later_ones_together(writer):
    writer.add(b"a")
    assert writer.next(0).body == b"a"
    writer.take(state(1))
    writer.add(b"b")
    assert writer.next(0.01) == pytest.approx(0.04)
    writer.add(b"c")
    request = writer.next(0.05)
    assert (request.body, request.query["offset"]) == (b"bc", 1)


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
        writer.take(state(stored))


def test_a_run_that_lost_confirmed_events_is_aborted(writer):
    writer.add(b"a")
    writer.next(0)
    writer.take(state(1))
    writer.next(1)
    writer.take(state(0, "offset"))
    request = writer.next(1)
    assert (request.query["offset"], request.query["end"]) == (0, "aborted")
    writer.take(state(0, end="aborted"))
    with pytest.raises(RunConflict) as caught:
        writer.result()
    assert caught.value.conflict == "offset"


def test_a_takeover_is_final_unless_it_may_be_by_an_own_attempt(writer):
    writer.add(b"a")
    first = writer.next(0)
    writer.take(state(0, "taken-over", attempts=2))
    assert writer.next(1) == first
    writer.take(state(0, "taken-over"))
    assert writer.phase is Phase.OVER
    with pytest.raises(RunConflict):
        writer.result()


def test_a_failed_source_says_when_its_run_could_not_be_ended(writer):
    writer.finish(OSError("disk"))
    writer.next(0)
    writer.take(Answer(None, "no answer"))
    with pytest.raises(SourceFailed, match="OSError: disk. The run wasn't ended: .*no answer"):
        writer.result()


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
