"""What a column's name suggests that it holds."""

import re
from collections.abc import Hashable

from covhomog._utils.words import as_typed

_ID_WORDS = {"id", "uid", "pid", "rowid", "identifier"}
_NUMBERED = "(id|no|nr|num|number|names?|code)?"
_SUBJECTS = re.compile(f"(case|subject|subj|participant|person|patient|respondent){_NUMBERED}")
_COUNTERS = re.compile(f"(row|record|serial|obs|sample){_NUMBERED}|index|idx|no|nr|level0")
_LABEL_ENDINGS = {"no", "nr", "num", "number", "name", "code"}


def _words(name: Hashable) -> list[str]:
    return re.findall(r"[a-z]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", as_typed(name)).lower())


def is_named_like_counter(name: Hashable) -> bool:
    """Whether this is a name for the number of a row, such as "index"."""
    return bool(_COUNTERS.fullmatch("".join(_words(name))))


def is_named_like_id(name: Hashable) -> bool:
    """Whether this is a name for the number of a row or of a subject."""
    words = _words(name)
    named = _ID_WORDS & set(words) or _SUBJECTS.fullmatch("".join(words))
    return bool(named) or is_named_like_counter(name)


def is_named_like_label(name: Hashable) -> bool:
    """Whether this is a name for the number of anything, such as "schoolNR"."""
    return is_named_like_id(name) or not _LABEL_ENDINGS.isdisjoint(_words(name)[-1:])
