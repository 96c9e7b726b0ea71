"""A lasting child process that is spoken to in lines, and that never outlives the rig."""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from pathlib import Path

_LONGEST_LINE = 2**26
_STDERR_BYTES = 1500
_POLL_S, _GRACE_S = 0.1, 2.0
# A killed rig runs none of its own code, but its end of a pipe closes.
_GUARD = 'read -r _; kill -s KILL -- "-$0"'


class Ended(Exception):
    """It has exited, or closed its output."""


class Child:
    """It leads a process group, which is ended whole."""

    def __init__(self, command: Sequence[str], folder: Path) -> None:
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        self._process = subprocess.Popen(command, cwd=folder, start_new_session=True, **pipes)  # type: ignore[call-overload]
        self._guard = None
        if sys.platform != "win32":
            quiet = dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL)
            watching = ["/bin/sh", "-c", _GUARD, str(self._process.pid)]
            self._guard = subprocess.Popen(watching, stdin=subprocess.PIPE, start_new_session=True, **quiet)  # type: ignore[call-overload]
        self._stderr, self._is_busy = b"", False
        self._talker = self._listener = threading.Thread(target=self._keep_stderr, daemon=True)
        self._listener.start()

    def ask(self, text: str, is_last: Callable[[str], bool], timeout_s: float | None) -> None:
        """Hands `is_last` each line of the answer that is not empty. Raises what that does, `Ended` or
        `TimeoutError`."""

        def converse() -> None:
            try:
                with suppress(BrokenPipeError):  # what it wrote before it went tells more
                    self._process.stdin.write(text.encode())
                    self._process.stdin.flush()
                while line := self._process.stdout.readline(_LONGEST_LINE):
                    if (words := line.decode("utf-8-sig", "replace").strip()) and is_last(words):
                        return finished.set_result(None)
                raise Ended
            except Exception as error:
                finished.set_exception(error)

        finished, self._is_busy = Future[None](), True
        self._talker = threading.Thread(target=converse, daemon=True)
        self._talker.start()
        deadline = time.monotonic() + (timeout_s or float("inf"))
        while not wait([finished], min(_POLL_S, timeout_s or _POLL_S)).done:
            if self._process.poll() is not None:
                self._kill_group()  # a child of its own may hold the pipe open
                if not wait([finished], _GRACE_S).done:
                    raise Ended
            if time.monotonic() > deadline and not finished.done():
                raise TimeoutError
        self._is_busy = False
        finished.result()

    def end(self, gently: bool) -> str:
        """Returns how it had ended by itself, or "". `gently` gives it a moment to see the end of its input."""
        process = self._process
        if gently and not self._is_busy:
            with suppress(OSError):
                process.stdin.close()
            with suppress(subprocess.TimeoutExpired):
                process.wait(_GRACE_S)
        status = process.poll()
        self._kill_group()
        if self._guard:
            self._guard.kill()
            self._guard.communicate()
        process.wait()
        for pipe, user in (
            (process.stdin, self._talker),
            (process.stdout, self._talker),
            (process.stderr, self._listener),
        ):
            user.join(_GRACE_S)
            if not user.is_alive():  # or a process that left the group holds the other end, and closing would wait
                with suppress(OSError):
                    pipe.close()
        if status is not None and status < 0:
            return f"was killed by signal {-status}, {signal.strsignal(-status)}"
        return "" if status is None else f"exited with status {status}"

    @property
    def last_stderr(self) -> str:
        return self._stderr.decode(errors="replace").strip()

    def _kill_group(self) -> None:
        if sys.platform == "win32":
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(self._process.pid)], capture_output=True)
        else:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)

    def _keep_stderr(self) -> None:
        while chunk := self._process.stderr.read1(2**16):
            self._stderr = (self._stderr + chunk)[-_STDERR_BYTES:]
