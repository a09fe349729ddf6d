"""Validate the settings, and build the survey domain and the plans, before anything is fitted."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from overlap.core.errors import InputError, suggestion, warn
from overlap.core.periods import period_table
from overlap.core.settings import MAX_VALUES, warn_unused
from overlap.density.settings import GridSettings
from overlap.gam.formula import parse_formula
from overlap.surface.catchability import reference_units
from overlap.surface.domain import SurveyDomain
from overlap.surface.layout import Needs, build_domain, require_column
from overlap.surface.model import fleet_factors
from overlap.surface.plan import Plan, make_plans
from overlap.surface.settings import Covariate, SurfaceSettings, Uncertainty
from overlap.surface.support import predicted_periods, reference_values
from overlap.surface.thin import report_stray_periods, without_stray_quarters
from overlap.survey.hauls import Hauls
from overlap.survey.unused import report_unused
from overlap.tables import plain

Keys = Mapping[str, Any] | None


@dataclass(frozen=True, eq=False)
class Setup:
    """The validated inputs of a fit."""

    hauls: Hauls
    domain: SurveyDomain
    plans: list[Plan]
    uncertainty: Uncertainty

    @property
    def modelled(self) -> set[str]:
        """The columns and covariates that some model may use."""
        formulas = [basis.formula for plan in self.plans for _, basis in plan.candidates]
        others = [self.uncertainty.block, *(plan.settings.areas for plan in self.plans)]
        return {name for formula in formulas for name in formula.names} | set(filter(None, others))


def _prey_settings(shared: dict[str, Any], keys: Mapping[str, Any], prey: str) -> SurfaceSettings:
    """Return one prey's settings: the `shared` ones, overridden by `keys`.

    A `reference` in `keys` is merged with the shared entries that the prey's formulas use.
    """
    merged = SurfaceSettings.of(shared | dict(keys), f"prey.{prey}")
    if "reference" not in keys:
        return merged
    names = {name for text in merged.formulas if text for name in parse_formula(text).names}
    inherited = shared.get("reference", {}).items()
    kept = {name: value for name, value in inherited if name in names or None in merged.formulas}
    return merged.model_copy(update={"reference": kept | merged.reference})


def _report_idle_keys(setup: Setup, covariates: Mapping[str, Covariate]) -> None:
    """Warn of covariates and settings that have no effect."""
    plans, draws = setup.plans, setup.uncertainty
    for name in covariates:
        if plain(name) not in map(plain, ["depth", *setup.modelled]):
            warn(
                "no-effect",
                f"The covariate '{name}' has no effect, since no formula has it. Add s({name}).",
            )
    if all(len(plan.settings.families) * len(plan.settings.formulas) == 1 for plan in plans):
        warn_unused(plans[0].settings, ["select"], "with one family and one formula")
    if not draws.draws:
        warn_unused(draws, ["block", "block_km", "reselect_smoothness"], "with no draws")
    if len({plan.settings.years for plan in plans}) > 1:
        warn(
            "no-effect",
            "The prey ask for different years. All are predicted in every year that any asks for.",
        )


def prepare(
    hauls: Hauls, grid: Any, covariates: Keys, surface: Any, prey: Keys, uncertainty: Any
) -> Setup:
    """Build the `Setup` for `fit_surfaces`, checking the settings and the limits on size."""
    shared = SurfaceSettings.of(surface, "surface").model_dump(exclude_unset=True)
    for name in (prey or {}).keys() - set(hauls.prey):
        raise InputError(f"The survey has no prey '{name}'. {suggestion(name, hauls.prey)}")
    settings = {
        name: _prey_settings(shared, (prey or {}).get(name, {}), name) for name in hauls.prey
    }
    layers = {}
    for name, given in (covariates or {}).items():
        keys = given if isinstance(given, Mapping | Covariate) else {"file": given}
        layers[name] = Covariate.of(keys, f"covariates.{name}")
    draws = Uncertainty.of(uncertainty, "uncertainty")
    formulas = [parse_formula(text) for s in settings.values() for text in s.formulas if text]
    held = {name for s in settings.values() for name in s.reference}
    if "season" in held and not any(hauls.seasons.values()):  # so it is a covariate, not a period
        hauls = replace(hauls, seasons={})
    hauls = without_stray_quarters(hauls, {text for s in settings.values() for text in s.formulas})
    needs = Needs(
        variables=[name for formula in formulas for name in formula.names],
        factors={m.variable.name for formula in formulas for m in formula.margins if not m.numeric},
        held=held,
        columns=list(filter(None, [draws.block, *(s.areas for s in settings.values())])),
        support_km=max(s.support_km for s in settings.values()),
        years=[year for s in settings.values() for year in s.years or ()],
    )
    domain = build_domain(hauls, GridSettings.of(grid, "grid"), layers, needs)
    if draws.block:
        require_column(domain.records, draws.block, hauls.unreadable)
        if domain.records[draws.block].isna().any():
            raise InputError(
                f"Some hauls have no {draws.block}, so they are in no block. Use block_km."
            )
    plans = make_plans(domain, hauls, settings, layers)
    for plan in plans:
        for family, basis in plan.candidates:
            reference = reference_values(domain, plan, family, basis)
            fleet = {name: reference[name] for name in fleet_factors(basis.formula)}
            reference_units(hauls, domain.records.iloc[plan.rows], plan.prey, fleet)
    largest = [max((basis for _, basis in plan.candidates), key=lambda b: b.size) for plan in plans]
    axes = predicted_periods(domain, plans, largest)
    report_stray_periods(domain, axes)
    periods = len(period_table(axes))
    for name in domain.moving.keys() & {name for basis in largest for name in basis.formula.names}:
        domain.layer_rows(name, period_table(axes))  # raises if the covariate lacks a period
    if (size := len(hauls.prey) * periods * domain.grid.size) > MAX_VALUES:
        raise InputError(
            f"{len(hauls.prey)} prey, {periods} periods and {domain.grid.size:,} cells make "
            f"{size:,} values; the limit is {MAX_VALUES:,}. Raise cell_km, or run fewer prey or "
            "years at once."
        )
    if (size := 2 * draws.draws * sum(basis.size for basis in largest)) > MAX_VALUES:
        raise InputError(
            f"The draws would hold {size:,} coefficients; the limit is {MAX_VALUES:,}. Ask for "
            "fewer."
        )
    setup = Setup(hauls, domain, plans, draws)
    _report_idle_keys(setup, layers)
    report_unused(hauls, domain.records, {*setup.modelled, *layers})
    return setup
