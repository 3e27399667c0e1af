"""MATLAB files of version 7.3, which are HDF5 files.

The HDF5 library can crash or hang on a damaged file, so it runs in a process of its own.
"""

import json
import subprocess
import sys
from pathlib import Path

from pymor_fta.extras import import_extra
from pymor_fta.io.matrices.arrays import MAX_BYTES, Matrix, choose_key
from pymor_fta.io.matrices.matlab import MAX_ARRAYS, MAX_NESTING
from pymor_fta.io.matrices.numpy_files import read_npz

_SECONDS = 30
_SECONDS_PER_BYTE = 1e-6


def read_matlab73(data: bytes, key: str | None) -> Matrix:
    """The matrix at `key`, such as `A`, `sys.A{4}` or `runs(2).B`."""
    import_extra('h5py', 'hdf5', 'Reading a MATLAB v7.3 file')
    request = {'key': key, 'max_bytes': MAX_BYTES, 'max_arrays': MAX_ARRAYS, 'max_nesting': MAX_NESTING}
    # -P keeps the modules beside the script from hiding those of the standard library.
    command = [sys.executable, '-P', str(Path(__file__).with_name('hdf5_process.py')), json.dumps(request)]
    seconds = _SECONDS + _SECONDS_PER_BYTE * len(data)
    try:
        process = subprocess.run(command, input=data, capture_output=True, timeout=seconds, check=False)
    except subprocess.TimeoutExpired:
        raise ValueError(f'it is probably damaged: HDF5 did not finish reading it in {seconds:.0f} s') from None
    if process.returncode:
        cause = process.stderr.decode(errors='replace').strip().rpartition('\n')[2] or 'HDF5 crashed'
        raise ValueError(f'the MATLAB v7.3 file is damaged or cut short ({cause})')
    if process.stdout.startswith(b'PK'):
        return read_npz(process.stdout, None)
    answer = json.loads(process.stdout)
    if 'keys' in answer:
        return read_matlab73(data, choose_key(key, answer['keys']))
    raise ValueError(answer['refusal'])
