"""Ctrl-C handling for long runs."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def stopped_by_ctrl_c(defer: bool) -> Iterator[threading.Event]:
    """End the block quietly on Ctrl-C, and give an event that is set once it is pressed.

    With `defer`, the first press only sets the event, so that the episode in progress is kept.
    """
    pressed = threading.Event()

    def on_press(*_: Any) -> None:
        again = pressed.is_set()
        pressed.set()
        if again or not defer:
            raise KeyboardInterrupt

    ours = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if ours:
        signal.signal(signal.SIGINT, on_press)
    try:
        yield pressed
    except KeyboardInterrupt:
        pressed.set()
    except Exception:
        if not pressed.is_set():  # after a press, workers that died of it are no news
            raise
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
