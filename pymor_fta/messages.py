"""Phrases that many messages share."""

import difflib


def counted(count: int, noun: str) -> str:
    return f'{count} {noun}' + 's' * (count != 1)


def describe_unknown(kind: str, name: str, known: list[str]) -> str:
    """Say that `name` is no known `kind`, and suggest the nearest one or else list them.

    >>> describe_unknown('key', 'Stpes', ['final', 'steps'])
    "unknown key 'Stpes'; did you mean 'steps'?"
    """
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    if nearest := difflib.get_close_matches(name[:100].lower(), by_lower_case, n=1):
        return f'unknown {kind} {name!r}; did you mean {by_lower_case[nearest[0]]!r}?'
    return f'unknown {kind} {name!r}; known: {", ".join(known) or "none"}'
