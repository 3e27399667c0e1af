"""A Sphinx extension that generates the tables of records in rom_format.md.

The schema gives the fields of each record, in their order and with their kinds. The page says only what they mean.
"""

import re

from pymor_fta.io.rom import schema

PAGE = 'rom_format'

_RECORD = re.compile(
    r'^(?P<head>### `(?P<name>\w+)`\n(?:(?![#|]).*\n)*)\| field \| meaning \|\n.*\n(?P<rows>(?:\|.*\n)+)', re.MULTILINE
)
_ROW = re.compile(r'^\| `(\w+)` \| (.+) \|$', re.MULTILINE)
# The page calls this kind a coefficient.
_FACTORS = 'list of expression or samples or weighted_sum'


def with_tables(page: str) -> str:
    """The text of the `page` with complete tables. It must describe exactly the records and fields of the schema."""
    meanings = {record['name']: dict(_ROW.findall(record['rows'])) for record in _RECORD.finditer(page)}
    _check_same('the records', meanings, schema.RECORDS)
    meanings['two_stage_model'] |= {field: meanings['galerkin_model'].get(field) for field in schema.MODEL_FIELDS}
    for name, record in schema.RECORDS.items():
        _check_same(f'the fields of {name}', meanings[name], record.fields)
    return _RECORD.sub(lambda record: record['head'] + _table(record['name'], meanings[record['name']]), page)


def _table(name: str, meanings: dict[str, str]) -> str:
    rows = ['| field | kind | meaning |', '| --- | --- | --- |']
    for field, (kind, _) in schema.RECORDS[name].fields.items():
        rows.append(f'| `{field}` | {kind.replace(_FACTORS, "coefficient")} | {meanings[field]} |')
    return '\n'.join(rows) + '\n'


def _check_same(what: str, described: dict, declared: dict) -> None:
    if odd := described.keys() ^ declared.keys():
        raise ValueError(f'{PAGE}.md and the schema disagree on {what}: only one has {", ".join(sorted(odd))}.')


def setup(app):
    def complete(app, name, source):
        if name == PAGE:
            app.env.note_dependency(schema.__file__)
            source[0] = with_tables(source[0])

    app.connect('source-read', complete)
    return {'parallel_read_safe': True}
