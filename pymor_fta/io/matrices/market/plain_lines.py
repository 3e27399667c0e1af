"""A test that lines hold plain numbers and nothing else, which is quick beside SciPy's parser.

That parser stops at the first character that it does not know, and so takes 1.5D3 for 1.5 and 1,5 for 1. Some stray
bytes crash it. A regular expression would take many times as long as the parser. So this test follows all lines at
once: each kind of character is a long integer with one bit a byte, and so are the cursors, one in each line. Adding
a run of ones to a cursor at its start carries the cursor to its end.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from mmap import mmap

import numpy as np

_BLOCK_BYTES = 2**21
_THREADS = 2
_KINDS = b'\n', b' \t', b'.', b'-', b'eE', b'+', b'\r'


def count_plain_lines(data: bytes | mmap, start: int, indices: int, value: str) -> int | None:
    """The number of lines from `start` on, or None unless each has `indices` whole numbers, a value and a line end.

    The `value` is 'real', 'integer', or 'pattern' for none. `start` must follow a line end.
    """
    blocks = []
    while start < len(data):
        end = data.rfind(b'\n', start, start + _BLOCK_BYTES) + 1
        if not end:
            return None
        blocks.append(np.frombuffer(data, np.uint8, end - start + 1, start - 1))
        start = end
    with ThreadPoolExecutor(_THREADS) as pool:
        counts = list((pool.map if len(blocks) > 1 else map)(lambda block: _count(block, indices, value), blocks))
    return sum(counts) if all(counts) else None


def _count(block: np.ndarray, indices: int, value: str) -> int:
    """The lines of a block that begins and ends with a line end, or 0. A cursor that meets a fault is dropped."""
    lines, digit, (line_end, space, point, minus, letter, plus, carriage_return) = _classify(block)
    at = _skip(_add(line_end, line_end), space)
    for field in range(indices):
        at = _skip(at & digit, digit)
        if value != 'pattern' or field < indices - 1:
            at = _skip(at & space, space)
    if value != 'pattern':
        # SciPy itself refuses a sign or a point without digits.
        at &= minus | digit | point
        at = _skip(at, at & minus | digit)
    if value == 'real':
        at = _skip(at, at & point | digit)
        exponent = at & letter
        first = _add(exponent, exponent)
        at = at ^ exponent | _skip(_add(first, first & (minus | plus)) & digit, digit)
    at[0] |= 1
    if not np.array_equal(at, line_end):
        at = _skip(at, space)
        at = _add(at, at & carriage_return)
    return lines - 1 if np.array_equal(at, line_end) else 0


def _classify(block: np.ndarray) -> tuple[int, np.ndarray, list[np.ndarray]]:
    """The number of line ends, the bits of the digits, and those of each of the `_KINDS`."""
    # One buffer stays in the cache. Its length fills whole words.
    flags = np.zeros(len(block) // 64 * 64 + 64, bool)
    used = flags[: len(block)]

    def bits() -> tuple[np.ndarray, int]:
        words = np.packbits(flags, bitorder='little').view('<u8')
        return words, int(np.bitwise_count(words).sum(dtype=np.uint32))

    np.less(np.subtract(block, ord('0'), out=used.view(np.uint8)), 10, out=used)
    digit, known = bits()
    found, counts = {}, {}
    # Most files use few of the characters, and the search ends when all bytes are found.
    for character in sorted(b''.join(_KINDS), key=block[:1024].tobytes().count, reverse=True):
        if known < len(block):
            np.equal(block, character, out=used)
            found[character], counts[character] = bits()
            known += counts[character]
    none = np.zeros_like(digit)
    kinds = [reduce(np.bitwise_or, [found[c] for c in kind if c in found] or [none]) for kind in _KINDS]
    return counts[ord('\n')], digit, kinds


def _add(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The sum of two long integers. A carry through a whole word is lost, so a run of over 64 may count as a fault."""
    total = first + second
    total[1:] += (total < second)[:-1]
    return total


def _skip(cursors: np.ndarray, characters: np.ndarray) -> np.ndarray:
    """Move each cursor past any number of the characters."""
    total = _add(cursors, characters)
    total |= characters
    total ^= characters
    return total
