"""End a command at once on Ctrl-C.

Python runs a signal handler only when the main thread returns from compiled code, which may take
minutes, and unwinding while XLA compiles can crash. So a second thread hears of the signal through
the interpreter's wake-up socket, removes unfinished files and ends the process.
"""

import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from jaxgreeks._base.files import discard_drafts

_STATUS = 128 + signal.SIGINT
_SHOW_CURSOR = b"\x1b[?25h\n"  # a progress bar hides it


def _exit(*_: object) -> None:
    try:
        discard_drafts()
        if os.isatty(2):
            os.write(2, _SHOW_CURSOR)
    finally:
        os._exit(_STATUS)


def _watch(signals: socket.socket) -> None:
    while received := signals.recv(64):
        if signal.SIGINT in received:
            _exit()


@contextmanager
def exit_on_interrupt() -> Iterator[None]:
    """Within the block, Ctrl-C exits with status 130, unless the caller handles or ignores it."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    watcher = threading.Thread(target=_watch, args=(receiver,), daemon=True)
    watcher.start()
    earlier = signal.set_wakeup_fd(sender.fileno())
    signal.signal(signal.SIGINT, _exit)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.set_wakeup_fd(earlier)
        sender.shutdown(socket.SHUT_WR)
        watcher.join()
        sender.close()
        receiver.close()
