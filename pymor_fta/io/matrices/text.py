"""From the bytes of a text file to its lines, without their comments."""

import re
from collections.abc import Iterator

# A line's number in its file, and its content.
Line = tuple[int, str]

NUMBER = re.compile(r'[+-]?((\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?|nan|inf(inity)?)', re.IGNORECASE | re.ASCII)
# Any other code page reads as the last one. Its letters come out wrong, but never its numbers and separators.
_ENCODINGS = 'utf-8', 'utf-8-sig', 'utf-16', 'utf-16-le', 'utf-16-be', 'utf-32', 'cp1252'
# A spreadsheet's error values begin with # but stand for an entry.
_MARK = r'#(?!N/A|NV\b|NAME\?|[A-Z/0]{3,6}!)|%|!|//'
# Names such as "load %" and "heater #1" hold no comment.
_IN_A_NAME = r'(?<=[^\W\d] )(?<![Ii]nf )(?:%[,;|\t"]|#\d)'
_COMMENT = re.compile(rf'(?:^|(?<=\s))(?!{_IN_A_NAME})(?:{_MARK})')
_HAS_COMMENT = re.compile('[#%!/]')


def decode_text(data: bytes) -> str:
    """The text of a file, with plain line ends and without the mark that DOS puts at its end."""
    import chardet

    data = data.removesuffix(b'\x1a')
    encoding = chardet.detect(data, include_encodings=_ENCODINGS)['encoding']
    if not encoding or '\0' in (text := data.decode(encoding, errors='replace')):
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
