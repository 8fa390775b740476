"""What pooling costs a classifier, by cross-validation."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from covhomog._data.grouped import GroupedRows
from covhomog._data.inputs import Input
from covhomog._utils.notes import FILTERS_LOCK
from covhomog._utils.typing import Ints
from covhomog.discriminant._regularized import RegularizedDiscriminantAnalysis
from covhomog.exceptions import AssumptionWarning
from covhomog.report._attempts import BOUND_LEVEL, ReportContext

# Chosen: pooling is harmless where it costs at most this much accuracy.
HARMLESS_LOSS = 0.02


class PoolingCost(NamedTuple):
    pooled: float = np.nan  # the accuracy with one matrix
    regularized: float = np.nan
    interval: tuple[float, float] = np.nan, np.nan

    @property
    def loss(self) -> float:
        return self.regularized - self.pooled

    @property
    def is_harmless(self) -> bool | None:
        low, high = self.interval
        return True if high <= HARMLESS_LOSS else False if low > 0 else None


# Chosen: the classifier is advised where its matrices have up to this many entries.
CLASSIFIER_ENTRIES = 2e8


def can_classify(data: GroupedRows) -> bool:
    """Whether the classifier suits these data. It would ignore weights, and takes no gaps."""
    entries = 3 * data.n_groups * min(data.values.shape) ** 2
    return entries <= CLASSIFIER_ENTRIES and not data.inputs & (Input.WEIGHTS | Input.GAPS)


# Chosen: the folds, and the rows in all. A loss from so many is known to a fraction of a point.
LOSS_FOLDS, LOSS_ROWS = 5, 20_000
# Chosen: groups times the cube of the matrices' side, beyond which the fits take over a minute.
LOSS_PRODUCTS = 2e9


def measure_pooling_cost(context: ReportContext) -> PoolingCost:
    """Classify each row by models that saw neither it nor its cluster, pooled and not."""
    data, rng, sampling = context.data, context.rng, context.data.design.sampling
    if not can_classify(data):
        return PoolingCost()
    if data.n_groups * min(data.n_rows, data.n_features) ** 3 > LOSS_PRODUCTS:
        context.notes.add("lda_loss was not measured: at this size it would take too long.")
        return PoolingCost()
    rows = np.flatnonzero(data.codes >= 0)
    if len(rows) > LOSS_ROWS:
        # The groups keep their shares, on which the accuracy depends.
        wanted = np.maximum(data.sizes * LOSS_ROWS // len(rows), np.minimum(data.sizes, LOSS_FOLDS))
        rows = np.concatenate(
            [
                rng.choice(own, n, replace=False)
                for own, n in zip(data.positions, wanted, strict=True)
            ]
        )
        context.notes.add(f"To bound the work, lda_loss rests on {len(rows):,} of the rows.")
    X, y = data.given_values[rows], data.codes[rows]
    given = None if sampling is None or sampling.clusters is None else sampling.clusters[rows]
    clusters = np.arange(len(rows)) if given is None else pd.factorize(given)[0]
    folds, right = _folds(y, clusters, rng), np.zeros((2, len(rows)))
    for fold in np.unique(folds):
        held, seed = folds == fold, int(rng.integers(2**31))
        for pooling, found in zip([1.0, "auto"], right, strict=True):
            model = RegularizedDiscriminantAnalysis(random_state=seed).set_params(pooling=pooling)
            with (
                FILTERS_LOCK,
                warnings.catch_warnings(),
            ):  # the report has said all that of the data
                warnings.simplefilter("ignore", AssumptionWarning)
                model.fit(X[~held], y[~held], clusters=None if given is None else given[~held])
            found[held] = model.predict(X[held]) == y[held]
    gains = right[1] - right[0]
    # One more row on which they disagree, so that a sample with none claims no certainty.
    squares = np.sum(np.bincount(clusters, gains - gains.mean()) ** 2) + 1
    reach = float(-special.stdtrit(clusters.max(), BOUND_LEVEL) * np.sqrt(squares) / len(rows))
    pooled, regularized = right.mean(axis=1).tolist()
    loss = regularized - pooled
    return PoolingCost(pooled, regularized, (loss - reach, loss + reach))


def _folds(codes: Ints, clusters: Ints, rng: np.random.Generator) -> Ints:
    """Each row's fold. A group's clusters are dealt out in turn, however few they are."""
    homes = np.empty(clusters.max() + 1, dtype=np.intp)
    homes[clusters] = codes
    order = np.lexsort([rng.random(len(homes)), homes])
    return (np.argsort(order) % LOSS_FOLDS)[clusters]
