"""Excel's .xlsx files. A formula gives the result that was saved with it, and is never run."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from pymor_fta.io.matrices.arrays import choose_key

MAX_CELLS = 5_000_000
MAX_UNPACKED_BYTES = 2**28


def is_workbook(data: bytes) -> bool:
    return data.startswith(b'PK\3\4') and 'xl/workbook.xml' in zipfile.ZipFile(io.BytesIO(data)).namelist()


def sheet_as_text(data: bytes, name: str | None) -> str:
    """The sheet `name`, or the only one that has numbers, with a line for each row and | between its cells."""
    from openpyxl import load_workbook

    if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()) > MAX_UNPACKED_BYTES:
        raise ValueError(f'it unpacks to more than the limit of {MAX_UNPACKED_BYTES} bytes; export the sheet as CSV')
    # openpyxl warns of styles and extensions that it leaves out.
    with warnings.catch_warnings(action='ignore'):
        results, sources = (load_workbook(io.BytesIO(data), read_only=True, data_only=only) for only in (True, False))
        name = choose_key(name, [sheet.title for sheet in sources.worksheets if name or _has_numbers(sheet)], 'sheet')
        rows = [list(map(_as_text, *pair)) for pair in zip(_rows(results[name]), _rows(sources[name]), strict=True)]
    width = max(map(len, rows), default=0)
    return '\n'.join('|'.join(row + [''] * (width - len(row))) for row in rows)


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    # The size that a sheet declares is often wrong.
    sheet.reset_dimensions()
    width = 1
    for count, row in enumerate(sheet.iter_rows(), 1):
        if count * (width := max(width, len(row))) > MAX_CELLS:
            raise ValueError(f'the sheet {sheet.title!r} is past the limit of {MAX_CELLS} cells; export it as CSV')
        yield row


def _has_numbers(sheet: Any) -> bool:
    return any(re.fullmatch(r'=.*|[-+.,e\s]*\d[-+.,e\d\s]*', str(cell.value)) for row in _rows(sheet) for cell in row)


def _as_text(result: Any, source: Any) -> str:
    if result.value is None and source.value is not None and result.data_type != 'str':
        raise ValueError(f'the formula in {source.coordinate} has no saved result; open the workbook, and save it')
    return '' if result.value is None else re.sub(r'[\s|"]+', ' ', str(result.value))
