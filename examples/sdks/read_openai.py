from openai import OpenAI, Stream
from openai.types.chat import ChatCompletionChunk


def read_run(url: str, token: str) -> Stream[ChatCompletionChunk]:
    client = OpenAI(base_url=url, api_key=token)
    return client.get(
        url,
        cast_to=ChatCompletionChunk,
        stream=True,
        stream_cls=Stream[ChatCompletionChunk],
    )
