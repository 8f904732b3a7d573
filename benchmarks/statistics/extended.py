"""The textbook cubature filter and smoother in 80 digits, where rounding plays no part."""

import mpmath
import numpy as np

mpmath.mp.dps = 80

functions = mpmath
"""A model takes its `sin` and `exp` from here, or from `jax.numpy`."""

_exactly = np.vectorize(lambda x: mpmath.mpf(float(x)), otypes=[object])


def _factor(P):
    L = np.zeros_like(P)
    for j in range(len(P)):
        rest = P[j:, j] - L[j:, :j] @ L[j, :j] if j else P[:, 0]
        if rest[0] > 1e-60 * P[j, j]:
            L[j:, j] = rest / mpmath.sqrt(rest[0])
    return L


def _moments(g, m, P):
    L = _factor(P) * mpmath.sqrt(len(m))
    dX = np.hstack([L, -L])
    Y = np.array([g(m + dx, functions) for dx in dX.T]).T
    mean = Y.sum(1) / len(Y.T)
    dY = Y - mean[:, None]
    return mean, dY @ dY.T / len(Y.T), dX @ dY.T / len(Y.T)


def _inverse(P):
    """A variance far below any that matters makes a singular P regular."""
    return np.array((mpmath.matrix(P + np.diag(1e-45 * np.diag(P) + 1e-70)) ** -1).tolist())


def smooth(f, h, Q, R, m0, P0, ys):
    """The log-likelihood, then the filtered and the smoothed means and variances. Q, R and P0 are
    diagonals."""
    (Q, R, P), m, total, rows = (np.diag(_exactly(x)) for x in (Q, R, P0)), _exactly(m0), 0, []
    for y in _exactly(ys):
        ahead, spread, C = _moments(f, m, P)
        mu, S, D = _moments(h, ahead, spread + Q)
        inverse, v = _inverse(S + R), y - mu
        total -= (
            mpmath.log(mpmath.det(2 * mpmath.pi * mpmath.matrix(S + R))) + v @ inverse @ v
        ) / 2
        m, P = ahead + D @ inverse @ v, spread + Q - D @ inverse @ D.T
        rows.append((m, P, ahead, spread + Q, C))
    smoothed = [(m, P)]
    for (m, P, *_), (*_, ahead, spread, C) in zip(rows[-2::-1], rows[:0:-1], strict=True):
        G, (later, cov) = C @ _inverse(spread), smoothed[-1]
        smoothed.append((m + G @ (later - ahead), P + G @ (cov - spread) @ G.T))

    def rounded(states):
        return np.array([(m, np.diag(P)) for m, P, *_ in states], float).swapaxes(0, 1)

    return float(total), rounded(rows), rounded(smoothed[::-1])
