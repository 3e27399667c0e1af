"""Parameters as the named columns of a table."""

from collections.abc import Iterable, Mapping

from pymor_fta.messages import describe_unknown


def column_names(parameters: Mapping[str, int]) -> list[str]:
    """A name for each component.

    >>> column_names({'h': 1, 'mu': 2})
    ['h', 'mu[0]', 'mu[1]']
    """
    return [name if size == 1 else f'{name}[{index}]' for name, size in parameters.items() for index in range(size)]


def column_positions(parameters: Mapping[str, int], header: Iterable[str]) -> list[int]:
    """For each component, its column in a table with this `header`. A parameter of size one may have the index 0.

    >>> column_positions({'h': 1, 'mu': 2}, ['mu[1]', 'h[0]', 'mu[0]'])
    [1, 2, 0]
    """
    names = column_names(parameters)
    spellings = {f'{name}[0]': name for name, size in parameters.items() if size == 1} | {name: name for name in names}
    positions: dict[str, int] = {}
    for position, title in enumerate(header):
        if (name := spellings.get(title.strip())) is None:
            raise ValueError(describe_unknown('column', title, names))
        if positions.setdefault(name, position) != position:
            raise ValueError(f'the column {name!r} is given twice')
    if missing := [name for name in names if name not in positions]:
        raise ValueError(f'the column {missing[0]!r} is missing; the parameters need {", ".join(names)}')
    return [positions[name] for name in names]
