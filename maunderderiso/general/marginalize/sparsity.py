"""Finding which entries of a Hessian are not zero, and an order that puts them in few blocks."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from maunderderiso.errors import StudyError
from maunderderiso.laplace.banded import Shape

# Up to this many random effects, each column is simply measured.
_FEW = 256
_MOST_ENTRIES = 30_000_000
_TOO_DENSE = (
    "marginalize: the Hessian of the random effects is too dense: it needs over "
    f"{_MOST_ENTRIES:,} entries. Use fewer random effects, or write a time series with its "
    "states as the random effects, so that each meets only its neighbours."
)

# A stack of vectors -> the Hessian times each
Products = Callable[[np.ndarray], np.ndarray]
PROBES_PER_CALL = 16


class Arrangement(NamedTuple):
    """`places` is where each random effect lies in the shape. Other places are padding."""

    shape: Shape
    places: np.ndarray

    def describe(self) -> str:
        length, chains, block, border = self.shape
        if not self.shape.size:
            return "none"
        if length == 1:
            body = f"{chains:,} independent blocks of {block}" if chains > 1 else "one dense block"
        else:
            body = f"banded, in {chains:,} × {length:,} blocks of {block}"
        return body + (f", with a dense border of {border}" if border else "")


def _reached(products: Products, classes: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """(row, class): whether the row has an entry in any column of that class. -1 is no class."""
    weights, count = random.uniform(1, 2, len(classes)), classes.max() + 1
    if count * len(classes) > 5 * _MOST_ENTRIES:
        raise StudyError(_TOO_DENSE)
    found = [
        products(weights * (classes == np.arange(first, first + PROBES_PER_CALL)[:, None])) != 0
        for first in range(0, count, PROBES_PER_CALL)
    ]
    return np.concatenate(found)[:count].T


def _measured(products: Products, chosen: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """(row, chosen column): whether there is an entry."""
    return _reached(products, np.where(chosen, np.cumsum(chosen) - 1, -1), random)


def _by_groups(products: Products, left: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The rows and columns of the entries among those `left`, from a few times √size products.

    A column's quotient and remainder by √size identify it, so probing both leaves each row a short
    list of candidates. Random groupings then remove the false ones, until none is removed.
    """
    size = len(left)
    side = math.isqrt(size - 1) + 1
    coarse, fine = (
        _reached(products, np.where(left, classes, -1), random) & left[:, None]
        for classes in divmod(np.arange(size), side)
    )
    if coarse.sum(axis=1) @ fine.sum(axis=1) > _MOST_ENTRIES:
        raise StudyError(_TOO_DENSE)
    rows, quotient = np.nonzero(coarse)
    pair, remainder = np.nonzero(fine[rows])
    entries = np.array([rows[pair], quotient[pair] * side + remainder])
    entries = entries[:, np.isin(entries[1], np.flatnonzero(left))]
    while True:
        classes = np.where(left, random.permutation(size) % side, -1)
        reached = _reached(products, classes, random)
        kept = reached[entries, classes[entries[::-1]]].all(axis=0)
        if kept.all():
            return entries
        entries = entries[:, kept]


def pattern(products: Products, size: int) -> sparse.csr_array:
    """The entries that are not zero, and perhaps a few that are.

    A column with many entries would show in every grouped probe, so a sample finds such columns
    first, and they are measured singly.
    """
    random, busy = np.random.default_rng(0), np.ones(size, bool)
    if size > _FEW:
        sample = random.permutation(size) < _FEW // 2
        busy = sample | (_measured(products, sample, random).sum(axis=1) > 2)
    rows, columns = np.nonzero(_measured(products, busy, random))
    entries = np.array([rows, np.flatnonzero(busy)[columns]])
    others = [] if busy.all() else [_by_groups(products, ~busy, random)]
    entries = np.hstack([entries, entries[::-1], *others])
    return sparse.csr_array((np.ones(entries.shape[1], bool), tuple(entries)), (size, size))


def _cost(shape: Shape) -> float:
    """The rough cost of measuring and factorising the Hessian, with an overhead for each step."""
    width = shape.block + shape.border
    return 30.0 * shape.probes * shape.size + shape.size * width**2 + 2000.0 * shape.length


def _arrangements(links: sparse.csr_array, border: np.ndarray) -> list[Arrangement]:
    """With these in the border: a block for each group, a chain for each, or a single chain."""
    inner = np.setdiff1d(np.arange(links.shape[0]), border)
    graph = links[inner][:, inner]
    groups, group = csgraph.connected_components(graph, directed=False)
    order = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
    order = order[np.argsort(group[order], kind="stable")]
    rank, sizes, entries = np.argsort(order), np.bincount(group), graph.tocoo()
    within = rank - (np.cumsum(sizes) - sizes)[group]
    band, longest = int(np.abs(rank[entries.row] - rank[entries.col]).max(initial=1)), sizes.max()
    options = [(group, groups, within, longest), (group, groups, within, band)]
    found = []
    for chain, chains, position, block in [*options, (0 * group, 1, rank, band)]:
        shape = Shape(int(position.max() // block + 1), int(chains), int(block), len(border))
        places = np.empty(links.shape[0], int)
        places[inner] = (position // block * chains + chain) * block + position % block
        places[border] = shape.body + np.arange(len(border))
        found.append(Arrangement(shape, places))
    return found


def arrange(entries: sparse.csr_array) -> Arrangement:
    """The cheapest arrangement. The border is tried at each drop in the count of neighbours."""
    links = sparse.csr_array(entries + entries.T)
    neighbours = np.diff(links.indptr)
    busiest = np.argsort(-neighbours, kind="stable")
    drops = neighbours[busiest[:-1]] / np.maximum(neighbours[busiest[1:]], 1)
    cuts = [0, *(int(at) + 1 for at in np.argsort(-drops, kind="stable")[:4] if drops[at] > 1.2)]
    options = (option for cut in cuts for option in _arrangements(links, busiest[:cut]))
    best = min(options, key=lambda option: _cost(option.shape))
    if best.shape.size * best.shape.probes > _MOST_ENTRIES:
        raise StudyError(_TOO_DENSE)
    return best
