"""What the displays share: their base class, the groups' styles, and literal text."""

import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any, ClassVar, Self

from sklearn.utils.validation import check_is_fitted

from covhomog._docstrings import with_shared_text
from covhomog._notes import as_typed
from covhomog.base._covariance import BaseCovarianceTest

# Okabe and Ito's palette. Line styles and markers also differ, so no colour stands alone.
BLUE, VERMILION, GREY = "#0072B2", "#D55E00", "#6B6B6B"
_COLOURS = [BLUE, VERMILION, "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
_LINES = ["-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1))]
_MARKERS = "os^Dv<>PXph*"


def pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install covhomog's plot extra, or: pip install matplotlib"
        ) from error
    return pyplot


Style = dict[str, Any]


def group_style(group: int) -> Style:
    return {
        "color": _COLOURS[group % len(_COLOURS)],
        "linestyle": _LINES[group % len(_LINES)],
        "marker": _MARKERS[group % len(_MARKERS)],
        "markersize": 5,
        "linewidth": 1.6,
    }


def feature_name(feature: Any) -> str:
    return f"feature {feature}" if isinstance(feature, int) else as_typed(feature)


def fold(name: Any, width: int = 30) -> str:
    """A name as typed, on several lines if it is long."""
    text = as_typed(name)
    return text if len(text) <= width else textwrap.fill(text, width)


@lru_cache(maxsize=256)
def _family_with(character: str) -> str | None:
    """An installed font that has this character, if the default one lacks it."""
    from matplotlib import font_manager

    def has(path: str) -> bool:
        return bool(font_manager.get_font(path).get_char_index(ord(character)))

    if has(font_manager.findfont(font_manager.FontProperties())):
        return None
    fonts = (font for font in font_manager.fontManager.ttflist if "Last Resort" not in font.name)
    return next((font.name for font in fonts if has(font.fname)), None)


def keep_literal(texts: Iterable[Any]) -> None:
    """Show these as typed: no mathematics between $ signs, and a font for every script."""
    for text in texts:
        text.set_parse_math(False)
        extra = {_family_with(c) for c in text.get_text() if not c.isascii()} - {None}
        text.set_fontfamily([*text.get_fontfamily(), *sorted(map(str, extra))])


def label_rows(ax: Any, names: Sequence[str]) -> None:
    """Name the rows 0, 1, ... from the top down."""
    ax.set_yticks(range(len(names)), names, fontsize="small" if len(names) > 8 else None)
    ax.set_ylim(len(names) - 0.5, -0.5)
    # Shared axes show the same names, and each has a hidden label on its other side.
    for sharing in ax.get_shared_y_axes().get_siblings(ax):
        sharing.yaxis.get_majorticklabels()  # gives each tick its text
        ticks = sharing.yaxis.get_major_ticks()
        keep_literal(label for tick in ticks for label in (tick.label1, tick.label2))


def add_legend(
    owner: Any, labels: Any, style: Callable[[int], Style] = group_style, **options: Any
) -> None:
    """A legend of the groups, on an axes or a figure."""
    from matplotlib.lines import Line2D

    handles = [Line2D([], [], **style(g)) for g in range(len(labels))]
    # matplotlib would leave out a label that starts with an underscore.
    legend = owner.legend(
        handles, ["group"] * len(labels), frameon=False, handlelength=3, **options
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(fold(label))
    keep_literal(legend.get_texts())


def side_legend(ax: Any, labels: Any) -> None:
    add_legend(ax, labels, loc="upper left", bbox_to_anchor=(1.01, 1), fontsize="small")


def split_axes(ax: Any, n_rows: int, n_columns: int, **options: Any) -> Any:
    """A grid in the place of `ax`, which stays as an invisible bounding box."""
    if ax.get_subplotspec() is None:
        raise ValueError("Several panels need an ax that is a subplot, as from plt.subplots().")
    ax.set_axis_off()
    return ax.get_subplotspec().subgridspec(n_rows, n_columns, **options)


class Display(ABC):
    """scikit-learn's convention: `plot` draws on `ax`, keeps ``ax_`` and ``figure_``, and
    returns the display. Nothing is shown until the user asks."""

    _needs: ClassVar[str] = "covariances_"
    _lacking: ClassVar[str] = "it has too many features to keep its matrices"

    def __init__(self, test: BaseCovarianceTest) -> None:
        self.test = test
        self._style: Callable[[int], Style] = group_style

    @classmethod
    @with_shared_text
    def from_estimator(cls, test: BaseCovarianceTest, *, ax: Any = None, **options: Any) -> Self:
        """Draw a fitted test.

        Parameters
        ----------
        test : BaseCovarianceTest
            The fitted test.
        {ax}
        **options
            The other parameters of this class.

        Returns
        -------
        self
            The display, with ``ax_`` and ``figure_``.
        """
        return cls(test, **options).plot(ax=ax)

    @with_shared_text
    def plot(self, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        {ax}

        Returns
        -------
        self
            The display, with ``ax_`` and ``figure_``.
        """
        if not isinstance(self.test, BaseCovarianceTest):
            raise TypeError(f"{type(self).__name__} draws a fitted test, not {self.test!r}.")
        check_is_fitted(self.test)
        if getattr(self.test, self._needs, None) is None:
            raise ValueError(
                f"{type(self).__name__} cannot draw this {type(self.test).__name__}: "
                f"{self._lacking}."
            )
        if ax is None:
            _, ax = pyplot().subplots(figsize=self._size(), layout="constrained")
        self.ax_, self.figure_ = ax, ax.figure
        self._draw(ax)
        return self

    def _size(self) -> tuple[float, float]:
        return 7.5, max(4.2, 0.4 * len(self.test.groups_))

    @abstractmethod
    def _draw(self, ax: Any) -> None: ...
