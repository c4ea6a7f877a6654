"""A Jacobian from points that any search has evaluated near its answer, at no further cost."""

import numpy as np

_MOST_ERROR = 0.01


def _fitted(moves: np.ndarray, changes: np.ndarray) -> tuple[float, np.ndarray]:
    """Its error in the direction of least effect, as a share of that effect; and the Jacobian."""
    moves, changes = moves - moves.mean(axis=0), changes - changes.mean(axis=0)
    basis, triangle = np.linalg.qr(moves)
    effects = basis.T @ changes
    misfit = np.linalg.norm(changes - basis @ effects) / np.sqrt(len(moves) - moves.shape[1] - 1)
    if (abs(np.diagonal(triangle)) <= 1e-12 * np.linalg.norm(moves, axis=0)).any():
        return np.inf, effects.T
    return misfit / np.linalg.svd(effects, compute_uv=False)[-1], np.linalg.solve(triangle, effects).T


@np.errstate(all="ignore")
def regressed(x: np.ndarray, residuals: np.ndarray, searched: np.ndarray) -> np.ndarray | None:
    """At the last of these points. None unless a plane fits them, or the nearer of them, well."""
    alike, dim = (x == x[-1:])[:, ~searched].all(axis=1), int(searched.sum())
    moves, changes = (x - x[-1:])[alike][:, searched], (residuals - residuals[-1:])[alike]
    if not 0 < dim <= changes.shape[1] or len(moves) < dim + 3:
        return None
    nearest = np.argsort(np.linalg.norm(changes, axis=1), kind="stable")
    counts = np.unique(np.geomspace(dim + 3, len(moves), 8).round().astype(int))
    error, found = min(
        (_fitted(moves[nearest[:count]], changes[nearest[:count]]) for count in counts),
        key=lambda pair: np.nan_to_num(pair[0], nan=np.inf),
    )
    jacobian = np.zeros((changes.shape[1], len(searched)))
    jacobian[:, searched] = found
    return jacobian if error < _MOST_ERROR else None
