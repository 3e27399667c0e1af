"""A list of parameters: a table whose columns are known by their names."""

import re
from collections.abc import Collection
from pathlib import Path

import numpy as np

from pymor_fta.io.matrices.arrays import prefix_errors
from pymor_fta.io.matrices.matrix_file import read_file, split_key
from pymor_fta.io.matrices.tables.names import INDEX_NAME
from pymor_fta.io.matrices.tables.table import counts_up
from pymor_fta.parameters.columns import component_named

_RUN_NAME = re.compile(r'(run|case|design|sample|scenario|trial)([ _.]?(id|no\.?|nr\.?|name|number))?|name|label', re.I)


def read_named_columns(reference: Path, names: Collection[str]) -> tuple[dict[str, list[str]], dict[str, np.ndarray]]:
    """The labels of the rows as text, and the finite numbers of the other columns, each by its title.

    The `names` are those of the parameters. An unnamed index is left out if it only counts the rows.
    """
    table = read_file(*split_key(reference), names=names)
    if table.as_pairs and all(component_named(title, names) for title in table.as_pairs.names):
        table = table.as_pairs
    with prefix_errors(reference):
        if not any(table.names):
            raise ValueError(f'{table.line_of(0)}: no header has a name for each of its {len(table.body)} columns')
        labels, columns = {}, {}
        for column, name in enumerate(table.names):
            # R spells mu[0] as mu.0.
            title, numbers = re.sub(r'\.(\d+)\.$', r'[\1]', name), table.values[:, column]
            if title in labels or title in columns:
                raise ValueError(f'its header has the name {title!r} twice')
            if (column < table.row_names or not (column or title)) and counts_up(numbers):
                continue
            if column < table.row_names:
                title = f'index{column or ""}'
            elif not title:
                raise ValueError('its header leaves a column without a name')
            is_text = column in table.cells and np.isnan(numbers).all()
            is_label = INDEX_NAME.fullmatch(title) or _RUN_NAME.fullmatch(title) or not name or is_text
            if is_label and not component_named(title, names):
                labels[title] = list(table.cells.get(column) or (f'{number:.15g}' for number in numbers))
            else:
                columns[title] = table.numbers([column])[:, 0]
        return labels, columns
