import jax
import numpy as np

from hydrojax.sparse.elimination import Elimination
from hydrojax.sparse.laplacian import Laplacian


def random_system(seed, nodes, symmetric):
    """A connected graph with loops and parallel edges, and its matrix assembled by hand."""
    rng = np.random.default_rng(seed)
    start = np.concatenate([np.arange(1, nodes), rng.integers(0, nodes, nodes)])
    end = np.concatenate([rng.integers(0, np.arange(1, nodes)), rng.integers(0, nodes, nodes)])
    start, end = start[start != end], end[start != end]
    free = rng.random(nodes) > 0.1
    free[0] = False
    forward = 10 ** rng.uniform(-2, 2, len(start))
    symmetric = symmetric | (rng.random(len(start)) < 0.8)
    backward = np.where(symmetric, forward, 10 ** rng.uniform(-2, 2, len(start)))
    ground = rng.random(nodes) * (rng.random(nodes) < 0.2)
    matrix = np.diag(ground)
    for i, j, f, b in zip(start, end, forward, backward, strict=True):
        matrix[[i, j], i] += f, -f
        matrix[[j, i], j] += b, -b
    matrix = np.where(free & free[:, None], matrix, np.eye(nodes))
    weights = map(jax.device_put, (forward, backward, ground))
    return (
        Laplacian(*weights, Elimination(start, end, free, symmetric, ground > 0)),
        matrix,
        rng.normal(size=nodes),
    )


def streets(side):
    """The edges of a square grid, whose nodes are numbered from 1."""
    node = 1 + np.arange(side**2).reshape(side, side)
    return np.append(node[:, :-1], node[:-1]), np.append(node[:, 1:], node[1:])
