"""The one error that callers tell apart from bad input, and the text of several problems."""

from collections.abc import Sequence


class InsufficientDataError(ValueError):
    """The input is well formed, but its size or lack of variation rules out this test.

    `features` and `groups` are the positions whose removal would end this problem, so that a
    caller can go on to look for the next.
    """

    def __init__(
        self, message: str, features: Sequence[int] = (), groups: Sequence[int] = ()
    ) -> None:
        super().__init__(message)
        self.features, self.groups = features, groups


def list_problems(problems: Sequence[str]) -> str:
    if len(problems) == 1:
        return problems[0]
    numbered = (f"\n{number}. {problem}" for number, problem in enumerate(problems, 1))
    return f"These data have {len(problems)} problems.{''.join(numbered)}"
