import contextlib

import pytest

from .network import Network


@pytest.fixture
def network_of(tmp_path_factory):
    with contextlib.ExitStack() as stack:
        yield lambda *names: stack.enter_context(Network(tmp_path_factory.mktemp("network"), *names))
