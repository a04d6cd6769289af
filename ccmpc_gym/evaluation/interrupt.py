"""Ctrl-C handling for long runs."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def stopped_by_ctrl_c(defer: bool) -> Iterator[threading.Event]:
    """End the block quietly on Ctrl-C, and yield an event that is set once it is pressed.

    Args:
        defer: if true, the first press only sets the event, so that the block can finish the
            episode in progress. A second press ends it at once.
    """
    pressed = threading.Event()

    def on_press(*_: Any) -> None:
        pressed_before = pressed.is_set()
        pressed.set()
        if pressed_before or not defer:
            raise KeyboardInterrupt

    # Only the main thread may set a handler, and one that the user has set stays.
    handles_signal = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if handles_signal:
        signal.signal(signal.SIGINT, on_press)
    try:
        yield pressed
    except KeyboardInterrupt:
        pressed.set()
    except Exception:
        if not pressed.is_set():  # after a press, an error only says that workers died of it
            raise
    finally:
        if handles_signal:
            signal.signal(signal.SIGINT, signal.default_int_handler)
