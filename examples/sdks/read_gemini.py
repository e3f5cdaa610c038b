from collections.abc import Iterator

import httpx2
from google.genai import Client
from google.genai.types import GenerateContentResponse, HttpOptions


def read_run(url: str, token: str) -> Iterator[GenerateContentResponse]:
    class GetRun(httpx2.HTTPTransport):
        def handle_request(self, request: httpx2.Request) -> httpx2.Response:
            headers = {"authorization": f"Bearer {token}"}
            return super().handle_request(httpx2.Request("GET", url, headers=headers))

    options = HttpOptions(base_url=url, client_args={"transport": GetRun()})
    with Client(api_key="unused", http_options=options) as client:
        yield from client.models.generate_content_stream(model="unused", contents="unused")
