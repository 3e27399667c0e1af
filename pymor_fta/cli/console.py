"""Warnings and errors for the person at the terminal."""

import sys


def report(kind: str, message: object) -> None:
    """One line on standard error. It may quote a file, so it is kept from steering the terminal."""
    line = ''.join(c if c.isprintable() else repr(c)[1:-1] for c in ' '.join(str(message).split()))
    print(f'{kind}: {line}', file=sys.stderr)
