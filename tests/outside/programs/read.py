"""Does what read.js does, with the Python SDKs. The examples must be on PYTHONPATH."""

import json
import sys
import threading

import read_anthropic
import read_gemini
import read_openai
from anthropic import Anthropic
from google.genai import Client
from openai import OpenAI

MESSAGES = [{"role": "user", "content": "When?"}]
output = threading.Lock()


def call_openai(url):
    with OpenAI(base_url=url, api_key="mock") as client:
        yield from client.chat.completions.create(model="mock", messages=MESSAGES, stream=True)


def call_anthropic(url):
    with Anthropic(base_url=url, api_key="mock") as client:
        yield from client.messages.create(model="mock", messages=MESSAGES, max_tokens=9, stream=True)


def call_gemini(url):
    with Client(api_key="mock", http_options={"base_url": url}) as client:
        yield from client.models.generate_content_stream(model="mock", contents="When?")


SDKS = {
    "openai": (read_openai.read_run, call_openai),
    "anthropic": (read_anthropic.read_run, call_anthropic),
    "gemini": (read_gemini.read_run, call_gemini),
}


def report(**fields):
    with output:
        print(json.dumps(fields), flush=True)


def read(job, format, url, token=None):
    read_run, call_vendor = SDKS[format]
    try:
        for item in read_run(url, token) if token else call_vendor(url):
            fields = item.model_dump(mode="json", by_alias=True, exclude={"sdk_http_response"})
            report(job=job, item={"class": type(item).__name__, **fields})
        report(job=job, end="clean")
    except Exception as error:  # noqa: BLE001 - The test judges it.
        report(job=job, end="raised", error=repr(error))


for line in sys.stdin:
    threading.Thread(target=read, kwargs=json.loads(line), daemon=True).start()
