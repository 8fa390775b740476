"""What the tests that take `scatter=` share."""

from collections.abc import Callable
from typing import Any

import numpy as np

from covhomog._base.mixins import Mixin
from covhomog._base.thresholds import REFIT_RESAMPLES
from covhomog._calibration.resampling import Resampler, bootstrap_draws, permutations
from covhomog._data.grouped import GroupedData, GroupedRows
from covhomog._notes import Notes
from covhomog._scatter.groups import (
    GroupFits,
    GroupScatter,
    check_scatter,
    group_scatter,
    is_sample_covariance,
)
from covhomog._statistics.samples import centre_groups, sample_covariances
from covhomog._typing import Floats


class ScatterMixin(Mixin):
    """A test that compares one scatter matrix for each group, whatever estimates it."""

    scatter: Any

    def _plug_in(self) -> GroupScatter | None:
        """The estimator to refit, or None for the sample covariance."""
        return None if is_sample_covariance(self.scatter) else group_scatter(self.scatter)

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_scatter(self.scatter)

    def _inverts_sample_covariance(self) -> bool:
        return self._plug_in() is None

    def _resampler(self, default: int = 1999) -> Resampler:
        return super()._resampler(default if self._plug_in() is None else REFIT_RESAMPLES)

    def _auto_calibration(self, data: GroupedData) -> str:
        return "chi2" if self._plug_in() is None else "permutation"

    def _refuse_resampling(self) -> None:
        if self._plug_in() is not None or self.calibration in ("permutation", "bootstrap"):
            raise ValueError(
                "Resampling and scatter estimators need all the rows, and partial_fit keeps only "
                "their moments. Call fit, or leave calibration and scatter at their defaults."
            )

    def _rows_for_plug_in(self, data: GroupedData) -> GroupedRows:
        return data.in_memory(f"{type(self).__name__} with a robust or plugged-in scatter")

    def _require(self, data: GroupedData) -> None:
        plug_in = self._plug_in()
        if plug_in is not None:
            plug_in.require(self._rows_for_plug_in(data))
            data.check_matrix_memory()

    def _fit_scatter(
        self, data: GroupedData, resampler: Resampler, notes: Notes
    ) -> tuple[Floats, GroupFits | None]:
        """The groups' matrices in standard units, and the plug-in's fits if there is one."""
        plug_in = self._plug_in()
        if plug_in is None:
            return data.standard_covariances, None
        fits = plug_in.fit_groups(self._rows_for_plug_in(data), resampler.rng, notes)
        self._set_covariances(fits.covariances, data.dfs)
        return fits.covariances / np.outer(data.units, data.units), fits

    def _resample(
        self,
        data: GroupedData,
        fits: GroupFits | None,
        resampler: Resampler,
        statistic: Callable[[list[Floats], Floats], Floats],
        floats_each: int = 0,
    ) -> Floats:
        """``statistic(centred groups, their matrices)``, in standard units, for each resample."""
        rows = data.in_memory(f"The {self.calibration_} calibration")
        residuals = rows.pooled_residuals() if fits is None else fits.residuals
        choose = bootstrap_draws if self.calibration_ == "bootstrap" else permutations
        floats_each = max(floats_each, residuals.size, data.n_groups * data.n_features**2)

        def draw(rng: np.random.Generator, size: int) -> Floats:
            return residuals.take(choose(rng, size, len(residuals)), axis=0)

        def classical(rng: np.random.Generator, size: int) -> Floats:
            groups = centre_groups(draw(rng, size), data.sizes)
            return statistic(groups, sample_covariances(groups))

        def refitted(dealt: Floats, covariances: Floats) -> Floats:
            groups = centre_groups(dealt / data.units, data.sizes)
            return statistic(groups, covariances / np.outer(data.units, data.units))

        plug_in = self._plug_in()
        if plug_in is None:
            return resampler.run(classical, floats_each)
        return plug_in.simulate(resampler, draw, data.sizes, refitted, floats_each)

    def _doubt_plug_in(self, notes: Notes) -> None:
        notes.doubt(
            "calibration for another scatter",
            f'The "{self.calibration_}" calibration is derived for the sample covariance and '
            f"does not hold for {type(self.scatter).__name__}, so the p-value can be far off. "
            'Use calibration="permutation".',
        )
