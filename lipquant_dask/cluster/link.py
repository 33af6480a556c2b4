"""A connection to a scheduler that can be made again, as a laptop's must be."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import TypeVar

from distributed import Client
from distributed.client import ClosedClientError

from ..errors import ClusterError, ConnectionLost
from .clients import close, connect, origin_of

log = logging.getLogger("lipquant_dask")

PAUSE_SECONDS = 1.0
Answer = TypeVar("Answer")


class Link:
    """It waits up to `seconds` for a scheduler that is lost. The caller's own client is never closed."""

    def __init__(self, client: Client, seconds: float) -> None:
        self.client, self._first, self.seconds = client, client, seconds
        self._origin, self._security = origin_of(client), client.security

    def restore(self, tick: Callable[[], None] = lambda: None) -> None:
        """Make a new client, or raise `ConnectionLost`."""
        deadline = time.monotonic() + self.seconds
        if self.seconds:
            log.warning(
                "The scheduler at %s does not answer. Waiting for it for up to %g s.", self._origin, self.seconds
            )
        while time.monotonic() < deadline:
            tick()
            with contextlib.suppress(ClusterError, ValueError):  # A scheduler file may be gone for a while.
                client = connect(self._origin, self._security)[0]
                self.close()
                self.client = client
                log.warning("The scheduler answers again.")
                return
            time.sleep(PAUSE_SECONDS)
        waited = f", and did not come back in {self.seconds:g} s" * bool(self.seconds)
        raise ConnectionLost(f"The connection to the scheduler was lost{waited}.")

    def retrying(self, action: Callable[[Client], Answer]) -> Answer:
        while True:
            try:
                return action(self.client)
            except Exception as error:
                if not is_a_lost_link(error, self.client):
                    raise
            self.restore()

    def close(self) -> None:
        if self.client is not self._first:
            close(self.client)


def is_a_lost_link(error: BaseException, client: Client) -> bool:
    """Dask's errors of the network have no number, as those of a disk have."""
    if isinstance(error, OSError):
        return error.errno is None or isinstance(error, ConnectionError)
    if isinstance(error, AttributeError | RuntimeError) and client.status != "running":
        return True  # A client that has given up has no scheduler to ask.
    return isinstance(error, ConnectionLost | CancelledError | asyncio.CancelledError | ClosedClientError)
