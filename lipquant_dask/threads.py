"""Work that its caller must be free to walk away from."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

Answer = TypeVar("Answer")


def in_a_thread(function: Callable[[], Answer]) -> Future[Answer]:
    """An executor's thread would hold up the end of the process, which this one does not."""
    answer = Future[Answer]()

    def work() -> None:
        try:
            answer.set_result(function())
        except BaseException as error:
            answer.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return answer
