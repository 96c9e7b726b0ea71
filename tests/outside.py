"""What the tests use from outside the checkout, or outside their process."""

import os
import shutil
import socket
import time
from pathlib import Path

import pytest

PUBLIC = Path(__file__).parents[2] / "shared" / "public"


def public(*parts):
    if not (path := PUBLIC.joinpath(*parts)).exists():
        pytest.skip(f"the public data {'/'.join(parts)} is not beside this checkout")
    return path


def tool(name):
    if not (path := shutil.which(name)):
        assert not os.environ.get("GRIDRIG_NEEDS_TOOLS"), f"{name} is missing"
        pytest.skip(f"{name} is not on the path")
    return path


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)
