"""Lines for the person at the terminal. A reader that has left, as `head` does, stops no work."""

import os
import sys
from typing import TextIO

from pymor_fta.messages import printable


def say(line: str) -> None:
    """One line on standard output."""
    _write(sys.stdout, line)


def say_entry(label: str, text: object) -> None:
    """A line of a report, with its text in the second column."""
    say(f'{label + ":":<12} {text}')


def report(kind: str, message: object) -> None:
    """One line on standard error."""
    _write(sys.stderr, f'{kind}: {" ".join(str(message).split())}')


def discard(stream: TextIO) -> None:
    """Send the rest of a closed pipe nowhere. Python would fail to flush it when it exits."""
    with open(os.devnull, 'wb') as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def _write(stream: TextIO | None, line: str) -> None:
    """The line may quote a file, so it is kept from steering the terminal."""
    if stream is None:
        return
    try:
        print(printable(line), file=stream, flush=True)
    except BrokenPipeError:
        discard(stream)
