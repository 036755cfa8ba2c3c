"""The signals that stop a run: Ctrl-C, a polite kill, and Slurm's warning before a time limit."""

import signal
import threading
from collections.abc import Callable

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)]


class Interrupted(BaseException):
    """A signal has stopped the run.

    This is no KeyboardInterrupt, which Lightning would turn into an exit of its own.
    """

    def __init__(self, number: int) -> None:
        super().__init__(signal.Signals(number).name)
        self.exit_code = 128 + number


def on_stop_signal(action: Callable[[int], None]) -> None:
    if threading.current_thread() is threading.main_thread():
        for number in _SIGNALS:
            signal.signal(number, lambda received, _: action(received))


def stop_now(number: int) -> None:
    raise Interrupted(number)
