"""The arrays of doubles in the state of a compiled regulator, by their names in the header."""

import re
from types import SimpleNamespace

import numpy as np

from support.internals import c_file


def view_of(compiled):
    """They share the memory of the state. The + 1 of an extent is left off."""
    struct = re.sub(r'/\*.*?\*/', '', c_file('interface.h').partition('} fta_limit;')[2], flags=re.DOTALL)
    sizes, views, offset = {f'FTA_{key}': size for key, size in compiled._sizes.items()}, {}, 0
    for field in ','.join(re.findall(r'double (.*?);', struct)).split(','):
        shape = [eval(extent, sizes) for extent in re.findall(r'\[(.*?)]', field)] or [1]
        whole = compiled._state[offset : (offset := offset + np.prod(shape))].reshape(shape)
        views[field.partition('[')[0].strip()] = whole[..., : shape[-1] - ('+ 1]' in field)]
    return SimpleNamespace(**views)
