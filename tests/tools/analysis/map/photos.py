"""Orthophotos of a grey ground with a bright square at a known place."""

import numpy as np
import rasterio

from tests.tools.formats.rasters import sampled

SPOT = (12.0, 5.0)  # east and north
SPOT_M = 4.0
BOUNDS = (-10, -10, 30, 20)


def spot_grid(origin, crs="EPSG:2154", cell=0.1):
    """Return a mask of the square, and its transform."""

    def inside(east, north):
        return np.maximum(abs(east - SPOT[0]), abs(north - SPOT[1])) < SPOT_M / 2

    return sampled(inside, origin, crs, cell, BOUNDS)


def write_photo(file, bands, transform, crs="EPSG:2154", dtype="uint8", **options):
    count, rows, columns = np.shape(bands)
    with rasterio.open(
        file, "w", "GTiff", columns, rows, count, crs, transform, dtype, **options
    ) as f:
        f.write(np.asarray(bands).astype(dtype))
    return file


def red_spot(file, origin, crs="EPSG:2154", cell=0.1):
    spot, transform = spot_grid(origin, crs, cell)
    return write_photo(file, [80 + 175 * spot, 80 * ~spot, 80 * ~spot], transform, crs)
