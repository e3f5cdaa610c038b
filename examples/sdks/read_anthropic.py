from anthropic import Anthropic, Stream
from anthropic.types import Message, RawMessageStreamEvent


def read_run(url: str, token: str) -> Stream[RawMessageStreamEvent]:
    client = Anthropic(base_url=url, auth_token=token)
    return client.get(
        url,
        cast_to=Message,
        stream=True,
        stream_cls=Stream[RawMessageStreamEvent],
    )
