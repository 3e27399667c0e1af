"""Excel's .xlsx files. A formula gives the result that was saved with it, and is never run."""

import csv
import io
import warnings
import zipfile
from datetime import timedelta
from typing import Any

from pymor_fta.io.matrices.arrays import choose_key

MAX_CELLS = 5_000_000
MAX_UNPACKED_BYTES = 2**28


def is_workbook(data: bytes) -> bool:
    return data.startswith(b'PK\3\4') and 'xl/workbook.xml' in zipfile.ZipFile(io.BytesIO(data)).namelist()


def sheet_as_text(data: bytes, name: str | None) -> str:
    """The sheet `name`, or the only visible one that holds anything, with a line for each row and | between cells."""
    from openpyxl import load_workbook

    if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()) > MAX_UNPACKED_BYTES:
        raise ValueError(f'it unpacks to more than the limit of {MAX_UNPACKED_BYTES} bytes; export the sheet as CSV')
    # openpyxl warns of styles and extensions that it leaves out.
    with warnings.catch_warnings(action='ignore'):
        results, formulas = (load_workbook(io.BytesIO(data), read_only=True, data_only=only) for only in (True, False))
        sheets = [sheet.title for sheet in formulas.worksheets if name or _is_in_use(sheet)]
        name = choose_key(name, sheets, 'sheet')
        writer, count = csv.writer(text := io.StringIO(), delimiter='|', lineterminator='\n'), 0
        for row, sources in zip(_rows(results[name]), _rows(formulas[name]), strict=True):
            if (count := count + len(row) + 1) > MAX_CELLS:
                raise ValueError(f'the sheet is past the limit of {MAX_CELLS} cells; export it as CSV')
            writer.writerow(map(_as_text, row, sources))
    lines = text.getvalue().splitlines()
    width = max((line.count('|') for line in lines), default=0)
    return '\n'.join(line + '|' * (width - line.count('|')) for line in lines)


def _rows(sheet: Any) -> Any:
    # The size that a sheet declares is often wrong.
    sheet.reset_dimensions()
    return sheet.iter_rows()


def _is_in_use(sheet: Any) -> bool:
    return sheet.sheet_state == 'visible' and any(cell.value is not None for row in _rows(sheet) for cell in row)


def _as_text(result: Any, source: Any) -> str:
    if result.value is None and source.value is not None and result.data_type != 'str':
        raise ValueError(f'the formula in {source.coordinate} has no saved result; open the workbook, and save it')
    if isinstance(result.value, timedelta):
        minutes, seconds = divmod(round(result.value.total_seconds(), 6), 60)
        return f'{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}'
    return '' if result.value is None else ' '.join(str(result.value).replace('|', '/').split())
