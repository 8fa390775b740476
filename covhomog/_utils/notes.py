"""The notes that a fit leaves for the user, and which of them are raised as warnings."""

import threading
import warnings
from collections.abc import Container, Hashable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Literal, NamedTuple, Self, TypeAlias

from covhomog.exceptions import AssumptionWarning


class Bearing(Enum):
    """What a note means for the result. Code acts on this, and never on a note's words."""

    FACT = auto()  # never raised
    OMISSION = auto()  # a fact: some of the input was left out
    CAUTION = auto()  # a warning, beside which this test's rejection still stands
    UNRELIABLE = auto()  # a warning that the p-value may be off, in either direction
    LIBERAL = auto()  # the test rejects too often; a warning only where it did reject


Comparison: TypeAlias = Literal["matrices", "means", "slopes"]


class Verdict(NamedTuple):
    """What a test found, by which a note about its data may judge how much it matters."""

    compared: Comparison
    pvalues: Sequence[tuple[float, float]]  # of each hypothesis, with the constraints that it tests
    level: float


@dataclass(frozen=True)
class Note:
    topic: str  # with `subject`, it tells a repeat from a new note, whatever their figures
    cause: str
    remedy: str = ""
    bearing: Bearing = Bearing.CAUTION
    subject: Hashable = None  # the group or column, for a topic that can arise for several
    category: type[Warning] = AssumptionWarning

    @classmethod
    def fact(cls, text: str, bearing: Bearing = Bearing.FACT) -> Self:
        return cls(text, text, bearing=bearing)

    def beside(self, verdict: Verdict) -> "Note | None":
        """This note as it bears on one result. A subclass may soften it, or withdraw it."""
        return self

    @property
    def key(self) -> Hashable:
        return self.topic, self.subject

    @property
    def text(self) -> str:
        return f"{self.cause} {self.remedy}" if self.remedy else self.cause

    @property
    def is_caveat(self) -> bool:
        return self.bearing not in (Bearing.FACT, Bearing.OMISSION)

    @property
    def doubts_rejection(self) -> bool:
        """Whether a rejection with this note cannot be trusted. Only that changes a conclusion."""
        return self.bearing in (Bearing.UNRELIABLE, Bearing.LIBERAL)


# Held while the warning filters are swapped, so that another thread's fit loses no warning.
FILTERS_LOCK = threading.RLock()


@dataclass
class Notes:
    """Collects the notes of a fit. Its warnings are raised once the fit is complete."""

    entries: list[Note] = field(default_factory=list)
    rejected: bool = False  # whether the test rejected any of its hypotheses
    level: float = 0  # at which it rejects

    def add(self, text: str, bearing: Bearing = Bearing.FACT) -> None:
        self.entries.append(Note.fact(text, bearing))

    def keep(self, note: Note) -> None:
        """Add a note, unless a caveat with its key is there already."""
        if all(note.key != other.key for other in self.caveats):
            self.entries.append(note)

    def warn(
        self,
        topic: str,
        cause: str,
        remedy: str,
        category: type[Warning] = AssumptionWarning,
        *,
        bearing: Bearing = Bearing.CAUTION,
        subject: Hashable = None,
    ) -> None:
        self.keep(Note(topic, cause, remedy, bearing, subject, category))

    def warn_if_rejected(
        self, topic: str, cause: str, remedy: str, *, subject: Hashable = None
    ) -> None:
        """Warn that a test may reject too often. Where it does not reject, this is only a note."""
        self.warn(topic, cause, remedy, bearing=Bearing.LIBERAL, subject=subject)

    def weigh(self, verdict: Verdict) -> None:
        self.entries = [kept for note in self.entries if (kept := note.beside(verdict))]

    def with_bearing(self, bearing: Bearing) -> list[Note]:
        return [note for note in self.entries if note.bearing is bearing]

    @property
    def texts(self) -> list[str]:
        return [note.text for note in self.entries]

    @property
    def caveats(self) -> list[Note]:
        return [note for note in self.entries if note.is_caveat]

    @property
    def doubts(self) -> list[Note]:
        """The caveats that put a rejection in doubt."""
        return [note for note in self.entries if note.doubts_rejection]

    @property
    def warnings(self) -> list[Note]:
        """The caveats that bear on this result."""
        return [
            note for note in self.caveats if self.rejected or note.bearing is not Bearing.LIBERAL
        ]

    @property
    def causes(self) -> list[str]:
        """What the warnings found, without their remedies."""
        return list(dict.fromkeys(note.cause for note in self.warnings))

    def emit(self, skip: Container[Hashable] = ()) -> None:
        """Raise the warnings, at the line that called the calling method."""
        for note in self.warnings:
            if note.key not in skip:
                with FILTERS_LOCK:
                    warnings.warn(note.text, note.category, stacklevel=3)
