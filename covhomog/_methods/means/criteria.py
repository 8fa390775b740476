"""Each method's criterion and its F approximation, for a batch of samples."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from covhomog._methods.means.hypotheses import Hypothesis
from covhomog._methods.means.model import CellMoments, MeansModel
from covhomog._statistics.linalg import pool, squared_lengths, trace, whiten
from covhomog._typing import Floats

UNPOOLED = ("zhang", "johansen")
CLASSICAL = ("pillai", "wilks", "hotelling_lawley", "roy")


class FTest(NamedTuple):
    criterion: Floats
    statistic: Floats  # infinite where a matrix is singular
    df1: Floats
    df2: Floats

    @property
    def pvalue(self) -> Floats:
        return special.fdtrc(self.df1, self.df2, self.statistic)


def f_test(method: str, model: MeansModel, moments: CellMoments, hypothesis: Hypothesis) -> FTest:
    q = len(hypothesis.between) * len(hypothesis.within)
    if method in CLASSICAL:
        roots = pooled_roots(model, moments, hypothesis)
        found = _classical(
            method, roots, len(hypothesis.between), len(hypothesis.within), model.dfs.sum()
        )
    else:
        w, a = _wald(model, moments, hypothesis)
        if method == "johansen":
            found = w, w / (q + 2 * a - 6 * a / (q + 2)), q, q * (q + 2) / (3 * a)
        else:
            d = q * (q + 1) / (2 * a)
            found = w, w * (d - q + 1) / (q * d), q, d - q + 1
    return FTest(*np.broadcast_arrays(*found))


def _wald(model: MeansModel, moments: CellMoments, hypothesis: Hypothesis) -> tuple[Floats, Floats]:
    """W, and the A that measures how uncertain its weights are."""
    (between, within), roots = hypothesis, model.roots(hypothesis.between)
    used = np.flatnonzero(roots.any(axis=(1, 2)))
    roots, covariances = roots[used], within @ moments.covariances[:, used] @ within.T
    (batch, k, t, _), (_, a, r) = covariances.shape, roots.shape
    spread_out = (roots[None, :, :, :, None] * covariances.reshape(batch, k, 1, 1, t * t)).swapaxes(
        2, 3
    )
    variance = roots.swapaxes(0, 1).reshape(a, k * r) @ spread_out.reshape(batch, k * r, -1)
    variance = variance.reshape(batch, a, a, t, t).swapaxes(2, 3)
    factor, log_dets = whiten(variance.reshape(batch, a * t, a * t))
    gaps = (between @ moments.means @ within.T).reshape(batch, 1, a * t)
    w = np.where(np.isfinite(log_dets), squared_lengths((gaps @ factor)[:, 0]), np.inf)
    # Ω_g has the nonzero eigenvalues of (U ⊗ I)' V⁻¹ (U ⊗ I) (I ⊗ S_g).
    half = roots.mT.reshape(k * r, a) @ factor.reshape(batch, a, -1)
    half = half.reshape(batch, k, r * t, a * t)
    omega = ((half @ half.mT).reshape(batch, k, r * t * r, t) @ covariances).reshape(
        batch, k, r * t, -1
    )
    spread = np.einsum("bgij,bgji->bg", omega, omega) + trace(omega) ** 2
    return w, np.maximum(spread @ (0.5 / model.dfs[used]), 1e-300)


def pooled_roots(model: MeansModel, moments: CellMoments, hypothesis: Hypothesis) -> Floats:
    """The eigenvalues of E⁻¹ H that can be positive, from the largest down."""
    (between, within), roots = hypothesis, model.roots(hypothesis.between)
    flat = roots.swapaxes(0, 1).reshape(len(between), -1)
    error = within @ pool(moments.covariances, model.dfs) @ within.T * model.dfs.sum()
    gaps = whiten(flat @ flat.T)[0].T @ between @ moments.means @ within.T @ whiten(error)[0]
    return np.linalg.svd(gaps, compute_uv=False) ** 2


def partial_eta_squared(model: MeansModel, hypothesis: Hypothesis) -> float:
    """Pillai's trace over its largest possible value."""
    roots = pooled_roots(model, model.observed, hypothesis)
    return float(np.mean(roots / (1 + roots)))


def _classical(method: str, roots: Floats, a: int, t: int, df: float) -> tuple[Any, ...]:
    """The criterion, its F and that F's degrees of freedom, for a contrasts of t variables."""
    s, wider = min(a, t), max(a, t)
    if method == "pillai":
        criterion, df1, df2 = np.sum(roots / (1 + roots), axis=-1), a * t, s * (df - t + s)
        ratio = criterion / np.sum(1 / (1 + roots), axis=-1)
    elif method == "wilks":  # Rao's approximation
        power = np.sqrt(((a * t) ** 2 - 4) / (a * a + t * t - 5)) if a * a + t * t > 5 else 1.0
        logs = np.log1p(roots).sum(axis=-1)
        criterion, df1, df2 = np.exp(-logs), a * t, (df - (t - a + 1) / 2) * power - a * t / 2 + 1
        ratio = np.expm1(logs / power)
    elif method == "hotelling_lawley":
        criterion, df1, df2 = roots.sum(axis=-1), a * t, s * (df - t - 1) + 2
        ratio = criterion / s
    else:
        criterion, df1, df2 = roots[..., 0], wider, df - wider + a
        ratio = criterion
    return criterion, ratio * df2 / df1, df1, df2
