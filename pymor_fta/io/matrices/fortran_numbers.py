"""Numbers as Fortran's formatted output writes them: with D or no letter before the exponent, and touching."""

import re

_BARE_EXPONENT = re.compile(r'(\.\d+)([+-]\d{3})(?!\S)')
_TOUCHING = re.compile(r'\d[+-]|\.[^\s.]*\.')
# In 0.25-1200.10E+01 the first sign belongs to an exponent, which only the widths can show.
_BEFORE_SIGN = re.compile(r'(?<=\d)(?=[+-]\d*\.\d)(?![+-]\d{3,4}\.\d+[EeDd+-])')
_FIELD = re.compile(r' *[+-]?(\d+\.\d*|\.\d+(?=[EeDd+-]))([EeDd][+-]\d+|[+-]\d{3})?|[+-]\.\d+| +[+-]?\.\d+')


def with_plain_exponents(numbers: str) -> str:
    """`numbers`, which white space separates, with 1.5D3 as 1.5e3 and 0.25-120 as 0.25e-120."""
    return _BARE_EXPONENT.sub(r'\1e\2', numbers.replace('D', 'e').replace('d', 'e'))


def split_touching(line: str) -> list[str]:
    """The words of a line in which numbers may fill their fixed width, so that no space is left between them."""
    # A complex number such as 1.0+2.0j must stay whole to be named as one.
    if not _TOUCHING.search(line) or 'j' in line or 'i' in line:
        return line.split()
    return _fields_of_one_width(line.rstrip()) or _BEFORE_SIGN.sub(' ', line).split()


def _fields_of_one_width(line: str) -> list[str]:
    """The numbers of a line that repeats one format, or none. Their points then stand at equal distances."""
    count = line.count('.')
    width = (line.rfind('.') - line.find('.')) // max(count - 1, 1)
    margin = len(line) - count * width
    if not width or margin < 0 or line[:margin].strip():
        return []
    fields = [line[start : start + width] for start in range(margin, len(line), width)]
    if len({field.find('.') for field in fields}) > 1 or not all(map(_FIELD.fullmatch, fields)):
        return []
    return [field.strip() for field in fields]
