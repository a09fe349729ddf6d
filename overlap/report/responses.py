"""Plots of a fitted functional response."""

import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from overlap.core.arguments import public
from overlap.core.errors import InputError, suggestion
from overlap.core.labelled import paired
from overlap.report.style import COLOURS, band, finish, log_ticks, panels, round_ticks, styled
from overlap.report.words import with_units
from overlap.response.predict import Response
from overlap.response.result import ResponseFit

_DRAWS, _MOST_PANELS = 300, 40
_OTHERS = {"others low (10th percentile)": 0.1, "others high (90th)": 0.9}
Covariates = Mapping[str, Any] | None


def _data(fit: ResponseFit) -> xr.DataArray:
    """Return the availability that the response was fitted to, by row and prey."""
    return fit.groups.constant_data["availability"]


def _levels(fit: ResponseFit, prey: str, count: int) -> xr.DataArray:
    """Return `count` evenly spaced values from zero to the prey's highest availability."""
    if prey not in fit.prey:
        raise InputError(f"The response has no prey '{prey}'. {suggestion(prey, fit.prey)}")
    levels = np.linspace(0, _data(fit).sel(prey=prey).max().item() or 1, count)
    return xr.DataArray(levels, dims=f"level of {prey}")


def _predicted(
    fit: ResponseFit, quantile: float, varied: dict[str, xr.DataArray], covariates: Covariates
) -> xr.DataArray:
    """Predict intake at the `varied` availability, with the other prey held at `quantile`.

    Covariates that are not given take the average sample's values.
    """
    held: dict[str, Any] = _data(fit).quantile(quantile, "row").to_series().to_dict()
    response = Response(fit.model, paired(fit.parameters, _DRAWS), effects=fit.effects)
    return replace(response.at(covariates), effects=()).predict(held | varied)


def doubling(fit: ResponseFit, prey: str) -> np.ndarray:
    """Return, by draw, the factor on a prey's intake if its median availability doubles."""
    observed = _data(fit).sel(prey=prey)
    median = observed.where(observed > 0).median().item()
    levels = xr.DataArray([median, 2 * median] if median > 0 else [1.0, 2.0], dims="level")
    intake = _predicted(fit, 0.5, {prey: levels}, None).sel(prey=prey)
    return (intake.isel(level=1) / intake.isel(level=0)).to_numpy()


def renamed(fit: ResponseFit, name: Callable[[str], str], units: Mapping[str, str]) -> ResponseFit:
    """Return a copy of `fit` for plotting only, with prey renamed and units on availability."""
    names = {code: name(code) for code in fit.groups.observed_data["category"].to_numpy().tolist()}
    if len(set(names.values())) < len(names):
        names = {code: code for code in names}
    groups = {}
    for title, group in vars(fit.groups).items():
        dims = {"prey", "category"} & set(group.dims)
        groups[title] = group.assign_coords({d: [names[c] for c in group[d].values] for d in dims})
    settings, summary = fit.settings, fit.summary()
    settings["other"] = names.get(fit.other)
    summary["prey"] = summary["prey"].map(names).fillna("")
    texts = {"settings": json.dumps(settings), "summary": json.dumps(summary.to_dict("records"))}
    groups["posterior"] = groups["posterior"].assign_attrs(texts)
    known = {names[code]: unit for code, unit in units.items() if code in names}
    groups["constant_data"] = groups["constant_data"].assign_attrs(units=known)
    return ResponseFit.of(SimpleNamespace(**groups))


def _availability_label(fit: ResponseFit, prey: str) -> str:
    return with_units("availability", fit.groups.constant_data.attrs.get("units", {}).get(prey))


def _varying_prey(fit: ResponseFit) -> list[str]:
    """Return the prey, less any that stands for all other food at a constant availability."""
    return [p for p in fit.prey if p != fit.other or (_data(fit).sel(prey=p) != 1).any()]


def _titled(title: str, fit: ResponseFit, covariates: Covariates) -> str:
    given = [f"{name} {value}" for name, value in (covariates or {}).items()]
    usual = "a typical group" if fit.effects == fit.random else "the average sample"
    return f"{title}, for {', '.join(given) or usual}" if fit.effects else title


def _measure(fit: ResponseFit) -> str:
    return "share of the diet" if fit.form.relative else "intake per unit of exposure"


