"""The base class of surface families. A family says how the catches of a prey are distributed."""

from collections.abc import Mapping
from typing import ClassVar

import pandas as pd

from overlap.gam.distributions import Likelihood
from overlap.gam.formula import Formula


class Family:
    """A subclass sets `name` and `stages`, and overrides any other trait that differs.

    Each stage is a separate GAM, and the expected catch is the product of their means. A stage
    named "presence" is fitted to whether each haul caught the prey, one named "positive" to the
    non-zero catches, and any other to all catches.
    """

    name: ClassVar[str]
    stages: ClassVar[Mapping[str, type[Likelihood]]]
    # Whether it models the number caught, with effort as an offset, and not the catch rate
    counts: ClassVar[bool] = False
    # The data that its likelihood describes, which must match for AIC; None if it has no likelihood
    likelihood_of: ClassVar[str | None] = "catch rates"
    # The values at which predictions hold some variables, unless the user gives others
    reference: ClassVar[Mapping[str, float]] = {}

    @property
    def has_zeros(self) -> bool:
        """Whether it describes hauls that caught nothing."""
        return set(self.stages) != {"positive"}

    def default_formula(self, usual: str, *, seasons: bool) -> str:
        """Return the formula to fit if the user gives none. `usual` is the survey's default."""
        return usual

    def check(self, formula: Formula, hauls: pd.DataFrame, prey: str) -> None:
        """Refuse, or warn of, a formula or catches that do not suit this family."""
