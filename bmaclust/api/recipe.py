"""The options of an average."""

from typing import Any, NamedTuple

from bmaclust.averaging.alignment import MATCHES
from bmaclust.averaging.window import check_occam, check_reference
from bmaclust.support.options import check_choice, check_count


class Recipe(NamedTuple):
    """The arguments of `average` that say how to average."""

    method: str = "memberships"
    reference: Any = "best"
    occam: Any = 20
    match: str = "overlap"
    model_prior: Any = None
    draws: int = 0
    unreliable: str | None = None

    def settings(self) -> dict[str, Any]:
        """What a result records of it."""
        names = ("method", "reference", "occam", "match", "draws")
        return {name: getattr(self, name) for name in names}

    def checked(self) -> "Recipe":
        """With each argument checked, and in its plain form."""
        check_choice("method", self.method, ("memberships", "parameters"))
        check_choice("match", self.match, MATCHES)
        if check_count("draws", self.draws, least=0) and self.method == "parameters":
            raise ValueError(
                "A parameter average is one mixture, and has no posterior. "
                'Use method="memberships" with draws.'
            )
        return self._replace(
            reference=check_reference(self.reference), occam=check_occam(self.occam)
        )
