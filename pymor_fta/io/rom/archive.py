"""The container of a stored model, and its versions: an uncompressed zip of a manifest, arrays and their checksums."""

import hashlib
import io
import json
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TypeAlias

import numpy as np

from pymor_fta.io.files import read_bytes, replacing
from pymor_fta.io.matrices.binary_formats import read_npy

Json: TypeAlias = 'dict[str, Json] | list[Json] | str | float | bool | None'
# The arrays that a record names, by their members of the archive.
Arrays = dict[str, np.ndarray]

FORMAT = 'pymor-fta reduced model'
VERSION = 5
MAX_ROM_BYTES = 2**33
MAX_MANIFEST_BYTES = 2**26

_MANIFEST, _CHECKSUMS = 'manifest.json', 'SHA256SUMS'
_FOREIGN = 'it is not a reduced model written by save_rom'


def write_archive(path: Path, model: Json, arrays: Arrays, controller: object) -> None:
    """Write the record `model`, its `arrays` and any table `[controller]`. Equal content gives equal bytes."""
    fields = {'format': FORMAT, 'version': VERSION, 'model': model} | ({'controller': controller} if controller else {})
    manifest = json.dumps(fields, allow_nan=False, indent=1).encode()
    if len(manifest) > MAX_MANIFEST_BYTES:
        raise ValueError(f'the manifest of {len(manifest)} bytes would be past the limit of {MAX_MANIFEST_BYTES}')
    with _writing(path) as stream:
        with zipfile.ZipFile(stream, 'w') as archive:
            lines = [_add(archive, _MANIFEST, manifest)]
            for name, array in arrays.items():
                buffer = io.BytesIO()
                np.lib.format.write_array(buffer, array, (1, 0), allow_pickle=False)
                lines.append(_add(archive, name, buffer.getvalue()))
            _add(archive, _CHECKSUMS, b''.join(lines))
        if stream.tell() > MAX_ROM_BYTES:
            raise ValueError(f'its {stream.tell()} bytes would be past the limit of {MAX_ROM_BYTES}')


def read_archive(path: Path) -> tuple[Json, Arrays, Json]:
    """The model's record in the current version, its arrays and any table `[controller]`, once all checksums agree."""
    data = read_bytes(path, MAX_ROM_BYTES)
    if not data.startswith(b'PK\x03\x04'):
        raise ValueError(_FOREIGN if data else 'it is empty')
    with _damage('it is cut short or damaged'):
        archive = zipfile.ZipFile(io.BytesIO(data))
    with archive:
        members = archive.infolist()
        names = [member.filename for member in members]
        if _MANIFEST not in names:
            raise ValueError(f'{_FOREIGN}: the zip archive has no {_MANIFEST}')

        def read(name: str) -> bytes:
            if name not in archive.NameToInfo:
                raise ValueError(f'it is damaged: {name} is missing')
            if archive.getinfo(name).compress_type != zipfile.ZIP_STORED:
                raise ValueError(f'its member {name!r} is compressed, which save_rom never does; use the original file')
            with _damage('it is damaged'):
                return archive.read(name)

        declared = sum(max(member.file_size, member.compress_size) for member in members if not member.compress_type)
        if declared > len(data):
            raise ValueError('it is damaged: its members declare more bytes than the file has')
        if archive.getinfo(_MANIFEST).file_size > MAX_MANIFEST_BYTES:
            raise ValueError(f'its manifest is past the limit of {MAX_MANIFEST_BYTES} bytes')
        # The version comes first, since a later one may change everything else.
        version, manifest = _parse_manifest(read(_MANIFEST))
        checksums = set(read(_CHECKSUMS).splitlines(keepends=True))
        if len(set(names)) != len(names) or len(checksums) != len(names) - 1:
            raise ValueError(f'it is damaged: its members are not those that {_CHECKSUMS} lists')
        arrays = {}
        for name in names:
            if name == _CHECKSUMS:
                continue
            if _checksum_line(name, content := read(name)) not in checksums:
                raise ValueError(f'it is damaged or was edited: the checksum of {name!r} does not match')
            if name != _MANIFEST:
                with _damage(f'its array {name!r} is damaged'):
                    arrays[name] = read_npy(io.BytesIO(content))
    _migrate(model := manifest.get('model'), version)
    return model, arrays, manifest.get('controller')


