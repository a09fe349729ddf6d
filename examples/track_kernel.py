"""A haul-out kernel and a diffusion rate from a real track, such as a Movebank download.

Usage: python examples/track_kernel.py TRACK.csv HAULOUT_LON HAULOUT_LAT
"""

import sys

import pandas as pd

import overlap

track, lon, lat = sys.argv[1:]
sites = pd.DataFrame({"site": ["haul-out"], "lon": [float(lon)], "lat": [float(lat)]})
trips = overlap.estimate_kernel(track, kernel="power-law", sites=sites)
steps = overlap.estimate_kernel(track, kernel="random-walk", hours=2)
print(trips.settings, steps.settings, sep="\n")  # each can go to overlap.predator_weights
overlap.report.plot_kernel_estimate(trips).savefig("track_kernel.png")
overlap.report.plot_kernel_estimate(steps).savefig("track_diffusion.png")