@styled
@public()
def plot_curves(fit: ResponseFit, *, covariates: Covariates = None) -> Figure:
    """Plot each prey's intake against its availability, with the other prey scarce and plentiful.

    Parameters
    ----------
    fit
        From `fit_response`.
    covariates
        The predators' values, if the fit has effects. By default the average sample's.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import overlap
    >>> diet, met = map(overlap.published_table, ["minke_stomachs", "minke_availability_sigma1.8"])
    >>> quick = dict(model="rate", method="ml", priors={"m": 1}, starts=1, draws=50)
    >>> fit = overlap.fit_response(diet, met, **quick)
    >>> overlap.report.plot_curves(fit).savefig("figure.png")
    """
    figure, axes = panels(len(_varying_prey(fit)))
    cases = _OTHERS if len(axes) > 1 else {"": 0.5}
    for ax, prey in zip(axes, _varying_prey(fit), strict=True):
        levels = _levels(fit, prey, 80)
        for colour, (name, quantile) in zip(COLOURS, cases.items(), strict=False):
            intake = _predicted(fit, quantile, {prey: levels}, covariates)
            low, middle, high = np.quantile(intake.sel(prey=prey), [0.025, 0.5, 0.975], axis=-1)
            band(ax, levels, low, high, colour)
            ax.plot(levels, middle, color=colour, label=name)
        sampled = _data(fit).sel(prey=prey)
        ax.plot(sampled, 0 * sampled, "|", color="0.3", markersize=5)
        ax.set(title=prey, xlabel=_availability_label(fit, prey))
        round_ticks(ax.xaxis)
    title = _titled("Functional response", fit, covariates)
    return finish(figure, title, legend_of=axes[0], label=_measure(fit))


@styled
@public()
def plot_two_prey(
    fit: ResponseFit,
    first: str | None = None,
    second: str | None = None,
    *,
    covariates: Covariates = None,
) -> Figure:
    """Plot mean intake against the availability of two prey, with the others at their median.

    Parameters
    ----------
    fit
        From `fit_response`.
    first, second
        The two prey; by default the two most eaten.
    covariates
        The predators' values, if the fit has effects. By default the average sample's.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import overlap
    >>> diet, met = map(overlap.published_table, ["minke_stomachs", "minke_availability_sigma1.8"])
    >>> quick = dict(model="rate", method="ml", priors={"m": 1}, starts=1, draws=50)
    >>> fit = overlap.fit_response(diet, met, **quick)
    >>> overlap.report.plot_two_prey(fit, "herring", "krill").savefig("figure.png")
    """
    totals = fit.groups.observed_data["eaten"].sum("sample").to_series()[_varying_prey(fit)]
    most_eaten = totals.sort_values(ascending=False).index
    pair = list(dict.fromkeys(filter(None, (first, second, *most_eaten))))[:2]
    if len(pair) < 2:
        raise InputError("A two-prey surface needs a response to two prey or more.")
    levels = {prey: _levels(fit, prey, 41)[1:] for prey in pair}
    intake = _predicted(fit, 0.5, levels, covariates).mean("draw")
    intake = intake.transpose(*(f"level of {prey}" for prey in pair[::-1]), ...)
    sampled = [_data(fit).sel(prey=name) for name in pair]
    across = f"{pair[0]}: {_availability_label(fit, pair[0])}"
    figure, axes = panels(2, size=(4.2, 3.3))
    for ax, prey in zip(axes, pair, strict=True):
        filled = ax.contourf(*levels.values(), intake.sel(prey=prey), 12, cmap="viridis")
        ax.plot(*sampled, ".", color="white", markeredgecolor="black", markeredgewidth=0.4)
        ax.set(title=prey, xlabel=across, ylabel=f"{pair[1]}: availability")
        round_ticks(ax.xaxis)
        round_ticks(ax.yaxis)
        figure.colorbar(filled, ax=ax, label=_measure(fit))
    return finish(figure, _titled("Response to two prey", fit, covariates))


@styled
def plot_scales(scales: pd.DataFrame) -> Figure:
    """Plot held-out skill against spatial scale, from the table of `ResponseFit.scales`."""
    figure, (ax,) = panels(1, size=(5.5, 3))
    names = {0: "own place", np.inf: "whole area"}
    labels = [names.get(km, f"{km:g}") for km in scales["scale_km"]]
    ax.axhline(0, color="0.5", linewidth=0.8)
    ax.errorbar(labels, scales["skill"], 2 * scales["skill_se"], fmt="o", color=COLOURS[0])
    chosen = scales[scales["chosen"]]
    ax.plot(chosen.index, chosen["skill"], "o", color=COLOURS[1], zorder=3, label="fitted")
    ax.set(xlabel="SD of the surroundings (km)")
    ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    return finish(figure, "At what distance prey matter", legend_of=ax, label="held-out skill")


def plotted_covariates(fit: ResponseFit) -> list[str]:
    """Return the covariates that have a main effect on the form, and few enough levels to plot."""
    on_form = [effect for effect in fit.effects if effect.parameter in fit.form.parameters]
    main = [e for e in on_form if len(e.variables) == 1 and len(e.kept) <= _MOST_PANELS]
    return list(dict.fromkeys(effect.variables[0] for effect in main))


