"""Reads a GeoTIFF picture of the ground, and reprojects squares of it into a local plane.

Memory does not grow with the file: one reduced copy is kept, and finer views are read in windows.
"""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from math import ceil, hypot
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from numpy.typing import NDArray
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import MemoryFile
from rasterio.warp import Resampling, reproject
from rasterio.windows import Window

from agent.geometry.arrays import Array
from agent.geometry.geodesy import to_plane, to_wgs84
from agent.schema.route import Origin
from profiles.errors import UserError, quoted
from tools.formats.rasters.raster import (
    CACHE_BYTES,
    TIFF_MARKS,
    check_companions,
    check_grid,
    checked_head,
    damaged,
)

Pixels = NDArray[np.uint8]  # red, green, blue and alpha, by rows and columns

REDUCED_PIXELS = 2048  # along the longer side of the copy that is kept
OVERSAMPLING = 2  # pixels read for each one drawn, along each axis
STRETCH_PERCENTILES = (1.0, 99.0)  # become black and white, in a picture of more than 8 bits
STRETCH_SAMPLE_PIXELS = 256  # along each side
EDGE_POINTS = 17  # along each side, since a straight edge bends in another projection
MAX_READ_PIXELS = 4_000_000_000  # for the reduced copy; Ctrl-C cannot interrupt that reading
PIXEL_RANGE_M = (0.001, 1000.0)
_COLOURS = ("red", "green", "blue")
_ADVICE = "Set the right one with gdal_edit -a_srs, or export it again from your GIS."


@contextmanager
def open_orthophoto(file: Path) -> Iterator["Orthophoto"]:
    if not checked_head(file).startswith(TIFF_MARKS):
        raise UserError(f"{file} is not a GeoTIFF. Convert it with gdal_translate.")
    with ExitStack() as stack:
        stack.enter_context(rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES))
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore", NotGeoreferencedWarning)  # as each PNG is
        try:
            dataset = stack.enter_context(rasterio.open(file.absolute(), driver="GTiff"))
            check_companions(file, dataset)
            check_grid(file, dataset)
            _check_size(file, dataset)
            photo = Orthophoto(file, dataset)
        except UnicodeEncodeError:
            raise UserError(f"The path of {file} is not UTF-8. Rename it.") from None
        except RasterioError as error:
            raise damaged(file, error) from None
        yield photo


def _check_size(file: Path, dataset: Any) -> None:
    coarsest = max(dataset.overviews(1), default=1)
    if dataset.width * dataset.height / coarsest**2 > MAX_READ_PIXELS:
        raise UserError(
            f"{file} has {dataset.width} x {dataset.height} pixels, too many to read without "
            "overviews. Add them with gdaladdo."
        )


def _outline(width: float, height: float) -> tuple[Array, Array]:
    """Return points round a rectangle that has a corner at zero."""
    steps, ones = np.linspace(0.0, 1.0, EDGE_POINTS), np.ones(EDGE_POINTS)
    across = np.concatenate([steps, ones, steps, 0 * ones])
    return width * across, height * np.roll(across, EDGE_POINTS)


