"""Tells schemathesis what a JSON Schema can't say."""

import schemathesis
from hypothesis import strategies
from schemathesis.openapi.checks import RejectedPositiveData

# Good both as a poll's wait and as a revocation's period.
DURATIONS = ["1s", "1500ms", "0m2s"]
schemathesis.openapi.format("tidegate-duration", strategies.sampled_from(DURATIONS))


@schemathesis.hook
def before_call(context, case, kwargs):
    """A poll that finds no event would sit out its whole wait."""
    if case.query and case.query.get("wait") in DURATIONS:
        case.query["wait"] = "10ms"


@schemathesis.hook
def filter_case(context, case):
    """A stream of comments has no first event to stop at, and a channel without presence doesn't read that parameter."""
    query = case.query or {}
    return "control" not in query and query.get("presence", True) in (True, False, "true", "false")


@schemathesis.hook
def filter_failure(context, failure, case, response):
    """A schema can't tie `run` to other parameters. Its maxLength counts characters, and the gateway counts bytes."""
    query = case.query or {}
    if isinstance(failure, RejectedPositiveData) and "run" in query and ("topic" in query or "from" in query):
        return response.status_code != 400
    if isinstance(failure, RejectedPositiveData) and "1 to 64 bytes" in response.text:
        return not any(len(name.encode()) > 64 for name in case.body["subscriptions"])
    return not (
        isinstance(failure, RejectedPositiveData)
        and "limit of 255 bytes" in response.text
        and any(len(text.encode()) > 255 for text in strings([case.query, case.headers, case.body]))
    )


def strings(value):
    if isinstance(value, str):
        yield value
    elif isinstance(value, list):
        for item in value:
            yield from strings(item)
    elif hasattr(value, "values"):
        yield from strings(list(value.values()))
