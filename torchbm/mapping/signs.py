"""Choose the signs of virtual couplings so that neighbouring triangles cancel them."""

from __future__ import annotations

import numpy as np


def cancelling_signs(
    edge: np.ndarray, own_sign: np.ndarray, weak: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Signs [triangles, 3] for the sides `edge` [triangles, 3], and which sides cancel.

    A side takes the sign of the model's own coupling if there is one. The others are paired
    off along each edge, with opposite signs. Swapping a pair changes the parity of both its
    triangles, so along a spanning tree all triangles but the root can be made even. The root
    is put, if possible, at a side that needs a decoration anyway: one unpaired, or `weak`.
    """
    flat = edge.ravel()
    signs, paired = own_sign[flat], np.zeros(len(flat), bool)
    bare = np.flatnonzero(signs == 0)
    bare = bare[np.argsort(flat[bare], kind="stable")]
    rank = np.arange(len(bare)) - np.searchsorted(flat[bare], flat[bare])
    signs[bare] = 1 - 2 * (rank % 2)
    second = np.flatnonzero(rank % 2)
    if len(second):
        pairs = np.stack([bare[second - 1], bare[second]])
        paired[pairs] = True
        spare = (weak[flat] & ~paired).reshape(-1, 3).any(axis=1)
        odd = signs.reshape(-1, 3).prod(axis=1) < 0
        signs[pairs[:, _swaps(pairs // 3, odd, spare)]] *= -1
    return signs.reshape(-1, 3), paired.reshape(-1, 3)


def _swaps(links: np.ndarray, odd: np.ndarray, spare: np.ndarray) -> np.ndarray:
    """Which `links` [2, n] between triangles to swap, so that only roots stay odd."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order, connected_components

    top = len(odd)  # an extra node above all roots

    def graph(ends: np.ndarray) -> csr_array:
        return csr_array((np.ones(ends.shape[1], bool), tuple(ends)), shape=(top + 1, top + 1))

    component = connected_components(graph(links), directed=False)[1][:top]
    ranked = np.argsort(~spare, kind="stable")
    roots = ranked[np.unique(component[ranked], return_index=True)[1]]
    rooted = np.concatenate([links, [roots, np.full(len(roots), top)]], axis=1)
    parent = breadth_first_order(graph(rooted), top, directed=False)[1].astype(np.int64)
    parent[top] = top

    # A link is swapped if the subtree below it is odd. Sum the subtrees by doubling.
    below = np.append(odd, False).astype(np.int64)
    ancestor = parent
    while (ancestor != top).any():
        below = (below + np.bincount(ancestor, below, top + 1).astype(np.int64)) % 2
        ancestor = ancestor[ancestor]
    link_up = np.full(top + 1, -1)
    for child, other in (links, links[::-1]):
        in_tree = np.flatnonzero(parent[child] == other)
        link_up[child[in_tree]] = in_tree
    return link_up[(below == 1) & (link_up >= 0)]
