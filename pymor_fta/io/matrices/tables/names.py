"""What the words of a table say: that a column holds times, indices or coordinates, and in which unit."""

import re
from collections.abc import Sequence

# A unit may follow a name, as in "Time (s)", "t/h" or "time_s", or in R's form of it, "Time..s.".
_UNIT_AFTER = r'(?:\s*[(\[]\s*(.*?)\s*[)\]]|(?:[ _./]+|\s+in\s+)(\w?[sm]|sec|seconds|min|minutes|hr?|hours|d|days)\.?)?'
# A capital T is a temperature. The groups are units.
TIME_NAME = re.compile(
    rf'(?:t|(?i:times?|timestamp|date|datetime|zeit|temps|tiempo|(hour|day|minute|second)s?)){_UNIT_AFTER}'
)
COORDINATE_NAME = re.compile(rf'([xyz]([ _-]?(coord\w*|location))?|coord\w*[ _.]?\w?|position){_UNIT_AFTER}', re.I)
INDEX_NAME = re.compile(
    r'((time[ _]?)?step|node|dof|row)([ _.]?(id|no\.?|nr\.?|number|label|index))?'
    r'|index|idx|id|no\.?|nr\.?|level_\d|unnamed: 0(\.\d)?',
    re.IGNORECASE,
)
# What pandas, R and MATLAB call any column, and names that may be those of steps.
NUMBERED_NAME = re.compile(r'(V|X|Var|t|k|(?i:step|time|col(umn)?))?[ _=]*[\d.,]*')
LIST_WORDS = 'i', 'node', 'j', 'dof', 'value'
_BASE_UNIT = r'(?:[mkMGcµμ]?(?:s|m|g|K|W|Wh|J|N|Nm|Pa|V|A|Hz|l|bar|mol)|sec|min|h|d|rad|deg|rpm|(?:°|deg)[CF]?|%)'
_POWER = rf'{_BASE_UNIT}(?:\^-?\d|[²³])?'
_UNIT = re.compile(rf'-?|[(\[].*[)\]]|(?:1/)?{_POWER}(?:[/*·]{_POWER})*')


def are_units(cells: Sequence[str]) -> bool:
    """Whether a line is one of units, such as "s,-,m/s". Dashes alone may be missing entries."""
    return all(map(_UNIT.fullmatch, cells)) and not set(cells) <= {'', '-'}


def word_in_a_list(name: str) -> str:
    """Which of the `LIST_WORDS` names this column of a list of entries."""
    patterns = {'i': 'i|rows?', 'j': 'j|col(umn)?s?', 'node': 'node.*', 'dof': 'dof.*'}
    return next((word for word, pattern in patterns.items() if re.fullmatch(pattern, name, re.IGNORECASE)), 'value')
