"""The one conclusion from which a report's headline, plot title and advice follow."""

import pandas as pd

from covhomog._notes import name_features
from covhomog._typing import Ints
from covhomog.report._attempts import Attempt

HEADLINES = {
    "differ": "The {} differ",
    "trivial": "The {} differ, but only trivially",
    "no difference": "No difference was found",
    "too small": "No difference was found, but the groups are too small to tell",
    "mixed": "The evidence is mixed: only some checks find a difference",
}
NAMES = {"BoxMTest": "Box's M", "RobustLRTest": "the robust test"}
# These put a test's level in no doubt where it finds a difference in the groups' bulk.
_HARMLESS = "singular resamples", "nearly dependent"


# Chosen: a difference is trivial where variances are typically under 5 % from their average, and
# no ratio of two reaches 1.5.
TRIVIAL_EFFECT, TRIVIAL_RATIO = 0.05**2, 1.5


def is_trivial(effect_size: float, variance_ratio: float) -> bool:
    return effect_size < TRIVIAL_EFFECT and variance_ratio < TRIVIAL_RATIO


def doubts_of(each: Attempt) -> list[str]:
    """Those that bear on whether its rejection can be trusted."""
    return [
        sentence
        for key, sentence in each.doubts.items()
        if (key[0] if isinstance(key, tuple) else key) not in _HARMLESS
    ]


# Chosen: the κ beyond which tails are given as the reason that Box's M disagrees.
HEAVY_KAPPA, LIGHT_KAPPA = 0.1, -0.1
# Measured by benchmarks/report_level.py: another test or a feature "clearly" differs at this share
# of alpha, and Box's M, whose doubts are hard to see, at the smaller. Together they then make under
# 4 % of true nulls "mixed".
CLEAR_SHARE, BOX_CLEAR_SHARE = 1 / 5, 1 / 50


def clear_findings(
    others: list[Attempt], features: pd.DataFrame, alpha: float, kappa: float
) -> list[str]:
    """The valid tests and the single features that clearly find a difference."""
    found = []
    for each in others:
        box = each.name == "BoxMTest"
        level = alpha * (BOX_CLEAR_SHARE if box else CLEAR_SHARE)
        if each.rejects(level) and not doubts_of(each) and not (box and kappa > HEAVY_KAPPA):
            found.append(NAMES.get(each.name, each.name))
    clear = features.index[features["pvalue"] <= CLEAR_SHARE * alpha]
    return found + [f"a separate test of {name_features(clear, 4)}"] * bool(len(clear))


def conclude(*, rejected: bool, trivial: bool, mixed: bool, too_small: bool) -> str:
    if rejected:
        return "trivial" if trivial else "differ"
    return "mixed" if mixed else "too small" if too_small else "no difference"


# Chosen: a part with a smaller share of the two statistics' excess over their df is slight.
SLIGHT_SHARE = 1 / 10


def difference_from_parts(parts: pd.DataFrame, dfs: Ints, alpha: float, by_size: str) -> str:
    """Where both parts reject, one is left out if its statistic and its size are both slight."""
    if parts["pvalue"].max() > alpha:
        return str(parts["pvalue"].idxmin())
    excess = (parts["statistic"] - dfs).clip(lower=0)
    slight = excess.min() < SLIGHT_SHARE * excess.sum()
    return by_size if slight and excess.idxmax() == by_size else "both"
