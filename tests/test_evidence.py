"""What the diets show, on simulated diets in which each claim is true, and in which it is false."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import QUIET
from diets import ML, PREY, SHORT, A, model_of, shares
from reports import findings_in, first_screen
from scipy import stats
from warned import listening, warns

import overlap
from overlap.response.evidence import _clearly_positive, evidence_model
from overlap.response.skill import HeldOut, held_out_groups

COUNTS = {"model": "composition", "likelihood": "multinomial", "shared": ["m"]}


def simulated(m, taste, count=40, seed=1):
    """Availability is known within an SD of 0.5 on the log scale."""
    random = np.random.default_rng(seed)
    known = random.lognormal(0, 0.8, (count, 3))
    appeal = A * (known * random.lognormal(0, 0.5, known.shape)) ** m
    share = shares(appeal * random.lognormal(0, taste, known.shape)).repeat(2, axis=0)
    diet = pd.DataFrame(random.multinomial(25, share), columns=PREY)
    mean = pd.DataFrame(known * np.exp(0.5**2 / 2), columns=PREY).rename_axis("site")
    supply = mean.join((mean * np.sqrt(np.expm1(0.5**2))).add_suffix("_sd"))
    return diet.assign(site=np.arange(2 * count) // 2), supply


def evidence(*tables, **settings):
    fit = overlap.fit_response(*tables, **settings)
    with listening() as warned:
        return fit, fit.evidence(), warned


@pytest.mark.parametrize(
    ("m", "taste", "switching"), [(1, 0.8, "unclear"), (2, 0.5, "positive"), (0.5, 0.1, "negative")]
)
@pytest.mark.slow
def test_switching_is_claimed_only_where_there_is_some(m, taste, switching):
    fit, table, warned = evidence(*simulated(m, taste), **COUNTS, **SHORT)
    assert table["prey"].tolist() == PREY
    assert table["responds"].all()
    assert set(table["switching"]) == {switching}
    assert table["m_lower"][0] < m < table["m_upper"][0]
    assert table["m"][0] == pytest.approx(fit.summary()["mean"].iloc[-1])  # with no second fit
    assert not warned()


@pytest.mark.slow
def test_a_model_without_scatter_invents_switching_and_the_report_does_not(tmp_path):
    diet, supply = simulated(0, 1)
    response = {"diet": diet, "availability": supply, "availability_error": "latent"}
    study = {
        "response": response | COUNTS | {"measure": "mass", "chains": 2, "draws": 300},
        "consumption": {"energy_density": dict.fromkeys(PREY, 1000), "need": 1000},
        "scenarios": {"poor": {"cod": 0.5}},
        "output": {"figures": []},
    }
    with listening() as warned:
        out = overlap.run_study(study, tmp_path, **QUIET)
    assert pd.read_csv(out / "response/parameters.csv")["lower"].iloc[-1] > 1
    table = pd.read_csv(out / "response/evidence.csv")
    assert not table["responds"].any()
    assert set(table["switching"]) == {"unclear"}
    assert (table["skill"] < 2 * table["skill_se"]).all()
    assert warned("evidence-disagrees")
    said = first_screen(out)
    assert "Availability does not predict these diets" in said
    assert set(findings_in(out, "diet verdict")["verdict"]) == {"Weak"}
    assert not any(claim in said for claim in ("switch to", "every check", "twice", "become"))
    fit = overlap.load_response(out / "response/posterior.nc")
    for stored in (fit, pickle.loads(pickle.dumps(fit))):
        with warns("no-response"):
            pd.testing.assert_frame_equal(stored.evidence(), table, atol=1e-6)


@pytest.mark.parametrize(("fixed", "agrees"), [(1.0, False), (2.0, True)])
@pytest.mark.slow
def test_an_exponent_that_was_fixed_is_tested_all_the_same(fixed, agrees):
    diet, supply = simulated(2, 0.3)
    _, table, warned = evidence(diet, supply[PREY], priors={"m": fixed}, **COUNTS, **ML)
    assert set(table["switching"]) == {"positive"}
    assert bool(warned("evidence-disagrees")) != agrees


@pytest.mark.slow
def test_tastes_that_last_are_no_response():
    """Each site's taste matches its prey, by chance. Years within a site tell the truth."""
    random = np.random.default_rng(1)
    of_site = random.lognormal(0, 1, (4, 1, 3))
    labels = {"site": range(4), "year": range(2001, 2013), "prey": PREY}
    available = xr.DataArray(of_site * random.lognormal(0, 0.3, (4, 12, 3)), labels)
    counts = available.copy(data=random.multinomial(80, shares(of_site**2).repeat(12, axis=1)))
    _, table, _ = evidence(counts, available, **COUNTS, **SHORT)
    assert not table["responds"].any()


