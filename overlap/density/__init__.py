"""The `Density` interface, readers for users' own densities, and the reduction over draws."""
