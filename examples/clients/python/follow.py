"""Prints a channel's events with requests and sseclient-py, and resumes after any break."""

import random
import sys
import time
from collections.abc import Generator

import requests
from sseclient import SSEClient


def whole_blocks(response: requests.Response) -> Generator[bytes, None, None]:
    rest = b""
    for chunk in response.iter_content(chunk_size=None):
        blocks, end, rest = (rest + chunk).rpartition(b"\n\n")
        yield blocks + end


position = ""
while True:
    headers = {"Accept": "text/event-stream", "Last-Event-ID": position}
    try:
        with requests.get(sys.argv[1], headers=headers, stream=True, timeout=35) as response:
            if response.status_code in (400, 401, 403, 404, 431):
                sys.exit(response.text)
            response.raise_for_status()
            for event in SSEClient(whole_blocks(response)).events():
                if event.event == "message":
                    print(event.data, flush=True)
                elif event.event == "gap":
                    print("events were lost", flush=True)
                elif event.event == "close":
                    sys.exit(event.data)
                position = event.id or position
    except requests.RequestException as error:
        print("reconnecting:", error, file=sys.stderr)
    time.sleep(random.uniform(0.5, 2))
