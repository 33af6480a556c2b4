"""Calling a model on a UM-Bridge server, over HTTP, as a Python function."""

import contextlib
import importlib.util
import itertools
import json
import math
import re
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any
from urllib.parse import urlsplit

from ..common.options import POSITIVE
from ..errors import SYSTEM, CommandError, ServerError, suggestion
from .command import in_a_run

#: The total attempts for a call whose connection breaks, the pause between attempts, and the timeout for connecting.
ATTEMPTS, PAUSE_SECONDS, CONNECT_SECONDS = 3, 0.5, 3
#: The HTTP statuses with which a gateway reports that the server is down or busy, and the UM-Bridge error types that
#: reject the request whatever the point.
UNAVAILABLE_STATUSES, REFUSED = (429, 502, 503, 504), ("ModelNotFound", "UnsupportedFeature")
JSON_SPELLINGS = {
    b"nan": b"NaN",
    b"-nan": b"NaN",
    b"inf": b"Infinity",
    b"None": b"null",
    b"True": b"true",
    b"False": b"false",
}


class _ServerUnavailable(Exception):
    """The server could not be reached, was busy, or dropped the connection, so the request may be retried."""


class UMBridge:
    """A model on a UM-Bridge server, as a function of one point.

    UM-Bridge's own client is not used, because it hides the status and the reason of a failed request.

    Parameters
    ----------
    url, name : str
        The server, such as ``"http://localhost:4242"``, and its model.
    config : dict, optional
        What the model is given with each call.
    responses : list of str, optional
        Names for its outputs, in order. By default one output is a plain number, and several are y1, y2 and so on.
    inputs : list of str, optional
        Names for the inputs. They fill the model's input vectors in order.
    patience : float
        The seconds for which to wait for a server that does not answer, before the run stops.
    """

    #: A request has no timeout of its own, so the model runs in a child process, which can be killed.
    isolate = True

    def __init__(
        self,
        url: str,
        name: str,
        *,
        config: Mapping[str, Any] | None = None,
        responses: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        patience: float = 10,
    ) -> None:
        if importlib.util.find_spec("requests") is None:
            raise ValueError("A model on a UM-Bridge server needs an HTTP client: pip install requests")
        if not isinstance(url, str) or urlsplit(url).scheme not in ("http", "https") or not urlsplit(url).hostname:
            raise ValueError(f'url must read like "http://localhost:4242", not {url!r:.80}.')
        if not isinstance(name, str) or not isinstance(config or {}, Mapping):
            raise TypeError("name must be text, and config a table of settings.")
        self._url, self._name, self._config = url.rstrip("/"), name, dict(config or {})
        self._patience, self.input_names = POSITIVE("patience", patience), _names(inputs, "inputs")
        self.responses = _names(responses, "responses")
        # The fingerprint omits the address, which may change from one job to the next, or hold a password.
        self.fingerprint = {"UM-Bridge model": name, "config": json.dumps(self._config, sort_keys=True)}
        self.fingerprint |= {"responses": json.dumps(self.responses)}
        self._sizes: list[int] = []

    def __repr__(self) -> str:
        return f"UMBridge({self._address!r}, {self._name!r})"

    def __call__(self, x: Sequence[float]) -> float | dict[str, float]:
        if any(hasattr(value, "__len__") for value in x):
            raise ValueError("A model on a UM-Bridge server takes one point. It is not vectorized.")
        outputs = [value for vector in self._evaluate(list(map(float, x))) for value in vector]
        if self.responses is None and len(outputs) == 1:
            return outputs[0]
        names = self.responses or [f"y{k + 1}" for k in range(len(outputs))]
        if len(names) != len(outputs):
            raise ServerError(f"{self._name} has {len(outputs)} output(s), and responses names {len(names)}.")
        return dict(zip(names, outputs, strict=True))

    def gradient(self, x: Sequence[float]) -> list[list[float]]:
        """Ask the server for the derivatives at `x`. Return a row for each input, with a column for each output."""
        request = {"input": self._vectors(list(map(float, x))), "config": self._config}
        sizes, columns = self._request_with_retries("OutputSizes", {"config": self._config}, "outputSizes", None), []
        for vector, size in enumerate(sizes):
            for entry in range(size):
                own = request | {"outWrt": vector, "sens": [float(k == entry) for k in range(size)]}
                requests = (own | {"inWrt": k} for k in range(len(self._sizes)))
                columns.append([y for x in requests for y in self._request_with_retries("Gradient", x, "output", None)])
        return list(map(list, zip(*columns, strict=True)))

    @property
    def _address(self) -> str:
        """The server's URL without any user name or password, for use in messages."""
        return re.sub(r"//[^/]*@", "//", self._url)

    def fetch_input_sizes(self) -> None:
        """Ask the server for the model's input sizes, once, before the model is copied to many processes.

        If the server cannot be reached from here, each process that calls the model asks for itself.
        """
        with contextlib.suppress(_ServerUnavailable):
            self._sizes = self._handshake(self._request, self._patience)

    def _evaluate(self, x: list[float]) -> list[list[float]]:
        request = {"input": self._vectors(x), "config": self._config}
        return self._request_with_retries("Evaluate", request, "output", None)

    def _vectors(self, x: list[float]) -> list[list[float]]:
        """Return the point as the model's input vectors."""
        # Within a run there is no time limit, since a server that is slow to answer may be busy with our other calls.
        self._sizes = self._sizes or self._handshake(
            self._request_with_retries, None if in_a_run.get() else self._patience
        )
        if sum(self._sizes) != len(x):
            raise ServerError(f"{self._name} takes {sum(self._sizes)} input(s), and the distribution has {len(x)}.")
        values = iter(x)
        return [list(itertools.islice(values, size)) for size in self._sizes]

    def _handshake(self, request: Callable[..., Any], seconds: float | None) -> list[int]:
        """Check that the server has the model, and return the sizes of the model's input vectors.

        The request for the sizes has no time limit, because a load balancer submits a job to learn them.
        """
        try:
            if self._name not in (names := request("Info", None, "models", seconds)):
                hint = suggestion(self._name, names)
                raise ServerError(f"The server at {self._address} has no model {self._name!r}. {hint}")
            return request("InputSizes", {"config": self._config}, "inputSizes", None)
        except CommandError as error:
            raise ServerError(str(error)) from None

    def _request_with_retries(self, route: str, body: dict[str, Any] | None, key: str, seconds: float | None) -> Any:
        """Make a request, retrying while the server is unavailable, for up to `patience` seconds.

        The call fails if its connection breaks `ATTEMPTS` times.
        """
        broken, deadline = 0, math.inf
        while True:
            try:
                return self._request(route, body, key, seconds)
            except _ServerUnavailable as away:
                if away.args[1] and (broken := broken + 1) >= ATTEMPTS:
                    raise CommandError(
                        f"The connection to {self._address} broke {ATTEMPTS} times during this call. Did it crash?",
                        SYSTEM,
                    ) from None
                deadline = min(math.inf if away.args[1] else deadline, time.monotonic() + self._patience)
                if time.monotonic() >= deadline:
                    raise self._no_answer_error(away.args[0]) from None
            time.sleep(PAUSE_SECONDS)

    def _request(self, route: str, body: dict[str, Any] | None, key: str, seconds: float | None) -> Any:
        """Make one HTTP request, and return the entry `key` of the JSON reply.

        If the server is unavailable, raise `_ServerUnavailable` with the reason, and whether the connection broke
        during the request.
        """
        import requests

        method, sent = ("GET", None) if body is None else ("POST", {"name": self._name, **body})
        try:
            reply = requests.request(method, f"{self._url}/{route}", json=sent, timeout=(CONNECT_SECONDS, seconds))
        except requests.ReadTimeout:
            raise self._no_answer_error("it takes connections, and is silent") from None
        except requests.RequestException as error:
            cause = getattr(error.args[0], "reason", None)  # Only a failure to connect at all has a `reason`.
            raise _ServerUnavailable(str(cause or error).rpartition(": ")[2], cause is None) from None
        answer: Any = {}
        with contextlib.suppress(ValueError, TypeError):
            answer = dict(json.loads(_as_json(reply.content)))
        if reply.ok and key in answer:
            return answer[key]
        fault = answer["error"] if isinstance(answer.get("error"), dict) else {}
        said = fault.get("message") or " ".join(re.sub("<[^>]*>", " ", reply.text).split())
        reason = f"{reply.status_code} {reply.reason}: {said:.500}"
        if reply.status_code in UNAVAILABLE_STATUSES:
            raise _ServerUnavailable(reason, False)
        if fault.get("type") in REFUSED or not (fault or reply.status_code == 500):
            raise ServerError(f"What answers at {self._address} does not serve {self._name!r} by UM-Bridge: {reason}")
        raise CommandError(f"The server at {self._address} reports {reason}. See the server's log.")

    def _no_answer_error(self, reason: str) -> ServerError:
        """Return the error for a server that has not answered within `patience` seconds."""
        return ServerError(
            f"Nothing has answered at {self._address} for {self._patience:g} s ({reason}). Start the server, fix the "
            "url, or raise patience."
        )


def _as_json(content: bytes) -> bytes:
    """Return the reply with words such as nan, inf and None rewritten for `json.loads`, except in quoted text.

    UM-Bridge's Python server prints its outputs as Python does, and C writes -nan.
    """
    return re.sub(
        rb'"(?:[^"\\]|\\.)*"|-?\bnan\b|\b(?:inf|None|True|False)\b', lambda x: JSON_SPELLINGS.get(x[0], x[0]), content
    )


def _names(names: Sequence[str] | None, what: str) -> tuple[str, ...] | None:
    """Return the names as a tuple, after checking that they are distinct, non-empty strings. None is passed through."""
    if names is None:
        return None
    if not isinstance(names, list | tuple) or not names or not all(isinstance(name, str) and name for name in names):
        raise TypeError(f"{what} must be a list of names, not {names!r:.80}.")
    if len(set(names)) < len(names):
        raise ValueError(f"{what} must have different names, not {names}.")
    return tuple(names)
