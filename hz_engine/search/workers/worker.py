"""The program of a local worker: pickled tasks on standard input, replies on standard output."""

import io
import os
import pickle
import queue
import signal
import struct
import sys
import threading
from contextlib import suppress
from functools import cache
from typing import IO, Any, Final

from hz_engine import heap

PROGRAM: Final = f"from {__name__} import main; main()"
GREETING: Final = b"hz-engine worker\n"
#: The name of the caller's main module here, as under `multiprocessing`.
MAIN: Final = "__mp_main__"
#: Before each message: how often the cancel flag has been raised, and the message's length.
_HEADER: Final = struct.Struct("<QQ")
_PR_SET_PDEATHSIG: Final = 1

_rings = 0


def cancelled(rings: int | None) -> bool:
    """In a task, say whether the cancel flag has been raised since it was sent."""
    return rings is not None and _rings > rings


def send(pipe: IO[bytes], message: bytes, rings: int = 0) -> None:
    pipe.write(_HEADER.pack(rings, len(message)))
    pipe.write(message)
    pipe.flush()


def receive(pipe: IO[bytes]) -> tuple[int, bytes]:
    if len(header := pipe.read(_HEADER.size)) == _HEADER.size:
        rings, length = _HEADER.unpack(header)
        if len(message := pipe.read(length)) == length:
            return rings, message
    raise EOFError("its pipe has closed")


def _listen(pipe: IO[bytes], tasks: "queue.SimpleQueue[bytes]") -> None:
    """Pass tasks on, and end the process, even in mid-task, once the parent is gone."""
    global _rings
    try:
        while True:
            _rings, message = receive(pipe)
            if message:
                tasks.put(message)
    finally:
        os._exit(0)


class _Tasks(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module == "__main__":
            _load_main()
        return super().find_class(module, name)


@cache
def _load_main() -> None:
    """Run the caller's script, which only a task with a backend defined there needs."""
    from multiprocessing import spawn

    name, file = sys.argv[1:]
    sys.executable = ""  # A script with no guard must not start workers in turn.
    spawn.prepare({"init_main_from_name": name} if name else {"init_main_from_path": file})


def _reply(task: bytes) -> bytes:
    try:
        return pickle.dumps((True, _Tasks(io.BytesIO(task)).load()()), pickle.HIGHEST_PROTOCOL)
    except Exception as error:
        return pickle.dumps((False, error))


def main() -> None:
    try:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        if sys.platform == "linux":
            # This also works while native code holds the GIL, or a fork holds the pipe open.
            with suppress(ImportError, OSError, AttributeError):
                import ctypes

                ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
        heap.tune_process()
        # What a solver prints joins standard error, which the parent discards.
        replies = os.fdopen(os.dup(1), "wb")
        os.dup2(2, 1)
        tasks: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        threading.Thread(target=_listen, args=(os.fdopen(os.dup(0), "rb"), tasks)).start()
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        replies.write(GREETING)
        replies.flush()
        while True:
            send(replies, _reply(tasks.get()))
    finally:
        os._exit(1)
