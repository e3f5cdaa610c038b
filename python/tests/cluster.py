"""A real nats-server with gateways on it, and a subscriber's view of them."""

import os
import socket
import subprocess
import time
from pathlib import Path

import httpx

ROOT = Path(__file__).parents[2]
TOKEN = "publish-3f9a1c"
# Saved by an editor on Windows. The gateway takes all of it for the key.
KEY = "\ufeffa-key-of-more-than-thirty-two-bytes\r\n".encode()
MANIFEST = r"""
apiVersion: v1
kind: Secret
metadata: {name: keys, namespace: test}
stringData:
  token: "publish-3f9a1c\npublish-next\n"
  hmac: "\ufeffa-key-of-more-than-thirty-two-bytes\r\n"
---
apiVersion: tidegate.dev/v1alpha1
kind: SseChannel
metadata: {name: jobs, namespace: test}
spec:
  access: {anonymous: true}
  publish: {tokenSecretRef: {name: keys, key: token}}
  runs: {}
  transient: {topics: [typing]}
---
apiVersion: tidegate.dev/v1alpha1
kind: SseChannel
metadata: {name: brief, namespace: test}
spec:
  access: {anonymous: true}
  publish: {tokenSecretRef: {name: keys, key: token}}
  runs: {}
  retention: {maxEvents: 20}
---
apiVersion: tidegate.dev/v1alpha1
kind: SseChannel
metadata: {name: private, namespace: test}
spec:
  access:
    jwt: {secretRef: {name: keys, key: hmac}, topics: ["user.{sub}"], topicsClaim: topics}
---
apiVersion: v1
kind: Secret
metadata: {name: keys, namespace: slow}
stringData: {token: publish-3f9a1c}
---
apiVersion: tidegate.dev/v1alpha1
kind: SseChannel
metadata: {name: jobs, namespace: slow}
spec:
  access: {anonymous: true}
  publish: {tokenSecretRef: {name: keys, key: token}}
  runs: {}
---
apiVersion: tidegate.dev/v1alpha1
kind: SseQuota
metadata: {name: default, namespace: slow}
spec: {eventsPerSecond: 40}
"""


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def until(condition, what, seconds=10):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(0.02)


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Cluster:
    def __init__(self, folder):
        self.folder = folder
        self.processes = []
        self.http = httpx.Client(trust_env=False, timeout=10)
        self.nats_port, self.port = free_port(), free_port()
        self.url = self.channel("jobs")

    def start(self):
        self._spawn("nats-server", "-js", "-a", "127.0.0.1", "-p", self.nats_port, "-sd", self.folder)
        until(lambda: listens(self.nats_port), "nats-server")
        (self.folder / "test.yaml").write_text(MANIFEST)
        examples = ROOT / "examples"
        manifests = self.folder / "test.yaml", examples / "runs.yaml", examples / "notifications.yaml"
        self.gateway(self.port, "dev", *manifests)
        for name in "test/brief", "test/private", "slow/jobs", "shop/jobs", "shop/notifications":
            self._await_channel(f"http://127.0.0.1:{self.port}/channels/{name}")

    def gateway(self, port, *command):
        binary = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")) / "debug/tidegate"
        addresses = "--listen", f"127.0.0.1:{port}", "--admin-listen", f"127.0.0.1:{free_port()}"
        process = self._spawn(binary, *command, *addresses, "--nats-url", f"nats://127.0.0.1:{self.nats_port}")
        until(lambda: listens(port), f"a gateway, whose log is in {self.folder}", 30)
        self._await_channel(self.channel("jobs", port))
        return process

    def stop(self):
        self.http.close()
        for process in self.processes:
            process.kill()
            process.wait()

    def channel(self, name, port=None):
        return f"http://127.0.0.1:{port or self.port}/channels/test/{name}"

    def events(self, topic):
        """The names and data of a topic's events."""
        return self._poll({"topic": topic, "from": "earliest"})[0]

    def run(self, topic, id="r", url=None):
        """The data of a run's events, and its end."""
        events, end = self._poll({"topic": topic, "run": f"id:{id}"}, url)
        return [data for _, data in events], end

    def post(self, topic, lines, channel="jobs", **query):
        """Writes to the run `r`, as a worker that then died would have."""
        url, headers = f"{self.channel(channel)}/runs/r", {"Authorization": f"Bearer {TOKEN}"}
        answer = self.http.post(url, params={"topic": topic, **query}, headers=headers, content="\n".join(lines))
        answer.raise_for_status()

    def cancel(self, topic):
        headers = {"Authorization": f"Bearer {TOKEN}"}
        self.http.delete(f"{self.url}/runs/r", params={"topic": topic}, headers=headers).raise_for_status()

    def _poll(self, query, url=None):
        events = []
        while True:
            answer = self.http.get(f"{url or self.url}/events", params={**query, "limit": 1000})
            page = answer.raise_for_status().json()
            assert page["gap"] is None
            events += [(event.get("event"), event["data"]) for event in page["events"]]
            if page.get("end") or not page["events"]:
                return events, (page.get("end") or {}).get("reason")
            query = {**query, "lastEventId": page["lastEventId"]}

    def _await_channel(self, url):
        until(lambda: self.http.get(f"{url}/events").status_code in (200, 401), url, 30)

    def _spawn(self, *command):
        with open(self.folder / f"{len(self.processes)}.log", "wb") as log:
            self.processes.append(subprocess.Popen([str(word) for word in command], stdout=log, stderr=log))
        return self.processes[-1]
