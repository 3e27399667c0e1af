"""MATLAB files: their version, and the parser for each. SciPy and HDF5 can crash on a damaged file."""

import re
import struct

from pymor_fta.extras import import_extra
from pymor_fta.io.matrices.arrays import Matrix
from pymor_fta.io.matrices.matlab.child_process import read_in_child
from pymor_fta.io.matrices.matlab.hdf5 import read_version73
from pymor_fta.io.matrices.matlab.loadmat import read_version4, read_version5

# Versions 6 and 7 share the mark of version 5.
_READERS = {b'\0\1IM': read_version5, b'\1\0MI': read_version5, b'\0\2IM': read_version73, b'\2\0MI': read_version73}


def is_matlab(data: bytes) -> bool:
    """Whether `data` is the content of a MATLAB file."""
    return data[124:128] in _READERS or _is_version4(data)


def read_matlab(data: bytes, key: str | None) -> Matrix:
    """The matrix at `key`, such as `A`, `sys.A{4}` or `runs(2).B`."""
    read = _READERS.get(data[124:128], read_version4)
    if read is read_version73:
        import_extra('h5py', 'hdf5', 'Reading a MATLAB v7.3 file')
    # The first struct of an array needs no (1).
    return read_in_child(read, data, key and re.sub(r'\s', '', key).replace('(1).', '.'))


def _is_version4(data: bytes) -> bool:
    """Whether `data` begins with the header of a variable, as this version has no other mark."""
    for order, machine in (('<', 0), ('>', 1000)):
        code, _, _, is_complex, name_length = struct.unpack(f'{order}5I', data[:20].ljust(20, b'\xff'))
        precision, kind = divmod(code - machine, 10)
        if 0 <= precision <= 5 and kind <= 2 and is_complex <= 1 and 1 < name_length <= 64:
            return True
    return False