@styled
@public()
def plot_effects(fit: ResponseFit, covariate: str, *, covariates: Covariates = None) -> Figure:
    """Plot each prey's intake against one covariate, at the median availability.

    Parameters
    ----------
    fit
        From `fit_response`.
    covariate
        The covariate to vary.
    covariates
        The predators' values, if the fit has effects. By default the average sample's.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import overlap
    >>> diet, met = map(overlap.published_table, ["minke_stomachs", "minke_availability_sigma1.8"])
    >>> quick = dict(model="rate", method="ml", priors={"m": 1}, starts=1, draws=50)
    >>> diet["length"] = range(len(diet))  # made up
    >>> fit = overlap.fit_response(diet, met, effects={"a": "length"}, **quick)
    >>> overlap.report.plot_effects(fit, "length").savefig("figure.png")
    """
    terms = [effect for effect in fit.effects if covariate in effect.variables]
    if not terms:
        raise InputError(
            f"The response has no effect of '{covariate}'. {suggestion(covariate, fit.covariates)}"
        )
    span = terms[0].ranges.get(covariate)
    values = np.linspace(span[0], span[1], 60) if span else terms[0].levels[covariate]
    intake = _predicted(fit, 0.5, {}, {**(covariates or {}), covariate: values})
    if covariate not in intake.dims:
        raise InputError(f"Give the other variables of {terms[0].text} as covariates.")
    figure, axes = panels(len(fit.prey))
    for ax, prey in zip(axes, fit.prey, strict=True):
        low, middle, high = np.quantile(intake.sel(prey=prey), [0.025, 0.5, 0.975], axis=-1)
        if span:
            band(ax, values, low, high, COLOURS[0])
        else:
            ax.vlines(values, low, high, color=COLOURS[0])
            ax.tick_params(axis="x", labelrotation=90 * (len(values) > 5))
        ax.plot(values, middle, "-" if span else "o", color=COLOURS[0], markersize=4)
        ax.set(title=prey, xlabel=covariate, ylim=(0, None))
    return finish(figure, f"Diet against {covariate}", label=_measure(fit))


@styled
@public()
def plot_diet(fit: ResponseFit) -> Figure:
    """Plot observed against predicted diet, with the range that holds 95% of replicate samples.

    Parameters
    ----------
    fit
        From `fit_response`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import overlap
    >>> diet, met = map(overlap.published_table, ["minke_stomachs", "minke_availability_sigma1.8"])
    >>> quick = dict(model="rate", method="ml", priors={"m": 1}, starts=1, draws=50)
    >>> fit = overlap.fit_response(diet, met, **quick)
    >>> overlap.report.plot_diet(fit).savefig("figure.png")
    """
    observed, predictive = fit.groups.observed_data["eaten"], fit.groups.posterior_predictive
    expected, replicated, label = predictive["expected"], predictive["eaten"], "amount"
    if fit.form.relative:
        observed, expected, replicated = (
            a / a.sum("category").where(a.sum("category") > 0)
            for a in (observed, expected, replicated)
        )
        label = "share"
    figure, axes = panels(observed.sizes["category"], size=(2.8, 2.5))
    for ax, name in zip(axes, observed["category"].to_numpy(), strict=True):
        known = {"category": name, "sample": observed.sel(category=name).notnull().to_numpy()}
        x = expected.sel(known).mean(("chain", "draw"))
        ax.axline((0, 0), slope=1, color="0.5", linewidth=0.8)
        low, high = replicated.sel(known).quantile([0.025, 0.975], ("chain", "draw"))
        ax.vlines(x, low, high, alpha=0.25, linewidth=2, label="95% of replicates")
        ax.plot(x, observed.sel(known), "o", color=COLOURS[1], markersize=3, label="observed")
        ax.set(title=str(name), xlabel=f"predicted {label}")
    return finish(
        figure, "Observed and predicted diet", legend_of=axes[0], label=f"observed {label}"
    )


@styled
@public()
def plot_priors(fit: ResponseFit) -> Figure:
    """Plot each free parameter's posterior over its prior, on a log scale.

    Parameters
    ----------
    fit
        From `fit_response`. It must have been sampled.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import overlap
    >>> diet, met = map(overlap.published_table, ["minke_stomachs", "minke_availability_sigma1.8"])
    >>> quick = dict(model="rate", availability_error="fixed", draws=50, chains=2, progress=False)
    >>> fit = overlap.fit_response(diet, met, **quick)
    >>> overlap.report.plot_priors(fit).savefig("figure.png")
    """
    if not hasattr(fit.inference, "prior"):
        raise InputError("A maximum-likelihood fit has no priors to plot.")
    rows = fit.summary()  # the coefficients of effects can be negative, and have plot_effects
    effects = [effect.name for effect in fit.effects]
    rows = rows[rows["parameter"].isin(set(fit.inference.prior) - set(effects))].head(_MOST_PANELS)
    figure, axes = panels(len(rows), most_across=4, size=(2.3, 1.5))
    for ax, (name, prey) in zip(axes, rows[["parameter", "prey"]].to_numpy(), strict=True):
        for group, colour in (("prior", "0.75"), ("posterior", COLOURS[0])):
            values = getattr(fit.inference, group)[name].sel({"prey": prey} if prey else {})
            logs = np.log(np.maximum(values.to_numpy().ravel(), 1e-300))
            counts, edges = np.histogram(logs, 30, tuple(np.quantile(logs, [0.005, 0.995])))
            heights = counts / counts.max()
            ax.stairs(heights, np.exp(edges), fill=True, color=colour, alpha=0.75, label=group)
        ax.set(title=f"{name} {prey}".strip(), xscale="log", yticks=[])
        ax.spines["left"].set_visible(False)
        log_ticks(ax.xaxis, most=3)
    return finish(figure, "Priors and posteriors, on log scales", legend_of=axes[0])
