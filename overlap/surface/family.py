"""The base class of surface families. A family says how the catches of a prey are distributed."""

from collections.abc import Mapping
from typing import ClassVar

import pandas as pd

from overlap.gam.families import Likelihood
from overlap.gam.formula import Formula


class Family:
    """A subclass gives its `name` and `stages`, and overrides any other trait that differs.

    Each stage is a GAM of its own, and the expected catch is the product of their means. A stage
    named "presence" is fitted to whether a haul caught any, one named "positive" to the hauls that
    did, and any other to all catches.
    """

    name: ClassVar[str]
    stages: ClassVar[Mapping[str, type[Likelihood]]]
    # Whether it models the number caught, with effort as an offset, and not the catch rate
    counts: ClassVar[bool] = False
    # What its likelihood describes. AIC compares only families that agree; None means it has none.
    likelihood_of: ClassVar[str | None] = "catch rates"
    # The values at which predictions hold some variables, unless the user gives others
    reference: ClassVar[Mapping[str, float]] = {}

    @property
    def has_zeros(self) -> bool:
        """Whether it describes hauls that caught nothing."""
        return set(self.stages) != {"positive"}

    def default_formula(self, usual: str, *, seasons: bool) -> str:
        """The formula to fit if the user writes none, given the one that suits the survey."""
        return usual

    def check(self, formula: Formula, hauls: pd.DataFrame, prey: str) -> None:
        """Refuse, or warn of, a formula or catches that do not suit this family."""
