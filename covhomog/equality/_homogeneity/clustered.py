"""The combined test for clustered or weighted rows: scale and shape, from the cells' scores.

Each part is a sum of squares T between the groups, with weights N_g. Let Ψ_gh sum the inner
products of a cluster's scores in groups g and h, over √(N_g N_h) t_g t_h, where t_g = tr S_g / p.
With P = I - √γ √γ', T has the mean E = tr PΨ, and acts as E² / tr (PΨ)² contrasts.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from covhomog._core.budget import PERMUTED_ROWS, Budget
from covhomog._core.cells import MERGED_CLUSTERS, Cells, Scores, ScoreSums, all_cells, some_cells
from covhomog._core.costs import seconds
from covhomog._core.fixed_sizes import FixedSizes, has_lopsided_cells
from covhomog._core.linalg import (
    ROUNDING,
    n_entries,
    part_dfs,
    shape_gaps,
    squared_lengths,
    trace,
    transform,
    whiten,
)
from covhomog._core.pvalues import (
    Outcome,
    SandwichParts,
    chi2_neg2_log_p,
    combine_permuted,
    fisher_df,
)
from covhomog._core.resampling import Resampler
from covhomog._core.whitened import pooled_factor
from covhomog._data.grouped import GroupedRows
from covhomog._utils.notes import Notes
from covhomog._utils.typing import Floats
from covhomog.base._summary import USUAL_LEVEL
from covhomog.exceptions import InsufficientDataError


class Parts(NamedTuple):
    """Scale and shape along the last axis, for each sample of a batch."""

    ratios: Floats  # T / E
    contrasts: Floats


def _projected(sizes: Floats, covariances: Floats, traces: Floats) -> Floats:
    """PΨP, of shape (B, k, k)."""
    roots = np.sqrt(sizes)
    psi = covariances / (roots * traces)[:, :, None] / (roots * traces)[:, None]
    unit = roots / np.linalg.norm(roots, axis=1, keepdims=True)
    psi -= unit[:, :, None] * (unit[:, None] @ psi)
    return psi - (psi @ unit[:, :, None]) * unit[:, None]


def measure_parts(cells: Cells, sums: ScoreSums) -> Parts:
    sizes, p = sums.sizes, sums.matrices.shape[-1]
    shares = sizes / sizes.sum(axis=1, keepdims=True)
    traces = np.maximum(trace(sums.matrices) / p, ROUNDING**2)
    logs = np.log(traces)
    scale = np.vecdot(sizes, (logs - np.vecdot(shares, logs)[:, None]) ** 2)
    factor, log_dets = whiten(np.einsum("bg,bgij->bij", shares, sums.matrices))
    shape = 2 * np.vecdot(sizes, shape_gaps(transform(sums.matrices, factor), cells.row_counts - 1))
    ratios, contrasts = [], []
    for total, part in [(scale, sums.scale), (shape, sums.shape)]:
        psi = _projected(sizes, part, traces)
        mean = trace(psi)
        varies = mean > ROUNDING**2
        ratio = np.where(
            varies,
            total / np.where(varies, mean, 1),
            np.where(total > np.sqrt(ROUNDING), np.inf, 0),
        )
        ratios.append(np.where(np.isfinite(log_dets), ratio, np.inf))
        contrasts.append(np.maximum(mean**2 / np.maximum(np.sum(psi**2, axis=(1, 2)), 1e-300), 1))
    if p == 1:
        ratios[1] = np.zeros(len(sizes))
    return Parts(np.column_stack(ratios), np.column_stack(contrasts))


def _pivotal_parts(parts: Parts, p: int) -> Floats:
    """Each part as -2 log p of its own χ², so that its law hardly depends on the design."""
    dfs = parts.contrasts * np.array([1, max(n_entries(p) - 1, 1)])
    return chi2_neg2_log_p(parts.ratios * dfs, dfs)


# Chosen (recheck with benchmarks/costs.py): `nested_sums` is the faster from this many features,
# unless the groups are many.
NESTED_SUMS_FEATURES = 8


def _needs_no_scores(data: GroupedRows) -> bool:
    many = data.n_features >= max(NESTED_SUMS_FEATURES, 2 * np.sqrt(data.n_groups))
    return bool(many and data.is_nested and not has_lopsided_cells(data))


def clustered_seconds(data: GroupedRows, n_cells: int) -> float:
    """Estimated seconds for one permutation of so many cells, under "auto"."""
    k, p = data.n_groups, data.n_features
    units = {"cells": n_cells, "groups": k, "pairs": k * k}
    if _needs_no_scores(data):
        return seconds("nested cells", p, scatters=n_cells * (n_cells < data.n_rows), **units)
    return seconds("permuted cells", p, **units)


# Chosen: what "auto" spends on the permutations.
CLUSTERED_BUDGET = Budget(3)


class ClusteredRoutes:
    """The combined test on one data set with clusters or weights, by either route."""

    def __init__(
        self,
        data: GroupedRows,
        calibration: str,
        resampler: Resampler,
        notes: Notes,
    ) -> None:
        self.data, self.factor, self.calibration = data, pooled_factor(data), calibration
        self.resampler, self.notes = resampler, notes
        self.keeps_sizes = calibration == "auto" and has_lopsided_cells(data)
        self.cells = all_cells(data, self.factor)
        if self.keeps_sizes:
            self.factor = self.factor @ FixedSizes(self.cells).even_factor()
            self.cells = all_cells(data, self.factor)
        self.by_products = calibration == "auto" and _needs_no_scores(data)
        self.observed = measure_parts(self.cells, self._observed_sums())
        self.statistics = self.observed.ratios[0] * part_dfs(data.n_groups, data.n_features)
        if not np.isfinite(self.statistics).all():
            raise InsufficientDataError(
                "Within each group, all clusters have the same spread. The groups differ, but "
                "there is no variation to judge that by. Add clusters or features."
            )

    @cached_property
    def scores(self) -> Scores:
        return self.cells.scores()

    def _observed_sums(self) -> ScoreSums:
        if self.by_products:
            sums = self.cells.nested_sums(np.arange(len(self.cells.groups))[None])
            # Only the scores themselves tell no variation from rounding error.
            if (
                min(trace(sums.scale)[0], trace(sums.shape)[0])
                > np.sqrt(ROUNDING) * sums.sizes.sum()
            ):
                return sums
        return self.cells.sums(self.scores)

    @cached_property
    def permutation(self) -> Outcome:
        data, resampler, cells, p = self.data, self.resampler, self.cells, self.data.n_features
        if data.n_clusters.max() > MERGED_CLUSTERS and not self.keeps_sizes:
            cells = some_cells(data, self.factor, PERMUTED_ROWS, resampler.rng)
            self.notes.add(
                "The statistic uses all rows. To bound the work, its null distribution comes from "
                f"permuting about {PERMUTED_ROWS} clusters or rows of each larger group."
            )
        aligned = cells.aligned()
        scores = FixedSizes(cells).scores if self.keeps_sizes else aligned.scores
        k, n_cells = data.n_groups, len(cells.groups)
        if self.calibration == "auto":
            cost = clustered_seconds(data, n_cells)
            resampler = CLUSTERED_BUDGET.trim(resampler, cost, self.notes)
        self.n_resamples = resampler.n_resamples
        if cells.log_labellings < np.log(2 / USUAL_LEVEL):
            self.notes.warn(
                "few labellings",
                f"So few clusters can be permuted in only {np.exp(cells.log_labellings):.0f} ways, "
                "which can hardly show even a gross difference.",
                "Do not read a large p-value as a sign that the matrices are equal.",
            )

        def draw(rng: np.random.Generator, size: int) -> Floats:
            orders = cells.orders(rng, size)
            sums = aligned.nested_sums(orders) if self.by_products else cells.sums(scores(orders))
            return _pivotal_parts(measure_parts(cells, sums), p)

        floats_each = max(n_cells * p, k * p * p) if self.by_products else n_cells * n_entries(p)
        null = resampler.run(draw, max(floats_each, k * k))
        values = np.vstack([_pivotal_parts(self.observed, p), null])
        return combine_permuted(values, p)._replace(statistics=self.statistics).outcome()

    @cached_property
    def sandwich(self) -> Outcome:
        """Scale is χ² on its contrasts. Each of shape's has as many df as its scores show."""
        p, (ratios, contrasts) = self.data.n_features, (each[0] for each in self.observed)
        dfs = contrasts * np.array([1, self._shape_dimensions() if p > 1 else 1])
        return SandwichParts(
            self.statistics, chi2_neg2_log_p(ratios * dfs, dfs), fisher_df(p)
        ).outcome()

    def _shape_dimensions(self) -> float:
        """(tr Γ)² / tr Γ², where Γ is the covariance of the scores that make up a contrast."""
        sizes, cells, p = self.scores.sizes[0], self.cells, self.data.n_features
        traces = np.maximum(trace(self.scores.matrices[0]), ROUNDING**2)
        x = (
            self.scores.parts()[1][0]
            * (np.sqrt(1 / sizes - 1 / sizes.sum()) / traces)[cells.groups, None]
        )
        # Within a cluster only the differences between its cells count.
        for block in (block for block in cells.blocks if block.shape[1] > 1):
            x[block] -= x[block].mean(axis=1, keepdims=True)
        own = np.bincount(cells.clusters, squared_lengths(x))
        gram = x @ x.T if len(x) < x.shape[1] else x.T @ x
        # A cluster's products with itself would bias both the square of the trace and the sum.
        with_itself = sum(np.sum((x[block] @ x[block].mT) ** 2) for block in cells.blocks)
        dimensions = (own.sum() ** 2 - own @ own) / max(np.sum(gram**2) - with_itself, 1e-300)
        return float(np.clip(dimensions, 1, n_entries(p) - 1))
