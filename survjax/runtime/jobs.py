"""Batches as the table layer runs them: in float64, within this process, to NumPy, with a progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax
import numpy as np

from survjax.runtime.batch import Job, batch_map
from survjax.runtime.boundary import checked_inputs
from survjax.runtime.notice import is_watched, quietly
from survjax.runtime.padding import FEW_ELEMENTS, round_up
from survjax.runtime.programs import describe, evaluator, run
from survjax.runtime.route import device_scope, is_small_job, may_evaluate
from survjax.runtime.settings import own_settings
from survjax.trees import PyTree


@contextmanager
def progress_bar(total: int, work: float, wanted: bool | None, unit: str) -> Iterator[Callable[[float], object]]:
    """A function that counts finished members. By default a terminal gets a bar for seconds of `work`, in rows."""
    if (work > 10**8 and is_watched()) if wanted is None else wanted:
        from tqdm import tqdm

        with tqdm(total=total, unit=f" {unit}") as bar:
            yield lambda count: bar.update(min(count, total - bar.n))
    else:
        with quietly(wanted is False):
            yield lambda count: None


def local_batch(
    fn: Callable,
    members: PyTree,
    *shared: PyTree,
    progress: Callable[[float], object] | None = None,
    chunk_size: int | None = None,
) -> PyTree:
    """`batch_map`, evaluated while it is small, or else with its program kept."""
    leaves = jax.tree.leaves(members)
    with own_settings(), checked_inputs():
        if not (count := len(leaves[0])):
            shapes = jax.eval_shape(lambda: batch_map(fn, members, *shared))
            return jax.tree.map(lambda leaf: np.empty(leaf.shape, leaf.dtype), shapes)
        arguments, arrays = describe(((jax.tree.map(lambda leaf: leaf[0], members), *shared), {}))
        is_small = is_small_job(arguments.types, count)
        calls = ([*member, *arrays[len(leaves) :]] for member in zip(*leaves))
        if may_evaluate(is_small) and (found := evaluator(fn, arguments).results(calls, count)):
            if progress is not None:
                progress(count)
            return jax.tree.map(lambda *parts: np.stack(parts), *found)
        with device_scope(is_small):
            job = Job(fn, members, shared, keep=True)
            return job.run(members, progress, job.prepare(count, chunk_size=chunk_size))


def each(fn: Callable, members: PyTree, *shared: PyTree) -> PyTree:
    """`local_batch` for a few members. Small ones take turns, which is quicker than handing them to threads."""
    if max(map(np.size, jax.tree.leaves((jax.tree.map(lambda leaf: leaf[0], members), shared)))) > FEW_ELEMENTS:
        return local_batch(fn, members, *shared, chunk_size=1)
    count = len(jax.tree.leaves(members)[0])
    found = [run(fn, jax.tree.map(lambda leaf, k=k: leaf[k], members), *shared) for k in range(count)]
    return jax.tree.map(lambda *parts: np.stack(parts), *found)


def in_blocks(
    fn: Callable, width: int, members: PyTree, *shared: PyTree, progress: Callable[[float], object] | None = None
) -> PyTree:
    """`local_batch` for a function that takes a block of `width` members at once."""
    count = len(jax.tree.leaves(members)[0])
    places = np.minimum(np.arange(round_up(count, width)), count - 1).reshape(-1, width)
    advance = progress and (lambda blocks: progress(blocks * width))
    found = local_batch(fn, jax.tree.map(lambda leaf: leaf[places], members), *shared, progress=advance)
    return jax.tree.map(lambda leaf: leaf.reshape(places.size, *leaf.shape[2:])[:count], found)
