"""A lasting child process that is spoken to in lines, and that never outlives the rig."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from pathlib import Path
from typing import Any

_LONGEST_LINE = 2**26
_STDERR_BYTES = 1500
_POLL_S, _GRACE_S = 0.1, 2.0
_KEEPER = Path(__file__).with_name("keeper.py")


class Ended(Exception):
    """It has exited, or closed its output."""


class Child:
    """It runs below a keeper, which ends all that it started. On Windows its tree of processes is ended."""

    def __init__(self, command: Sequence[str], folder: Path) -> None:
        pipes: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        self._process: Any
        if sys.platform == "win32":
            self._process = subprocess.Popen(command, cwd=folder, **pipes)
        else:
            self._keeper, theirs = socket.socketpair()
            with theirs:
                kept = [sys.executable, "-I", "-S", str(_KEEPER), str(theirs.fileno()), *command]
                self._process = subprocess.Popen(
                    kept, cwd=folder, start_new_session=True, pass_fds=[theirs.fileno()], **pipes
                )
            self._keeper.settimeout(None)
            self._told = self._keeper.makefile("rb")
            if error := int(self._told.readline() or 0):
                self._kill_all()
                self._process.communicate()
                raise OSError(error, os.strerror(error))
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
            if self._process.poll() is not None and not wait([finished], _GRACE_S).done:
                raise Ended  # a process that could not be killed holds the pipe open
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
        status = self._kill_all()
        for pipe, user in (
            (process.stdin, self._talker),
            (process.stdout, self._talker),
            (process.stderr, self._listener),
        ):
            user.join(_GRACE_S)
            if not user.is_alive():  # or a process that could not be killed holds the other end, and closing would wait
                with suppress(OSError):
                    pipe.close()
        if status is not None and status < 0:
            return f"was killed by signal {-status}, {signal.strsignal(-status)}"
        return "" if status is None else f"exited with status {status}"

    @property
    def last_stderr(self) -> str:
        return self._stderr.decode(errors="replace").strip()

    def _kill_all(self) -> int | None:
        """Returns the program's status, if it had ended by itself."""
        if sys.platform == "win32":
            status = self._process.poll()
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(self._process.pid)], capture_output=True)
        else:
            with self._keeper, self._told:
                with suppress(OSError):
                    self._keeper.shutdown(socket.SHUT_WR)
                status = int(line) if (line := self._told.readline()) else None
        self._process.wait()
        return status

    def _keep_stderr(self) -> None:
        while chunk := self._process.stderr.read1(2**16):
            self._stderr = (self._stderr + chunk)[-_STDERR_BYTES:]