def _parse_manifest(content: bytes) -> tuple[int, dict[str, Json]]:
    """The version and all fields."""
    with _damage('its manifest is not valid JSON'):
        manifest = json.loads(content.decode(), parse_constant=_refuse_constant)
    if not isinstance(manifest, dict) or manifest.get('format') != FORMAT:
        raise ValueError(f'{_FOREIGN}: its manifest names another format')
    version = manifest.get('version')
    if type(version) is not int or version < 1:
        raise ValueError('it is damaged: its manifest has no valid version')
    if version > VERSION:
        raise ValueError(
            f'it has the newer format version {version}, and this release reads up to version {VERSION}; '
            'upgrade pymor-fta'
        )
    return version, manifest


def _refuse_constant(name: str) -> None:
    raise ValueError(f'{name} is no number')


@contextmanager
def _damage(reason: str) -> Iterator[None]:
    """The parsers of zip archives, JSON and .npy headers each raise many kinds of error."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f'{reason} ({str(error)[:200] or type(error).__name__})') from None


def _checksum_line(name: str, content: bytes) -> bytes:
    return f'{hashlib.sha256(content).hexdigest()}  {name}\n'.encode()


def _add(archive: zipfile.ZipFile, name: str, content: bytes) -> bytes:
    member = zipfile.ZipInfo(name)
    member.create_system, member.external_attr = 3, 0o100644 << 16  # An ordinary Unix file, on every platform.
    archive.writestr(member, content)
    return _checksum_line(name, content)


@contextmanager
def _writing(path: Path) -> Iterator[IO[bytes]]:
    """As `replacing`, with errors that say what is wrong with the `path`."""
    try:
        if path.exists():
            if not path.is_file():
                raise ValueError('it is a folder' if path.is_dir() else 'it is not a regular file')
            if not os.access(path, os.W_OK):
                raise ValueError('it is write-protected')
        with replacing(path) as stream:
            yield stream
    except (FileNotFoundError, NotADirectoryError):
        raise FileNotFoundError('its folder does not exist') from None
    except OSError as error:
        raise ValueError(f'it cannot be written ({error.strerror})') from None


def _migrate(model: Json, version: int) -> None:
    """Rewrite the record of a `model` of an older `version`, in place. Each new version adds a step at the end."""
    if version <= 1:
        # It has no envelopes, and its certificates have an allowance for rounding instead.
        _add_fields(model, 'affine', envelopes=[])
        _add_fields(model, 'galerkin_model', twice_reduced=False)
        _add_fields(model, 'two_stage_model', twice_reduced=False)
    if version <= 2:
        # It has no split norm, no frame, no singular E and no compressed inputs.
        _add_fields(model, 'galerkin_model', input_compression=None)
        _add_fields(model, 'system', adjoint_maps=None, algebraic=False)
        _add_fields(model, 'enclosure', corners=None)
        _add_fields(model, 'residual', parts=None)
        _add_fields(model, 'stability', parts=None, frame='', mass_defect=None)
        for certificate in _records(model, 'gap_certificate'):
            certificate['inputs'] = {'record': 'input_factor', 'B': certificate.get('inputs'), 'parts': None}
    if version <= 3:
        # It has no limits on outputs or rates, and nothing for new weights or for full states.
        _add_fields(model, 'galerkin_model', output_limits=None, full_states=None)
        _add_fields(model, 'galerkin_model', rate_limits=None, rate_weight=None, previous_control=None)
        _add_fields(model, 'gap_certificate', outputs=None)
        # Only the certificate tells whether the tracked outputs were compressed. Without one they may have been.
        gains = [certificate.get('tracking_gain') for certificate in _records(model, 'gap_certificate')]
        compressed = any(isinstance(gain, dict) and gain.get('compressed') for gain in gains)
        for tracking in _records(model, 'tracking'):
            tracking.setdefault('compressed', compressed if gains else tracking.get('operator') is not None)
    if version <= 4:
        # It has no exact steps, disturbances, regions or sampled systems.
        # Nor can it tell what an initial error does to limited outputs for θ < 1.
        _add_fields(model, 'output_factors', limited_terminal=None, tracked_terminal=None, region=None)
        _add_fields(model, 'gap_certificate', jumps=None)
        _add_fields(model, 'time_grid', chosen=True, period=None)
        _add_fields(model, 'galerkin_model', disturbance=None, control_target=None)


def _add_fields(model: Json, name: str, /, **defaults: Json) -> None:
    for record in _records(model, name):
        record.update(defaults | record)


def _records(model: Json, name: str) -> Iterator[dict[str, Json]]:
    """The records of this kind, at any depth."""
    waiting = [model]
    while waiting:
        if isinstance(part := waiting.pop(), dict):
            waiting += part.values()
            if part.get('record') == name:
                yield part
        elif isinstance(part, list):
            waiting += part
