"""A methods paragraph made from the settings that a run used."""

import re
from typing import Any

from overlap.core.errors import listed
from overlap.report.results import EVIDENCE_FILE, SCALES_FILE, Results

_KERNELS = {
    "power-law": "a power law of {distance} distance with exponent {exponent:.3g}, flat within "
    "{scale_km:g} km",
    "range": "even weights within {range_km:g} km of {distance} distance",
    "exponential": "exponential decay over {distance} distance with a scale of {scale_km:g} km",
    "random-walk": "a random walk from each position, with one feeding place sampled in each draw",
    "custom": "a given function of {distance} distance",
    "usage": "a raster of usage",
    "polygons": "even weights within polygons",
}
_ERRORS = {
    "fixed": "Availability was taken as known, at its estimate.",
    "latent": "True availability was treated as unknown, with its estimated distribution as the "
    "prior.",
    "draws": "The model was fitted to each of {imputations} draws of availability, and the results "
    "were pooled.",
}
_EVIDENCE = (
    " Skill is the share of deviance explained in cross-validation by whole groups, against the "
    "same form at constant availability. A response was claimed if skill was positive and the "
    "exponent m clearly above 0, and switching if m also differed from 1, in a model with scatter "
    "between rows of availability and a weak prior on m."
)
_FINDINGS = (
    "A change is the ratio of the last surveyed year to the first, in the same season, and an "
    "anomaly that of a year to the mean of all. Their intervals come from that ratio within each "
    "draw, and a change is called clear only if its interval excludes one. It compares two years, "
    "and is no fitted trend. A place is called the highest if it is so in 90% of the draws."
)


def methods_text(results: Results) -> list[str]:
    record = results.record
    settings, stages = record["settings"], record["stages"]
    paragraphs = [_surfaces(settings, stages)] if "hauls" in stages else []
    if "density" in stages:
        paragraphs.append(_own_density(stages["surfaces"]))
    if stages.get("availability", {}).get("predators"):
        paragraphs.append(_availability(settings, stages))
    if "surfaces" in stages:
        paragraphs.append(_FINDINGS)
    if "response" in stages:
        paragraphs.append(_response(settings, stages))
    return [
        *map(results.names.in_text, paragraphs),
        f"The analysis used prey-overlap {record['versions']['prey-overlap']} with seed "
        f"{record['seed']}.",
    ]


def _own_density(facts: dict[str, Any]) -> str:
    text = (
        f"The density of {listed(facts['units'], 99)} was given, and was used on "
        f"{facts['cells']:,} sea cells of {facts['cell_km']:g} km."
    )
    if not facts["draws"]:
        return f"{text} It has no draws, so there are no intervals."
    return f"{text} Intervals are percentiles of its {facts['draws']:,} draws."


def _surfaces(settings: dict[str, Any], stages: dict[str, Any]) -> str:
    text = f"The survey gave {stages['hauls']['hauls']:,} usable records."
    if "models" not in stages:
        return text
    groups: dict[tuple[str, str], dict[str, None]] = {}
    for model in stages["models"]["models"]:
        groups.setdefault((model["family"], model["formula"]), {})[model["prey"]] = None
    for (family, formula), prey in groups.items():
        text += f" The density of {listed(prey, 99)} was modelled with a {family} GAM, {formula}."
    if any(model["area"] for model in stages["models"]["models"]):
        text += " Areas were fitted separately."
    reach = {
        entry.get("support_km", settings["surface"]["support_km"])
        for entry in settings["prey"].values()
    }
    area = "the records' convex hull" if settings["grid"]["area"] is None else "the given area"
    with_fields = {bool(model.get("fields")) for model in stages["models"]["models"]}
    if True in with_fields:
        text += (
            " Fields were Matern fields of smoothness 1 on the modes of the sea's own Laplacian, "
            "with their range and SD estimated under weak priors. The estimate is the expected "
            "density over the fields, but at most half an SD above its median on the log scale."
        )
    text += (
        " Smooths were P-splines with a ridge penalty, and smoothness was chosen by REML. "
        "Predictions were "
        f"made on {stages['surfaces']['cell_km']:g} km sea cells inside {area} and within "
        f"{' or '.join(f'{km:g}' for km in sorted(reach))} km of one, with covariates clamped to "
        "their sampled range."
    )
    plan = settings["uncertainty"]
    if not plan["draws"]:
        return text + " Uncertainty was not estimated."
    if plan["method"] == "posterior":
        return (
            text + f" Intervals come from {plan['draws']:,} draws of the coefficients from their "
            "Gaussian posterior."
        )
    units = "records"
    if plan["method"] == "block-bootstrap":
        units = (
            f"{plan['block_km']:g} km blocks"
            if plan["block_km"]
            else f"blocks ({plan['block'] or 'rectangles'})"
        )
    failed = sum(model["failed_draws"] for model in stages["models"]["models"])
    text += (
        f" Intervals are percentiles of {plan['draws']:,} bootstrap refits, resampling {units} "
        "within periods, with one resample for all prey. Each refit's penalty was centred on a "
        "draw from its prior, and the refits were centred on the fit."
    )
    if plan["reselect_smoothness"]:
        text += " Smoothness was chosen anew in each."
    if False in with_fields:
        text += " Models without fields were refitted with a third of the smoothing parameters."
    if True in with_fields:
        text += " The fields' variation at scales finer than their modes was added to each draw."
    return text + (
        " Draws were widened where a covariate lay beyond 99% of the records. "
        f"{failed or 'No'} refits failed."
    )


