"""What the words above a table say: that a column holds times or indices, or that they name no columns at all."""

import re
from collections.abc import Sequence

# A capital T is a temperature. A unit may follow, as in "Time (s)", "t/h" or "time_s", or R's form of it, "Time..s.".
_TIME_NAME = re.compile(
    r'(t|(?i:times?|timestamp|zeit|temps|tiempo|hours?|days?|minutes?|seconds?))'
    r'(\s*[(\[].*[)\]]|([ _./]+|\s+in\s+)(s|ms|sec|seconds|min|minutes|h|hr|hours|d|days)\.?)?'
)
_INDEX_NAME = re.compile(
    r'((time[ _]?)?step|node|dof|row)([ _.]?(id|no\.?|nr\.?|number|label|index))?'
    r'|index|idx|id|no\.?|nr\.?|level_\d|unnamed: 0(\.\d)?',
    re.IGNORECASE,
)
_BASE_UNIT = r'(?:[mkMGcµμ]?(?:s|m|g|K|W|Wh|J|N|Nm|Pa|V|A|Hz|l|bar|mol)|sec|min|h|d|rad|deg|rpm|(?:°|deg)[CF]?|%)'
_POWER = rf'{_BASE_UNIT}(?:\^-?\d|[²³])?'
_UNIT = re.compile(rf'-?|[(\[].*[)\]]|(?:1/)?{_POWER}(?:[/*·]{_POWER})*')
# As in "time series" or "Step response".
_LAST_WORD_OF_A_TITLE = re.compile(r'series|values|points|steps?|response|grid|history|matrix|vectors?', re.IGNORECASE)


def is_time_name(name: str) -> bool:
    """Whether a column of this name holds times."""
    return _TIME_NAME.fullmatch(name) is not None


def is_index_name(name: str) -> bool:
    """Whether a column of this name numbers the rows."""
    return _INDEX_NAME.fullmatch(name) is not None


def are_units(cells: Sequence[str]) -> bool:
    """Whether a line is one of units, such as "s,-,m/s". Dashes alone may be missing entries."""
    return all(map(_UNIT.fullmatch, cells)) and not set(cells) <= {'', '-'}


def ends_as_a_title(words: Sequence[str]) -> bool:
    """Whether two words with a space between them are more likely one phrase than two names."""
    return len(words) == 2 and _LAST_WORD_OF_A_TITLE.fullmatch(words[1]) is not None
