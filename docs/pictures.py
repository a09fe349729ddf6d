"""Draw the pictures that open the methods pages, from simulated data: python docs/pictures.py"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from matplotlib.colors import LogNorm, PowerNorm
from PIL import Image

import overlap
from overlap.impacts.barrier import Barrier, detoured

plt.rcParams.update({"font.size": 13, "axes.titlesize": 13, "figure.constrained_layout.use": True})


def save(figure, name):
    figure.supxlabel("Simulated data", x=0.99, ha="right", fontsize=11, color="0.35")
    path = Path(__file__).with_name(f"{name}.png")
    figure.savefig(path, dpi=140)
    Image.open(path).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path)


def maps(grid, titles, height):
    figure, axes = plt.subplots(1, len(titles), figsize=(7, height), sharex=True, sharey=True)
    for ax, title in zip(axes, titles, strict=True):
        ax.set(title=title, xticks=[], yticks=[], aspect="equal")
        ax.set(xlim=grid.x[[0, -1]], ylim=grid.y[[0, -1]])
        for land in shapely.get_parts(grid.land):
            ax.fill(*land.exterior.xy, color="0.82", linewidth=0, zorder=2)
    return figure, axes


def draw_surfaces(hauls, grid, density):
    figure, (left, right) = maps(grid, ["Hauls (crosses caught none)", "The fitted surface"], 4.2)
    x, y = grid.project(hauls["lon"], hauls["lat"]).T
    caught, scale = hauls["cod"] > 0, LogNorm(1, 300)
    left.scatter(x[~caught], y[~caught], 16, "0.45", marker="x", linewidths=1, zorder=3)
    left.scatter(x[caught], y[caught], 26, hauls["cod"][caught], norm=scale, zorder=3)
    mesh = right.pcolormesh(density.x, density.y, density, norm=scale)
    figure.colorbar(
        mesh, label="Cod per hour", ticks=[1, 10, 100], format="%g", shrink=0.8, extend="both"
    ).minorticks_off()
    save(figure, "surfaces")


def draw_kernels(surfaces, density):
    site = pd.DataFrame({"site": ["moray"], "lon": [-1.9], "lat": [57.65]})
    usage = overlap.predator_weights(surfaces, site, kernel="exponential", scale_km=80).usage()
    panels = {
        "Prey density": density,
        "times the kernel": usage,
        "is prey in reach": density * usage,
    }
    figure, axes = maps(surfaces.grid, panels, 3.1)
    place = surfaces.grid.project(site["lon"], site["lat"])[0]
    for ax, values in zip(axes, panels.values(), strict=True):
        values = values.where(density.notnull())
        mesh = ax.pcolormesh(values.x, values.y, values / values.max(), norm=PowerNorm(0.5, 0, 1))
        ax.plot(*place, "o", color="tab:red", markeredgecolor="white", markersize=8)
    axes[1].annotate("Haul-out", place, (7, -4), textcoords="offset points", color="white", size=11)
    figure.colorbar(mesh, ax=axes, shrink=0.7).set_ticks([0, 1], labels=["None", "Most"])
    save(figure, "kernels")


def draw_impacts():
    centres = np.arange(-59.5, 60) * 1e3
    even = xr.DataArray(np.ones((120, 120)), {"y": centres, "x": centres}, name="fish")
    crs = "+proj=laea +lon_0=-30 +lat_0=40"
    density = overlap.open_density(even, crs=crs, grid={"cell_km": 1, "coast": "none"})
    site = pd.DataFrame({"site": ["a"], "lon": [-30.3], "lat": [40]})
    birds = overlap.predator_weights(density, site, kernel="random-walk", sigma_km=30)
    farm = shapely.box(-10e3, -25e3, 5e3, 25e3)
    uses = {
        "As it is": birds,
        "Avoided": birds,
        "With a barrier": detoured(birds, Barrier(farm))[0],
    }
    figure, axes = maps(density.grid, uses, 2.9)
    for number, (ax, weights) in enumerate(zip(axes, uses.values(), strict=True)):
        use = weights.usage()
        outside = ~shapely.contains_xy(farm, *np.meshgrid(use.x, use.y))
        use = use * outside if number else use
        top = 1.35 * (birds.usage() / birds.usage().sum()).max()
        mesh = ax.pcolormesh(use.x, use.y, use / use.sum() / top, vmin=0, vmax=1)
        ax.plot(*farm.exterior.xy, color="white")
        ax.plot(*density.grid.project(site["lon"], site["lat"])[0], "o", color="tab:red")
    figure.colorbar(mesh, ax=axes, shrink=0.7).set_ticks([0, 1], labels=["No use", "Most"])
    save(figure, "impacts")


def draw_fleets():
    table = overlap.simulated_survey()
    second = (table["year"] >= 2023) & (table.index % 2 == 0)
    table = table.assign(survey=np.where(second, "second", "first"))
    table.loc[second, "whiting"] *= 4
    hauls = overlap.read_survey(table, ["whiting"])
    surfaces = overlap.fit_surfaces(hauls, grid={"cell_km": 20}, uncertainty={"draws": 0})
    figure, ax = plt.subplots(figsize=(7, 3.2))
    for (name, rows), marker in zip(table.groupby("survey"), "os", strict=True):
        ax.plot(rows.groupby("year")["whiting"].mean(), marker, label=f"{name} survey")
    index = surfaces.density("whiting").mean(["y", "x"])
    ax.plot(index["year"], index, color="0.2", label="index, in the first's units")
    ax.set(ylabel="Whiting per hour", ylim=(0, None), xticks=index["year"])
    figure.legend(loc="outside upper left", ncols=3, frameon=False, columnspacing=0.8)
    save(figure, "fleets")


def draw_ages():
    catches, aged = overlap.simulated_ages()
    ages = {"age 1": 1, "age 2": 2, "age 3": 3, "4 and over": [4, np.inf]}
    fish = (
        catches.drop(columns="haul")
        .query("catch > 0")
        .groupby("length_cm")
        .sample(20, replace=True, random_state=1)
    )
    fish = fish.query("length_cm <= 60").assign(catch=1)  # each as a haul of its own
    aged = aged.merge(catches.drop_duplicates("haul")[["haul", "year", "month", "lon", "lat"]])
    prey = {name: {"species": "cod", "age": age} for name, age in ages.items()}
    fish = fish.assign(haul=range(len(fish)))
    hauls = overlap.read_survey(fish, prey, ages=aged.drop(columns="haul"))
    key = hauls.table[list(ages)].groupby(fish["length_cm"].to_numpy()).mean()
    seen = pd.crosstab(aged["length_cm"], aged["age"].clip(upper=4), normalize="index").loc[:60]
    figure, ax = plt.subplots(figsize=(7, 3.2))
    for name, age in zip(ages, seen, strict=True):
        (line,) = ax.plot(key[name].rolling(3, 1, center=True).mean(), label=name)
        ax.plot(seen[age], ".", color=line.get_color(), alpha=0.6)
    ax.set(xlabel="Length, cm", ylabel="Share of the fish")
    figure.legend(loc="outside upper left", ncols=4, frameon=False)
    save(figure, "ages")


def draw_trends():
    random, years = np.random.default_rng(1), np.arange(2004, 2016)
    series = 0.12 * (years - 2004) + random.normal(0, 0.2, len(years))
    draws = series + random.normal(0, 0.12, (8, len(years))) + random.normal(2, 0.6, (8, 1))
    figure, ax = plt.subplots(figsize=(7, 3))
    for number, logs in enumerate(draws):
        line = np.polyval(np.polyfit(years, logs, 1), years)
        ax.plot(years, np.exp(logs), ".-", color="0.7", lw=0.6, label="a draw" * (not number))
        ax.plot(years, np.exp(line), color="#0072b2", label="its fitted line" * (not number))
    ax.set(yscale="log", ylabel="availability, log scale")
    ax.yaxis.set_major_formatter("{x:g}")
    figure.legend(loc="outside upper left", ncols=2, frameon=False)
    save(figure, "trends")


def draw_response():
    prey, random = ["sandeel", "cod"], np.random.default_rng(1)
    truth = overlap.Response.from_parameters("rate", prey, a=[0.05, 0.1], t=0.025, m=2)
    met = pd.DataFrame({"sandeel": random.uniform(1, 100, 40), "cod": 30.0}).rename_axis("sample")
    diet = pd.DataFrame(random.poisson(truth.predict(met).squeeze()), met.index, prey)
    fit = overlap.fit_response(
        diet, met, model="rate", method="ml", priors={"t": 0.025}, shared=["m"]
    )
    line = pd.DataFrame({"sandeel": np.linspace(0, 100, 101), "cod": 30.0})
    curves = fit.predict(line).quantile([0.025, 0.5, 0.975], "draw")
    figure, ax = plt.subplots(figsize=(7, 3.8))
    for name, colour in zip(prey, ["#0072b2", "#d55e00"], strict=True):
        lower, middle, upper = curves.sel(prey=name).values
        ax.plot(met["sandeel"], diet[name], "o", color=colour, alpha=0.6, markersize=4)
        ax.fill_between(line["sandeel"], lower, upper, color=colour, alpha=0.2, linewidth=0)
        ax.plot(line["sandeel"], middle, color=colour)
        ax.text(102, middle[-1], name.capitalize(), color=colour, va="center")
    ax.set(xlabel="Sandeel within reach (cod held constant)", ylabel="Fish eaten in a day")
    ax.set(xlim=(0, 100), ylim=(0, None), title="Diet samples, and the fitted response")
    ax.spines[["top", "right"]].set_visible(False)
    save(figure, "response")


if __name__ == "__main__":
    hauls = overlap.read_survey(overlap.simulated_survey(), ["cod"])
    surfaces = overlap.fit_surfaces(hauls, grid={"cell_km": 10}, uncertainty={"draws": 0})
    year = hauls.table["year"].max()
    density = surfaces.density("cod").sel(year=year)
    draw_surfaces(hauls.table[hauls.table["year"] == year], surfaces.grid, density)
    draw_kernels(surfaces, density)
    draw_impacts()
    draw_fleets()
    draw_ages()
    draw_trends()
    draw_response()
