"""Does what a `Writer` decides, in the caller's thread, while another thread reads the source."""

import threading
import time
from collections.abc import Callable

from ._exchange import Attempt, Request
from ._reader import Reader, close
from ._sources import CLOSE_PATIENCE
from ._writer import Phase, RunResult, Writer


def pipe(source: object, writer: Writer, send: Callable[[Request], Attempt]) -> RunResult:
    changed = threading.Condition()

    def add(block: bytes) -> bool:
        with changed:
            changed.wait_for(lambda: not writer.is_full)
            changed.notify_all()
            return writer.add(block)

    def finish(failure: BaseException | None) -> None:
        with changed:
            writer.finish(failure)
            changed.notify_all()

    reader = None
    try:
        while writer.phase is not Phase.OVER:
            if reader is None and writer.phase is Phase.READING:
                reader = Reader(source, writer.source_arguments, add, finish)
            with changed:
                while not isinstance(step := writer.next(time.monotonic()), Request):
                    changed.wait(step)
            attempt = send(step)
            with changed:
                writer.take(attempt, time.monotonic())
                changed.notify_all()
    finally:
        with changed:
            writer.phase = Phase.OVER
            changed.notify_all()
        if reader is None:
            close(source)
        else:
            reader.stop()
            reader.join(CLOSE_PATIENCE)
    return writer.result()
