import logging
import pickle
import time
import traceback

import pytest
from cluster import TOKEN, free_port
from servers import LOSE, STALL

from tidegate import Channel, Published, Refused, Unavailable


def test_data_arrives_as_it_was_published(jobs, cluster, topic):
    texts = ["", " two\nlines\n", "\ufeffmarked", "é\u2028😀"]
    for text in texts:
        jobs.publish(topic, text, event="note")
    assert jobs.publish(topic, {"é": [1, None]}, event="json").topic == topic
    assert cluster.events(topic) == [*(("note", text) for text in texts), ("json", '{"é":[1,null]}')]


def test_a_key_stores_an_event_once(jobs, topic):
    first, again = (jobs.publish(topic, "a", key=f"clé {topic}") for _ in range(2))
    assert (first.duplicate, again.duplicate, again.sequence) == (False, True, first.sequence)


def test_lost_answers_store_nothing_twice(backend, cluster, proxy, topic):
    faults = {0: LOSE, 1: STALL, 3: 503, 4: 408, 5: LOSE}
    jobs = backend.channel(proxy(faults.get).url, timeout=0.3)
    assert jobs.publish(topic, "a", event="one").duplicate
    results = jobs.publish_batch({"topic": topic, "data": data, "event": "many"} for data in ("b", "b", [1]))
    assert [result.duplicate for result in results] == [True] * 3
    assert cluster.events(topic) == [("one", "a"), ("many", "b"), ("many", "b"), ("many", "[1]")]


def test_a_transient_events_result_says_so_and_has_the_sequence_0(jobs, topic):
    mark = {"topic": "typing", "data": "a", "key": "same"}
    results = [jobs.publish("typing", "a"), *jobs.publish_batch([mark, mark])]
    mixed, stored = jobs.publish_batch([mark, {"topic": topic, "data": "b"}])
    assert [*results, mixed] == [Published(0, False, "typing", transient=True)] * 4
    assert (stored.sequence > 0, stored.transient) == (True, False)


def test_a_transient_event_whose_answer_was_lost_is_sent_again_unless_retry_for_is_0(backend, proxy):
    lossy = proxy({0: LOSE, 2: LOSE}.get)
    sent = backend.channel(lossy.url, client=backend.http).publish("typing", "a")
    assert (sent.transient, sent.duplicate, len(lossy.seen)) == (True, False, 2)
    with pytest.raises(Unavailable):
        backend.channel(lossy.url, client=backend.http, retry_for=0).publish("typing", "a")
    assert len(lossy.seen) == 3


def test_a_bad_entry_refuses_its_batch(jobs, cluster, topic):
    with pytest.raises(Refused, match="entry 2") as caught:
        jobs.publish_batch([{"topic": topic, "data": "a"}, {"topic": "a b", "data": "b"}])
    assert pickle.loads(pickle.dumps(caught.value)).status == 400
    assert (cluster.events(topic), jobs.publish_batch([])) == ([], [])


def test_retries_end_in_time(backend, topic):
    jobs, start = backend.channel(f"http://127.0.0.1:{free_port()}/channels/a/b", retry_for=0.2), time.monotonic()
    with pytest.raises(Unavailable, match="no answer from .*ConnectError"):
        jobs.publish(topic, "a")
    assert 0.2 <= time.monotonic() - start < 2


@pytest.mark.parametrize("status", [200, 202, 302])
def test_another_servers_answer_is_no_success(backend, proxy, topic, status):
    jobs = backend.channel(proxy(lambda _: status).url, client=backend.http)
    for call in jobs.publish, jobs.cancel_run, lambda topic, id: jobs.write_run(topic, id, ["a"]):
        with pytest.raises(Refused, match="check the channel's URL"):
            call(topic, "a")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_token_file_is_read_as_the_gateway_reads_it(cluster, tmp_path, topic, encoding):
    file = tmp_path / "token"
    file.write_bytes(f"\r\n {TOKEN}\r\npublish-next\r\n".encode(encoding))
    for token in file, file.read_bytes(), f"\ufeff{TOKEN}\n":
        with Channel(cluster.url, token=token, client=cluster.http) as jobs:
            assert not jobs.publish(topic, "a").duplicate


def test_tokens_reach_no_message_repr_or_log(backend, cluster, proxy, topic, caplog):
    caplog.set_level(logging.DEBUG)
    wrong, shown = f"{TOKEN}-wrong", []
    attempts = [
        (Refused, {"token": wrong}),
        (Unavailable, {"url": proxy(lambda _: 502).url, "retry_for": 0}),
        (ValueError, {"token": f"{TOKEN}\0"}),
        (ValueError, {"url": f"{cluster.url}?token={TOKEN}"}),
        (ValueError, {"url": cluster.url.replace("//", f"//user:{TOKEN}@")}),
    ]
    for error, options in attempts:
        with pytest.raises(error) as caught:
            backend.channel(**options).publish(topic, "a")
        shown += [repr(caught.value), *traceback.format_exception(caught.value)]
    assert "401" in caplog.text
    assert TOKEN not in "".join([*shown, repr(backend.channel()), caplog.text])
