"""Describe in words the evidence for a functional response. The report claims no more than this."""

from typing import Any

import numpy as np

from overlap.report.results import EVIDENCE_FILE, SCALES_FILE, Results
from overlap.report.words import joined

_CLEAR_SES = 2  # a difference in skill is clear beyond this many SEs
_ROUGH_INDEX = "a rough index of availability also flattens the response"
_SWITCHING = {
    "positive": "They switch to {}, eating disproportionately more when it is plentiful{}.",
    "negative": "What they eat of {} changes less than its availability{}. That need not be "
    f"negative switching: {_ROUGH_INDEX}.",
    "unclear": f"There is no clear switching to {{}}{{}}, though {_ROUGH_INDEX}.",
}
_JOINTLY = {"positive": "common prey", "negative": "a prey", "unclear": "any prey"}


def rows(results: Results) -> list[Any]:
    """Return the rows of the evidence table, or none for a release that did not write it."""
    return list(results.table(EVIDENCE_FILE).itertuples()) if results.has(EVIDENCE_FILE) else []


def responding(results: Results) -> set[str]:
    """Return the prey whose intake is shown to respond to availability."""
    return {row.prey for row in rows(results) if row.responds}


def percent(share: float) -> str:
    """
    >>> percent(0.0591), percent(0.31), percent(-0.0001)
    ('5.9%', '31%', '0.0%')
    """
    return "unknown" if np.isnan(share) else f"{share:z.{int(abs(share) < 0.1)}%}"


def sentences(results: Results) -> list[str]:
    """Say whether availability predicts the diet, and then whether the predators switch."""
    every = rows(results)
    shown = [row for row in every if row.responds]
    if not every:
        return ["This run did not test whether availability predicts the diet. Run it again."]
    if all(np.isnan(row.skill) for row in every):
        return ["The diets are too few to show whether availability predicts them."]
    if not shown:
        return [
            "Availability does not predict these diets clearly better than ignoring it. So the "
            "diets show no response to it, and say nothing about switching."
        ]
    ends = dict.fromkeys(percent(end(row.skill for row in shown)) for end in (min, max))
    rest = [row for row in every if not row.responds]
    first = (
        f"Availability helps to predict how much {_names(results, shown)} is eaten: it explains "
        f"{' to '.join(ends)} of the differences between diets that were held back."
    )
    first += f" No response is shown for {_names(results, rest)}." if rest else ""
    shared = len(every) > 1 and len({row.m for row in every}) == 1
    return [first, *_switching(results, shown, shared=shared)]


def _names(results: Results, some: list[Any]) -> str:
    return joined(results.names(row.prey) for row in some)


def _switching(results: Results, shown: list[Any], *, shared: bool) -> list[str]:
    """Describe switching. If the exponent is `shared` by all prey, name no prey in particular."""

    def exponent(some: list[Any], at_one: str) -> str:
        texts = {f"{row.m:.2g}, {row.m_lower:.2g} to {row.m_upper:.2g}" for row in some}
        return f" (exponent {texts.pop()}; 1 is {at_one})" if len(texts) == 1 else ""

    if len(results.stages["response"]["prey"]) == 1:
        flat = f", but {_ROUGH_INDEX}" * (shown[0].m_lower < 1)
        return [f"Intake rises with it{exponent(shown, 'in proportion')}{flat}."]
    kinds = {kind: [row for row in shown if row.switching == kind] for kind in _SWITCHING}
    return [
        _SWITCHING[kind].format(
            _JOINTLY[kind] if shared else _names(results, some), exponent(some, "no switching")
        )
        for kind, some in kinds.items()
        if some
    ]


def scale_sentences(results: Results) -> list[str]:
    """Say at which spatial scale availability predicts the diet best, and which do as well."""
    if not results.has(SCALES_FILE) or not responding(results):
        return []
    table = results.table(SCALES_FILE).set_index("scale_km")
    if len(table) < 2:
        return []
    best = table["chosen"].idxmax()
    others = table.drop(best)
    worse = table.loc[best, "skill"] - others["skill"] > _CLEAR_SES * others["difference_se"]

    def named(kms: Any) -> str:
        words = {0: "at the sample's own place", np.inf: "over the whole area"}
        return joined(
            f"{words.get(km, f'at {km:g} km')} ({percent(table.loc[km, 'skill'])})" for km in kms
        )

    text = f"Availability explains the diet best {named([best])}."
    if not worse.all():
        text += f" It is not clearly worse {named(others.index[~worse])}."
    if worse.any():
        text += f" It is worse {named(others.index[worse])}."
    return [text]