def _availability(settings: dict[str, Any], stages: dict[str, Any]) -> str:
    text = "Availability is the mean of density weighted by a kernel and by cell area."
    for name, kernel in stages["availability"]["predators"].items():
        text += f" For {name} the kernel was {_KERNELS[kernel['kernel']].format(**kernel)}"
        if kernel["kernel"] == "random-walk":
            sigma = (
                kernel.get("sigma_km")
                or (2 * kernel["diffusion_km2_per_h"] * kernel["hours"]) ** 0.5
            )
            text += f" ({'radial' if kernel['radial'] else 'diffusion'} form, sigma {sigma:.3g} km)"
        text += ", estimated from telemetry" * kernel["from_track"]
        text += ", with its uncertainty carried into the draws" * bool(
            kernel.get("exponent_sd") or kernel.get("sigma_sd_km")
        )
        text += f", out to {kernel['max_km']:g} km" if "max_km" in kernel else ""
        text += (
            f", over water up to {kernel['max_depth_m']:g} m deep"
            if "max_depth_m" in kernel
            else ""
        )
        text += "." if kernel["normalise"] else ", summed over 25 km² units and not averaged."
    if "overlap" in stages:
        stated = "".join(
            f"{name} above {level:g}; " for name, level in settings["overlap"]["thresholds"].items()
        )
        text += (
            " For overlap, a species was present in a cell as follows: "
            f"{stated}{'any other' if stated else 'each'} above "
            f"{settings['overlap']['relative_threshold']:.0%} of its own mean density."
        )
    return text


def _response(settings: dict[str, Any], stages: dict[str, Any]) -> str:
    stage = stages["response"]
    used = stage["settings"]
    text = (
        f"A functional response of the {used['model']} form with a {used['likelihood']} likelihood "
        f"was fitted to {stage['samples']} diet samples"
    )
    if used["method"] == "ml":
        text += f" by maximum likelihood from {used['starts']} starts, with profile intervals. "
    else:
        text += f" with the No-U-Turn sampler ({stage['draws']:,} draws in all). "
    for name, formula in used.get("effects", {}).items():
        text += f"The log of {name} varied with {formula}. "
    if used.get("depletion"):
        text += "Prey were depleted over the exposure. "
    text += _ERRORS[used["availability_error"]].format(**used)
    if SCALES_FILE in stage["files"]:
        text += (
            " Each sample met the density in its own period, averaged over a Gaussian around its "
            "position, at the scale that best predicted held-out diets."
        )
    if scattered := re.findall(r"scatter:re\((.*?)\) sd", " ".join(used["priors_used"])):
        by = "; ".join(name.replace(", ", " and ") for name in scattered)
        text += f" Each prey also had lognormal random effects, by each of: {by}."
    if EVIDENCE_FILE in stage["files"]:
        text += _EVIDENCE
    if "consumption" in stages:
        needs = settings["consumption"]
        text += (
            f" Consumption shares out a daily energy need of {needs['need']:g}, less "
            f"{needs['other']:g} for other prey, by the predicted diet, over {needs['days']:g} "
            "days."
        )
        if uncertain := [key for key in ("need", "animals") if needs.get(f"{key}_sd")]:
            text += f" The stated error of the {' and the '.join(uncertain)} is in the intervals."
    return text
