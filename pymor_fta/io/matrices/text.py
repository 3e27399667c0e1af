"""Decoding text files and reading rows of numbers from them."""

import codecs
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

import numpy as np

from pymor_fta.io.matrices.fortran_numbers import with_plain_exponents

# A line's number in its file, and its content.
Line = tuple[int, str]

NUMBER = re.compile(r'[+-]?((\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?|nan|inf(inity)?)', re.IGNORECASE | re.ASCII)
# The mark of UTF-32 begins with that of UTF-16, so it goes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: 'utf-32', codecs.BOM_UTF32_BE: 'utf-32',
    codecs.BOM_UTF16_LE: 'utf-16', codecs.BOM_UTF16_BE: 'utf-16',
}  # fmt: skip
# A spreadsheet's error values begin with # but stand for an entry.
_MARK = r'#(?!N/A|NV\b|NAME\?|[A-Z/0]{3,6}!)|%|!|//'
# Names such as "load %" and "heater #1" hold no comment.
_IN_A_NAME = r'(?<=[^\W\d] )(?<![Ii]nf )(?:%[,;|\t"]|#\d)'
_COMMENT = re.compile(rf'(?:^|(?<=\s))(?!{_IN_A_NAME})(?:{_MARK})')
_HAS_COMMENT = re.compile('[#%!/]')


def decode_text(data: bytes) -> str:
    """Text in UTF-8, UTF-16 or UTF-32, with plain line ends.

    Bytes of a legacy code page become U+FFFD, which is harmless in a comment and an error in a value.
    """
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), 'utf-8')
    if encoding == 'utf-8' and b'\0' in data[:200]:
        encoding = 'utf-16-be' if data[:200:2].count(0) > data[1:200:2].count(0) else 'utf-16-le'
    text = data.decode(encoding, errors='replace').lstrip('\ufeff').rstrip('\x1a')
    if re.search('[\0-\x08]', text) or (encoding != 'utf-8' and not re.search('[ -~]', text[:200])):
        raise ValueError('it is neither text nor in a known binary format, or it is damaged')
    return text.replace('\r\n', '\n').replace('\r', '\n')


def content_lines(text: str) -> Iterator[Line]:
    """The lines that hold more than a comment, without their comments."""
    number, position = 1, 0
    for match in re.finditer(r'[^\n]+', text.replace('−', '-')):
        line = match.group()
        number += match.start() - position
        position = match.end()
        if _HAS_COMMENT.search(line) and (comment := _COMMENT.search(line)):
            line = line[: comment.start()]
        if line and not line.isspace():
            yield number, line


def comment_above(text: str, number: int) -> Line | None:
    """The last comment with a word in it that has a line to itself above the line `number`, without its mark."""
    for offset, line in enumerate(reversed(text.split('\n', number - 1)[:-1]), 1):
        if _COMMENT.match(line.strip()) and re.search(r'\w', line):
            return number - offset, line.strip().lstrip('#%!/').strip()
    return None


def parse_rows(lines: Callable[[], Iterable[Line]]) -> np.ndarray:
    """The 2-D array of at least one line of numbers that white space separates.

    `lines` is called again to find the place of a fault, so that a large file need not be held as a list.
    """
    with suppress(ValueError):
        return np.loadtxt((line for _, line in lines()), comments=None, ndmin=2)
    try:
        return np.loadtxt((with_plain_exponents(line) for _, line in lines()), comments=None, ndmin=2)
    except ValueError:
        width = None
        for number, line in lines():
            fields = line.split()
            for field in fields:
                check_number(field, number)
            width = width or len(fields)
            if len(fields) != width:
                raise ValueError(f'line {number} has {len(fields)} entries, but those above have {width}') from None
        raise


def check_number(field: str, line: int) -> None:
    """Raise an error that says why `field` is not a real number, if it is not."""
    if NUMBER.fullmatch(with_plain_exponents(field)):
        return
    if '***' in field:
        raise ValueError(f'line {line}: {field[:40]!r} is a number that did not fit its format; write it wider')
    if re.fullmatch(r'\(?[\d.eE+-]*\d\.?[ij]\)?', field[:100]):
        raise ValueError(f'line {line}: {field[:40]!r} is complex, but only real systems are supported')
    if re.match(r'\d+([-/]\d+[-/]\d|\.\d\d\.\d{4}|:\d\d)', field[:40]):
        raise ValueError(
            f'line {line}: {field[:40]!r} is not a number; write dates and clock times as numbers, '
            'or leave them out, in a problem file with the key columns'
        )
    hint = '; write the entry, or put # before a line of units' * (field == '-')
    raise ValueError(f'line {line}: {field[:40]!r} is not a number{hint}')
