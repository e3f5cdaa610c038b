"""Prints the orders that are retained, then new ones, and resumes after any break."""

import os
import random
import time

import httpx
from httpx_sse import connect_sse

url = os.environ.get("CHANNEL_URL", "http://127.0.0.1:8080/channels/default/demo")
position = ""
retry_ms = 2000

# Twice the channel's heartbeat: a longer silence means a dead connection.
with httpx.Client(timeout=30) as client:
    while True:
        query = {"topic": "orders.*", "from": "earliest", "lastEventId": position}
        try:
            with connect_sse(client, "GET", url, params=query) as source:
                if source.response.status_code in (400, 401, 403, 404, 431):
                    raise SystemExit(source.response.read().decode())
                for event in source.iter_sse():
                    if event.event == "created":
                        print("order", event.json()["order"], flush=True)
                    elif event.event == "gap":
                        print("events were lost: reload your state", flush=True)
                    elif event.event == "close":
                        raise SystemExit(event.data)
                    position = event.id or position
                    retry_ms = event.retry or retry_ms
        except httpx.TransportError as error:
            print("reconnecting:", error, flush=True)
        time.sleep(retry_ms / 1000 + random.random())
