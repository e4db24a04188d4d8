"""A convex quadratic function, and the bounds below it that its tangents give."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from hz_engine.errors import InputError
from hz_engine.numerics import outward
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.blocks import Matrix
from hz_engine.numerics.tolerances import ROUNDING

#: Up to this many entries, a dense product is cheaper than the call of a sparse one.
DENSE = 20_000
_LARGEST = 1e100


def compact(M: Matrix) -> Matrix:
    """Return the matrix in the form in which it multiplies fastest."""
    if M.shape[0] * M.shape[1] > DENSE:
        return scipy.sparse.csr_array(M)
    return M if isinstance(M, np.ndarray) else M.toarray()


def _below(Q: Floats) -> Floats:
    """Return a diagonal below Q: in each coordinate's own units, unless Q is indefinite in them."""

    def least(M: Floats) -> float:
        values = np.linalg.eigvalsh(M)
        return float(values[0] - 2 * (len(M) + 1) * outward.EPSILON * np.abs(values).max())

    units = np.ldexp(1.0, np.frexp(np.sqrt(np.abs(Q.diagonal())))[1].clip(-200, 200))
    if (scaled := least(Q / units / units[:, None])) > -ROUNDING * len(Q):
        return np.asarray(scaled * units**2)
    return np.full(len(Q), least(Q))


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The function ½ dᵀQd + q · d of d = z − origin. Q − diag(curvature) is semidefinite.

    The curvature of a singular Q may be a little negative, for the rounding in its eigenvalues.
    """

    Q: Matrix
    q: Floats
    origin: Floats
    curvature: Floats

    @classmethod
    def of(cls, Q: Matrix, q: Floats) -> "Quadratic":
        """Return ½ zᵀQz + q · z, or raise `InputError` unless it is convex."""
        Q = compact(Q)
        if (largest := max(abs(Q).max(), np.abs(q).max())) > _LARGEST:
            raise InputError(f"Q or q has an entry of size {largest:.3g}; expected at most 1e100")
        Q = compact((Q + Q.T) / 2)
        curvature = np.array(Q.diagonal())
        coupled = np.flatnonzero((Q != 0).sum(axis=1) > (curvature != 0))
        size = float(abs(Q).sum(axis=1).max())
        if coupled.size:
            block = Q[coupled][:, coupled]
            curvature[coupled] = _below(block if isinstance(block, np.ndarray) else block.toarray())
        if (least := curvature.min()) < -(ROUNDING + 4 * q.size * outward.EPSILON) * size:
            raise InputError(
                f"Q has the eigenvalue {least:.3g}; expected a positive semidefinite matrix, "
                "since only a convex objective can be minimised"
            )
        return cls(Q, q, np.zeros(q.size), curvature)

    @classmethod
    def distance(cls, point: Floats) -> "Quadratic":
        """Return half the square of the distance to a point."""
        n = point.size
        identity = np.eye(n) if n * n <= DENSE else scipy.sparse.eye_array(n, format="csr")
        return cls(identity, np.zeros(n), point, np.ones(n))

    def __call__(self, z: Floats) -> float:
        d = z - self.origin
        return float(d @ (self.Q @ d / 2 + self.q))

    def gradient(self, z: Floats) -> Floats:
        return np.asarray(self.Q @ (z - self.origin) + self.q)

    def around(self, origin: Floats) -> "Quadratic":
        """Return the function less its value at a new origin, but for `error` there."""
        return replace(self, q=self.gradient(origin), origin=origin)

    def error(self, z: Floats, reach: Floats) -> float:
        """Bound the rounding in the tangent at z, at points that are within `reach` of z."""
        d = np.abs(z - self.origin)
        terms = (self._magnitudes @ d + np.abs(self.q)) @ (d + reach)
        return float((z.size + 8) * outward.EPSILON * terms)

    def base(self, z: Floats, lower: Floats, upper: Floats) -> float:
        """Return b such that b + gradient(z) · (x − z) is below the function in this box."""
        reach = np.maximum(upper - z, z - lower)
        return self(z) - self.error(z, reach) + float(np.minimum(self.curvature, 0) @ reach**2)

    def floor(self, z: Floats, lower: Floats, upper: Floats) -> float:
        """Bound the function below in a box, by its tangent at z and its curvature."""
        slope, bend = self.gradient(z), np.maximum(self.curvature, 0.0)
        with np.errstate(all="ignore"):
            step = np.where(slope == 0, 0.0, -slope / bend)
        step = np.minimum(np.maximum(step, lower - z), upper - z)
        linear, square = slope * step, bend * step**2 / 2
        error = (z.size + 8) * outward.EPSILON * (np.abs(linear) + square).sum()
        return self.base(z, lower, upper) + float((linear + square).sum() - error)

    def size(self, radius: Floats) -> float:
        """Return the size of the function's terms within this distance of its origin."""
        return float(radius @ (self._magnitudes @ radius / 2 + np.abs(self.q)))

    @cached_property
    def _magnitudes(self) -> Matrix:
        return abs(self.Q)
