"""The incremental HaPOD (Himpe, Leibner and Rave, 2018), on snapshots that are computed as it needs them."""

from collections.abc import Callable, Hashable

from pymor.algorithms.hapod import inc_hapod_tree, std_local_eps

from pymor_fta.solvers.pod import principal_components
from pymor_fta.solvers.spectra import Norm
from pymor_fta.solvers.vectors.blocks import hstack, lengths
from pymor_fta.types import Block

# The share of the error that the last POD may spend, as in the paper.
_OMEGA = 0.9

# What a HaPOD has done so far: how many batches, how many snapshots they held, and the modes of each family.
Progress = tuple[int, int, list[Block]]


def compress(
    batches: int,
    snapshots: Callable[[int], list[Block]],
    tolerance: float,
    norm: Norm,
    unfinished: dict[Hashable, Progress] | None = None,
    task: Hashable = None,
) -> list[Block]:
    """The modes, times their singular values, of several families of snapshots, each to a mean error `tolerance`.

    `snapshots(i)` gives batch i of every family, all of one shape. Each batch is computed once and then dropped. Until
    the last is done, `unfinished` holds the progress of this `task`, and another call goes on from there.

    The tree and its local tolerances are pyMOR's. Its `hapod` walks the tree in a thread of its own, whatever the
    `executor`: it returns None after an exception, and goes on using the pool after an interrupt. It also takes one
    family at a time, so a second one would need each batch to be computed again, or kept.
    """
    tree = inc_hapod_tree(batches)
    local_error = std_local_eps(tree, tolerance, _OMEGA, pod_on_leafs=False)
    merges = {node.tag: node.parent for node in tree.traverse() if node.is_leaf}
    unfinished = {} if unfinished is None else unfinished
    key = task, batches, tolerance
    done, count, modes = unfinished.setdefault(key, (0, 0, []))
    for i in range(done, batches):
        families = snapshots(i)
        count += families[0].shape[1]
        if modes:
            families = [hstack(pair) for pair in zip(modes, families, strict=True)]
        error = local_error(merges[i], count, families[0].shape[1])
        modes = [principal_components(family[:, lengths(family) > 0], norm, error)[0] for family in families]
        unfinished[key] = i + 1, count, modes
        del families
    del unfinished[key]
    return modes