class Orthophoto:
    """Use it from one thread at a time. `edge` has the latitudes and longitudes of its outline."""

    def __init__(self, file: Path, dataset: Any) -> None:
        self._file, self._dataset = file, dataset
        self._place()
        meanings = {band.name: n for n, band in reversed(list(enumerate(dataset.colorinterp, 1)))}
        self._alpha = meanings.get("alpha")
        others = [band for band in dataset.indexes if band != self._alpha]
        if not others or "complex" in dataset.dtypes[0]:
            raise UserError(f"{file} holds no picture.")
        self._bands = others[:3] if len(others) > 2 else others[:1]
        if all(colour in meanings for colour in _COLOURS):
            self._bands = [meanings[colour] for colour in _COLOURS]
        self._palette = self._read_palette() if "palette" in meanings else None
        self._black, self._white = 0.0, 255.0
        whole = Window(0, 0, dataset.width, dataset.height)
        if dataset.dtypes[0] != "uint8" and self._palette is None:
            self._find_stretch(whole)
        self._reduction = max(max(dataset.shape) / REDUCED_PIXELS, 1.0)
        self._reduced = self._read(whole, self._reduction)
        if not self._reduced[0][3].any():
            raise UserError(f"{file} has no data: every pixel is transparent.")

    def png(self, origin: Origin, corner: tuple[float, float], side_m: float, size: int) -> bytes:
        """Return the square with this south-west corner, transparent where there is no photo."""
        pixel_m, square = side_m / size, np.zeros((4, size, size), np.uint8)
        try:
            with rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES):
                if source := self._source_for(origin, corner, side_m, pixel_m):
                    reproject(
                        source[0],
                        square,
                        src_transform=source[1],
                        src_crs=self._dataset.crs,
                        src_alpha=4,
                        dst_transform=rasterio.Affine(
                            pixel_m, 0, corner[0], 0, -pixel_m, corner[1] + side_m
                        ),
                        # With the ellipsoid alone, PROJ would leave out the change of datum.
                        dst_crs=f"+proj=tmerc +lat_0={origin.lat} +lon_0={origin.lon} +datum=WGS84",
                        dst_alpha=4,
                        resampling=Resampling.bilinear,
                    )
                with MemoryFile() as memory:
                    with memory.open("PNG", size, size, 4, dtype="uint8", zlevel=1) as picture:
                        picture.write(square)
                    return bytes(memory.read())
        except RasterioError as error:
            raise damaged(self._file, error) from None

    def _place(self) -> None:
        file, dataset = self._file, self._dataset
        if not dataset.crs:
            raise UserError(f"{file} has no projection. {_ADVICE}")
        crs = CRS.from_wkt(dataset.crs.to_wkt(version="WKT2_2019")).to_2d()
        misplaced = UserError(
            f"{file}: {quoted(crs.name)} does not place it on the globe. {_ADVICE}"
        )
        try:
            self._to_wgs84 = Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
        except ProjError:
            raise misplaced from None
        self._transform = np.reshape(tuple(dataset.transform), (3, 3))
        if crs.is_geographic and 180 <= dataset.bounds.left < 360:
            self._transform[0, 2] -= 360
        self.edge = self._located(*_outline(dataset.width, dataset.height))
        lat, lon = self._located(
            dataset.width / 2 + np.array([0.0, 1, 0]), dataset.height / 2 + np.array([0.0, 0, 1])
        )
        if not ((np.abs(self.edge[0]) <= 90).all() and (np.abs(self.edge[1]) <= 360).all()):
            raise misplaced
        self.centre = Origin(lat.item(0), lon.item(0))
        east, north = to_plane(self.centre, lat, lon)
        self.pixel_m = min(hypot(east[step], north[step]) for step in (1, 2))
        if not PIXEL_RANGE_M[0] <= self.pixel_m <= PIXEL_RANGE_M[1]:
            raise UserError(
                f"{file} has pixels of {self.pixel_m:.2g} m in {quoted(crs.name)}, so that is "
                f"probably not its projection. {_ADVICE}"
            )

    def _located(self, column: Array, row: Array) -> tuple[Array, Array]:
        lon, lat = self._to_wgs84.transform(*self._transform[:2] @ [column, row, np.ones(len(row))])
        return lat, lon

    def _read_palette(self) -> Pixels:
        unusable = UserError(f"{self._file} has no usable colour table. Export it as RGB.")
        if (kind := self._dataset.dtypes[0]) not in ("uint8", "uint16"):
            raise unusable
        table = np.zeros((np.iinfo(kind).max + 1, 4), np.uint8)
        try:
            for value, colour in self._dataset.colormap(1).items():
                table[value] = colour
        except (ValueError, IndexError, OverflowError):
            raise unusable from None
        return table

    def _find_stretch(self, whole: Window) -> None:
        """Find one range for all bands, which keeps the colours. Cameras fill few of 16 bits."""
        shape = [min(side, STRETCH_SAMPLE_PIXELS) for side in self._dataset.shape]
        values, valid = self._values(whole, shape)
        if valid.any():
            low, high = np.percentile(values[:, valid], STRETCH_PERCENTILES).tolist()
            self._black, self._white = (low, high) if high > low else (low - 1, low + 1)

    def _source_for(
        self, origin: Origin, corner: tuple[float, float], side_m: float, pixel_m: float
    ) -> tuple[Pixels, Any] | None:
        """Return pixels that cover a square finely enough, and their transform."""
        step = max(pixel_m / self.pixel_m, 1.0)
        if step >= self._reduction:
            return self._reduced
        step = max(step / OVERSAMPLING, 1.0)
        east, north = _outline(side_m, side_m)
        lat, lon = to_wgs84(origin, corner[0] + east, corner[1] + north)
        x, y = self._to_wgs84.transform(lon, lat, direction="INVERSE")
        if not np.isfinite([x, y]).all():
            return self._reduced
        places = np.linalg.inv(self._transform)[:2] @ [x, y, np.ones(len(x))]
        margin = 2 * OVERSAMPLING * step
        size = self._dataset.width, self._dataset.height
        first = np.floor(places.min(axis=1) - margin).clip(0, size).astype(int)
        end = np.ceil(places.max(axis=1) + margin).clip(0, size).astype(int)
        if not (first < end).all():
            return None
        window = Window(*first.tolist(), *(end - first).tolist())
        return self._read(window, max(step, max(window.width, window.height) / REDUCED_PIXELS))

    def _read(self, window: Window, step: float) -> tuple[Pixels, Any]:
        """Return about every `step`th pixel of a window, and their transform."""
        rows, columns = ceil(window.height / step), ceil(window.width / step)
        values, valid = self._values(window, [rows, columns])
        pixels = np.empty((4, rows, columns), np.uint8)
        if self._palette is not None:
            pixels[:] = self._palette.T[:, values[0]]
            valid &= pixels[3] > 0
        else:
            gain = 255 / (self._white - self._black)
            for band in range(3):
                level = np.where(valid, values[band % len(values)], 0).astype(np.float32)
                pixels[band] = ((level - self._black) * gain).clip(0, 255).round()
        pixels[3] = valid * np.uint8(255)
        to_file = np.diag([window.width / columns, window.height / rows, 1.0])
        to_file[:2, 2] = window.col_off, window.row_off
        return pixels, rasterio.Affine(*(self._transform @ to_file)[:2].ravel().tolist())

    def _values(self, window: Window, shape: list[int]) -> tuple[Any, NDArray[np.bool_]]:
        """Return the colour bands as stored, and where any of them has data."""
        dataset, count = self._dataset, len(self._bands)
        bands = self._bands + ([self._alpha] if self._alpha else [])
        values = dataset.read(bands, window=window, out_shape=(len(bands), *shape))
        valid = np.isfinite(values).all(axis=0)
        if self._alpha:
            valid &= values[count] > 0
        if dataset.nodata is not None:
            valid &= (values[:count] != dataset.nodata).any(axis=0)
        if [flag.name for flag in dataset.mask_flag_enums[0]] == ["per_dataset"]:
            valid &= dataset.read_masks(1, window=window, out_shape=tuple(shape)) > 0
        return values[:count], valid
