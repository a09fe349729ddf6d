"""What two wind farms would do to the sandeel in a colony's reach. All of it is simulated."""

import geopandas as gpd
import pandas as pd
import shapely

import overlap

hauls = overlap.read_survey(overlap.simulated_survey(), ["sandeel"])
surfaces = overlap.fit_surfaces(hauls, grid={"cell_km": 10}, uncertainty={"draws": 100})
colony = pd.DataFrame({"site": ["farnes"], "lon": [-1.63], "lat": [55.63]})
birds = overlap.predator_weights(surfaces, colony, kernel="range", range_km=100)
boxes = [shapely.box(-1.2, 55.5, -0.9, 55.8), shapely.box(-0.8, 55.9, -0.4, 56.1)]
farms = gpd.GeoDataFrame({"name": ["near", "far"]}, geometry=boxes, crs="EPSG:4326")

impact = overlap.compute_impact(surfaces, birds, farms, avoid=(0.3, 0.7), prey={"sandeel": 0.5})
print(impact["polygon_usage_share"].to_pandas())
print(impact["mean_ratio"].quantile([0.025, 0.5, 0.975], "draw").to_series())
cost = 100 * impact["cost"].sel(prey="sandeel")
cost = cost.where(cost != 0).assign_attrs(long_name="% of prey in reach lost to a farm there")
overlap.report.plot_map(cost, log=False, overlay=farms, credit="Simulated data").savefig(
    "wind_farm.png"
)
