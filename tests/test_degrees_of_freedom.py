"""Degrees of freedom that no simulation of a level is fine enough to guard."""

import numpy as np
import pytest
from helpers import clustered, labels, quietly

import covhomog as ch


def test_clustered_slopes_have_welchs_df_from_the_clusters_leverages(rng):
    clusters, y = np.arange(60) // 3, labels([24, 36])
    x, values = rng.exponential(size=20), clustered(rng, clusters, p=1)
    test = quietly(
        ch.SlopesTest(calibration="f"), values, y, covariates=x[clusters], clusters=clusters
    )
    variances, inverse_dfs = [], []
    for own in (slice(8), slice(8, 20)):  # a regression of the clusters' means, with HC2
        d, means = x[own] - x[own].mean(), values.reshape(20, 3).mean(axis=1)[own]
        shares, residuals = d**2 / (d @ d), means - np.polyval(np.polyfit(d, means, 1), d)
        rest = 1 - 1 / len(d) - shares
        variances.append(np.sum(shares * residuals**2 / rest) / (d @ d))
        inverse_dfs.append(np.sum(shares**2 / rest))
    assert test.df_[1] == pytest.approx(sum(variances) ** 2 / (np.square(variances) @ inverse_dfs))


def test_fiml_counts_only_the_complete_rows(rng):
    rows = rng.normal(size=(40, 1)) + rng.normal(size=(40, 2))
    rows[:15, 1] = np.nan
    test = quietly(ch.MeansTest(within=True, calibration="f", nan_policy="fiml"), rows)
    assert test.df_ == (1, pytest.approx(24))
