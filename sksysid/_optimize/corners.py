"""Steps along the corners of a loss, as a proximal bundle method takes them.

At a corner the gradient never vanishes, and every step against it fails. A blend of the
gradients on both sides runs along the corner, and vanishes at an optimum.
"""

from collections import deque
from collections.abc import Callable

import numpy as np
from scipy.optimize import nnls

_KEPT = 40
_SUSPICIOUS_DAMPING = 10.0  # a smooth loss seldom refuses a step that is so short


class Corners:
    """The losses and gradients at recent trials."""

    def __init__(self) -> None:
        self._seen: deque[tuple[np.ndarray, float, np.ndarray]] = deque(maxlen=_KEPT)

    def __bool__(self) -> bool:
        return bool(self._seen)

    def note(
        self, vector: np.ndarray, loss: float, gradient: np.ndarray, refused_at: float
    ) -> None:
        """Keep trials from the first that fails at a high damping; 0 is a success."""
        finite = np.isfinite(loss) and np.isfinite(gradient).all()
        if finite and (self._seen or refused_at > _SUSPICIOUS_DAMPING):
            self._seen.append((vector, loss, gradient))

    def blend(
        self,
        vector: np.ndarray,
        loss: float,
        gradient: np.ndarray,
        solve: Callable[[np.ndarray], np.ndarray],
    ) -> tuple[np.ndarray, float]:
        """The gradient to step against, and the gain on the way to its corner.

        ``solve`` divides by the curvature.
        """
        if not self._seen:
            return gradient, 0.0
        vectors, losses, slopes = map(
            np.array, zip((vector, loss, gradient), *self._seen)
        )
        gaps = np.abs(loss - losses - np.sum(slopes * (vector - vectors), axis=1))
        gram = slopes @ solve(slopes.T)
        # The least w' gram w / 2 + gaps' w for weights that sum to 1, which a stiff
        # penalty enforces.
        stiffness = 1e4 * (gram[0, 0] + 1e-300)
        whole = (gram + gram.T) / 2 + stiffness
        try:
            root = np.linalg.cholesky(whole + 1e-12 * np.diag(np.diag(whole)))
            weights = nnls(root.T, np.linalg.solve(root, stiffness - gaps))[0]
        except (np.linalg.LinAlgError, RuntimeError, ValueError):
            return gradient, 0.0
        weights /= weights.sum()
        return weights @ slopes, float(weights @ gaps)