@pytest.mark.slow
def test_the_energy_form_can_show_that_a_diet_ignores_availability():
    diet, supply = simulated(0, 0.3, 25)
    energy = {"cod": 100, "sprat": 40, "krill": 2}
    _, table, _ = evidence(diet, supply[PREY], model="energy", energy=energy, **ML)
    assert not table["responds"].any()
    assert table["m_upper"].max() < 0.3


def test_no_prior_but_a_weak_one_decides_the_evidence():
    priors = {"a": {"default": "uniform(0, 1)", "cod": 1}, "m": "gamma(80, 50)"}
    asked = model_of(*simulated(1, 0), model="composition", priors=priors, scatter=False)
    settings, _ = evidence_model(asked.settings, asked.diet)
    assert (settings.priors, settings.scatter) == ({}, True)


@pytest.mark.parametrize(("z", "clear"), [(-1, False), (1.7, False), (2.2, True), (30, True)])
def test_a_positive_parameter_is_clear_of_zero_when_its_likelihood_is(z, clear):
    draws = 0.01 * stats.truncnorm.ppf(np.linspace(0.001, 0.999, 999), -z, np.inf, z)
    assert _clearly_positive(draws, 0.025) == clear


@pytest.mark.parametrize(
    ("sites", "years", "held"),
    [(5, 6, ["site", "year"]), (3, 6, ["year"]), (3, 3, ["row"]), (3, 1, [])],
)
def test_whole_sites_and_years_are_held_out(sites, years, held):
    keys = pd.MultiIndex.from_product([range(sites), range(2001, 2001 + years)])
    supply = pd.DataFrame({"cod": np.arange(len(keys)) + 1.5}, keys.set_names(["site", "year"]))
    diet = model_of(supply.round(), supply, model="rate").diet
    assert list(held_out_groups(diet)) == held


def test_skill_is_that_of_a_poisson_regression_with_each_site_left_out():
    n, y = np.array([1, 2, 4, 8, 16.0]), np.array([900, 2500, 3300, 8800, 12_000])
    model = model_of(
        pd.DataFrame({"site": range(5), "cod": y}),
        pd.DataFrame({"site": range(5), "cod": n}),
        model="rate",
        priors={"t": 0},
    )
    held_out = HeldOut(model.settings, model.diet, 1)
    held_out._dispersion = 1e-6  # so that the priors have no say

    def deviance(design):
        found = []
        for i in range(5):
            x, seen = np.delete(design, i, axis=0), np.delete(y, i)
            beta = np.linalg.lstsq(x, np.log(seen))[0]
            for _ in range(20):
                mean = np.exp(x @ beta)
                beta += np.linalg.solve(x.T * mean @ x, x.T @ (seen - mean))
            mean = np.exp(design[i] @ beta)
            found.append(2 * (y[i] * np.log(y[i] / mean) - y[i] + mean) / y.mean())
        return found

    np.testing.assert_allclose(held_out.null.ravel(), deviance(np.ones((5, 1))), rtol=0.01)
    ours = held_out.deviances(n[:, None]).ravel()
    np.testing.assert_allclose(ours, deviance(np.c_[np.ones(5), np.log(n)]), rtol=0.01)


def test_a_rare_preys_skill_does_not_depend_on_how_much_of_another_is_eaten():
    random = np.random.default_rng(1)
    supply = pd.DataFrame(random.lognormal(0, 0.8, (40, 2)), columns=PREY[:2]).rename_axis("site")
    cod, skills = random.poisson(2 * supply["cod"]), []
    for many in (2, 2000):
        diet = supply.assign(cod=cod, sprat=random.poisson(many * supply["sprat"]))
        model = model_of(diet, supply, model="rate", priors={"t": 0})
        held_out = HeldOut(model.settings, model.diet, 1)
        skills.append(1 - held_out.deviances(supply.values)[:, 0].sum() / held_out.null[:, 0].sum())
    assert skills[1] == pytest.approx(skills[0], abs=0.02)
    assert skills[0] > 0.4


@pytest.mark.slow
def test_no_response_is_claimed_to_a_prey_that_never_varies():
    random = np.random.default_rng(1)
    supply = pd.DataFrame(random.lognormal(0, 0.8, (30, 3)), columns=PREY).rename_axis("site")
    supply["krill"] = 1.5
    diet = 0 * supply + random.multinomial(50, shares(supply**2))
    _, table, warned = evidence(diet, supply, **COUNTS, **SHORT)
    assert table["switching"].tolist() == ["positive", "positive", "unclear"]
    assert warned("no-response-to-prey", prey=["krill"])
