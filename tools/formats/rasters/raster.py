"""Opens a local GeoTIFF or ESRI ASCII grid, and samples its heights in a route's plane.

It is read a small window at a time. Rows and columns are fractional, with the first cell's centre
at 0.
"""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from math import ceil, sqrt
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import rasterio
from pyproj import CRS, Transformer
from pyproj.exceptions import CRSError, ProjError
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.windows import Window
from scipy import ndimage

from agent.geometry.arrays import Array
from agent.geometry.geodesy import to_wgs84
from agent.schema.route import Origin
from agent.terrain.map.elevation_map import Indices, Mask
from profiles.errors import UserError, quoted
from profiles.text import read_text
from tools.formats.rasters.ascii_grid import copy_to_geotiff, is_ascii_grid

TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
CACHE_BYTES = 32_000_000  # GDAL would keep a twentieth of the computer's memory
MAX_BLOCK_CELLS = 20_000_000
UNITS = {
    r"m|met(er|re)s?": 1.0,
    r"cm|centimet(er|re)s?": 0.01,
    r"mm|millimet(er|re)s?": 0.001,
    r"(international ?)?(ft|foot|feet)": 0.3048,
    r"us ?(survey ?)?(ft|foot|feet)|(ft|foot) ?us": 1200 / 3937,
}
LAND_HEIGHTS_M = (-500.0, 9000.0)  # anything else stands for no data, whether declared or not
MAX_WINDOW_CELLS = 500_000
MIN_CELL_M = 0.002
MIN_PROMINENCE_M = 0.05


class RasterFile(NamedTuple):
    dataset: Any  # rasterio's
    crs: CRS  # horizontal
    scale: float  # from a stored value to metres
    offset: float


@contextmanager
def open_raster(file: Path, crs: str | None, unit: str | None) -> Iterator[RasterFile]:
    """Open and check a raster. `crs` and `unit`, of height, replace what the file says."""
    head = checked_head(file)
    with (
        TemporaryDirectory(prefix="fieldflock-") as name,
        rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES, GTIFF_REPORT_COMPD_CS=True),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        scratch = Path(name)
        try:
            if head.startswith(TIFF_MARKS):
                tiff = file.absolute()
            elif is_ascii_grid(head):
                copy_to_geotiff(file, tiff := scratch / "copy.tif")
            else:
                raise UserError(
                    f"{file} is neither a GeoTIFF nor an ESRI ASCII grid. "
                    "Convert it with gdal_translate, or export it from your GIS."
                )
            with rasterio.open(tiff, driver="GTiff") as dataset:
                _check_layout(file, dataset)
                yield _described(file, dataset, crs, unit, scratch)
        except RasterioError as error:
            raise damaged(file, error) from None


def damaged(file: Path, error: Exception) -> UserError:
    cause = " ".join(str(error.__cause__ or error).split())[:200]
    return UserError(f"{file} is damaged, or cannot be read: {cause}")


def checked_head(file: Path) -> bytes:
    """Return the first bytes of a local file that is not empty."""
    if not file.is_file():
        raise UserError(f"Cannot read {file}: it is not a file on this computer.")
    if not (head := _head(file)):
        raise UserError(f"{file} is empty.")
    return head


def _head(file: Path) -> bytes:
    try:
        with file.open("rb") as stream:
            return stream.read(1024)
    except OSError as error:
        raise UserError(f"Cannot read {file}: {error.strerror}.") from None


def _beside(file: Path, *names: str) -> list[Path]:
    """Return the files of these names, in any letter case, that lie beside this one."""
    wanted = {name.lower() for name in names}
    return sorted(other for other in file.parent.iterdir() if other.name.lower() in wanted)


def check_companions(file: Path, dataset: Any) -> None:
    """Refuse masks and overviews that are not TIFF files. Call it before any cell is read."""
    # GDAL opens masks and overviews with any of its drivers, and some of those fetch addresses.
    companions = _beside(file, f"{file.name}.msk", f"{file.name}.ovr")
    if dataset.tags(ns="OVERVIEWS") or not all(
        other.is_file() and _head(other).startswith(TIFF_MARKS) for other in companions
    ):
        raise UserError(f"{file} has a mask or overviews that are not plain TIFF. Remove them.")


def _check_layout(file: Path, dataset: Any) -> None:
    check_companions(file, dataset)
    bands = [band for band in dataset.colorinterp if band.name != "alpha"]
    picture = dataset.dtypes[0] == "uint8" and dataset.scales[0] == 1
    if len(bands) != 1 or picture or "complex" in dataset.dtypes[0]:
        raise UserError(
            f"{file} looks like a picture ({len(bands)} x {dataset.dtypes[0]}), not one band of "
            "heights. Export the elevation model itself."
        )
    check_grid(file, dataset)


def check_grid(file: Path, dataset: Any) -> None:
    """Refuse a raster that has no place, or that cannot be read in parts."""
    if dataset.transform.is_identity or dataset.transform.is_degenerate:
        raise UserError(f"{file} does not say where it lies. Export it as a georeferenced raster.")
    rows, columns = dataset.block_shapes[0]
    if rows * columns > MAX_BLOCK_CELLS:
        raise UserError(
            f"{file} cannot be read in parts. Convert it with gdal_translate -co TILED=YES."
        )


def _described(
    file: Path, dataset: Any, given: str | None, unit: str | None, scratch: Path
) -> RasterFile:
    stated = dataset.units[0]
    own = CRS.from_wkt(dataset.crs.to_wkt(version="WKT2_2019")) if dataset.crs else None
    if given is not None:
        try:
            crs = CRS.from_user_input(given.strip())
        except CRSError:
            raise UserError(
                f"--dem-crs {quoted(given)} is no known projection. Give one such as EPSG:2154."
            ) from None
    elif own:
        crs = own
    elif found := _beside(file, f"{file.stem}.prj", f"{file.name}.prj"):
        crs, stated_beside = _read_prj(found[0], scratch)
        stated = stated or stated_beside
    else:
        raise UserError(
            f"{file} has no projection. Put {file.stem}.prj beside it, or name it with "
            "--dem-crs, such as --dem-crs EPSG:2154."
        )
    level = crs.to_2d()
    if not (level.is_projected or level.is_geographic):
        raise UserError(
            f"{file}: {quoted(crs.name)} does not place it on the globe. Name its projection "
            "with --dem-crs."
        )
    metres = _metres_per_unit(file, unit or stated, [crs, *([own] if own else [])])
    return RasterFile(dataset, level, dataset.scales[0] * metres, dataset.offsets[0] * metres)


def _read_prj(file: Path, scratch: Path) -> tuple[CRS, str | None]:
    """Return the projection, and the unit of height, which ArcInfo's form of keywords may hold."""
    text = read_text(file).strip()
    try:
        return CRS.from_user_input(text), None
    except CRSError:
        pass
    # GDAL reads that form only beside a grid.
    (scratch / "one.prj").write_text(text + "\n", encoding="utf-8")
    (scratch / "one.asc").write_text("ncols 1\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 1\n0\n")
    with rasterio.open(scratch / "one.asc", driver="AAIGrid") as grid:
        if not grid.crs:
            raise UserError(f"{file} holds no projection that is known. Name it with --dem-crs.")
        unit = re.search(r"^zunits\s+(?!no\b)(\S+)", text, re.IGNORECASE | re.MULTILINE)
        return CRS.from_wkt(grid.crs.to_wkt()), unit[1] if unit else None


def _metres_per_unit(file: Path, name: str | None, systems: list[CRS]) -> float:
    axes = [axis for crs in systems for axis in crs.axis_info if axis.direction in ("up", "down")]
    sign = -1.0 if axes and axes[0].direction == "down" else 1.0
    advice = "Say which with --dem-unit m, cm, mm, ft or us-ft."
    if name:
        for pattern, metres in UNITS.items():
            if re.fullmatch(pattern, re.sub(r"[-_]", " ", name.strip().lower())):
                return sign * metres
        raise UserError(f"{file}: {quoted(name)} is no known unit of height. {advice}")
    if axes:
        return sign * axes[0].unit_conversion_factor
    across = systems[0].axis_info[0]
    if systems[0].is_projected and across.unit_conversion_factor != 1:
        raise UserError(
            f"{file} is laid out in units of {across.unit_name}, and does not state the unit "
            f"of its heights. {advice}"
        )
    return 1.0


class Raster:
    def __init__(self, file: Path, opened: RasterFile, origin: Origin) -> None:
        self._opened, self._dataset, self._origin = opened, opened.dataset, origin
        self._file = file
        try:
            self._projection = Transformer.from_crs("EPSG:4326", opened.crs, always_xy=True)
        except ProjError:
            raise UserError(f"{file}: its projection cannot be reached from WGS84.") from None
        whole = np.issubdtype(self._dataset.dtypes[0], np.integer)
        self.rounding = abs(opened.scale) if whole else 0.0  # of the heights, in metres

    def centre(self) -> tuple[float, float]:
        """Latitude and longitude; not finite if the projection cannot be the raster's own."""
        x, y = self._dataset.xy(self._dataset.height // 2, self._dataset.width // 2)
        lon, lat = self._projection.transform(x, y, direction="INVERSE")
        return lat, lon

    def covers(self, east: Array, north: Array) -> Mask:
        row, column = self._places(east, north) + 0.5
        rows, columns = self._dataset.shape
        return np.asarray((row >= 0) & (row <= rows) & (column >= 0) & (column <= columns))

    def cell_at(self, east: float, north: float) -> tuple[float, float]:
        """Metres on the ground from one row to the next, and from one column to the next."""
        steps = np.linalg.inv(self._linear(east, north)[1])
        down, across = np.hypot(*steps).tolist()
        if min(down, across) < MIN_CELL_M:
            raise UserError(
                f"{self._file} has cells under {1000 * MIN_CELL_M:g} mm. Check its projection, "
                "or export it with cells of 2 to 10 cm."
            )
        return down, across

    def datum_accuracy_m(self) -> float:
        """Return the accuracy of the last change of datum made; 0 if PROJ does not say."""
        try:
            return max(self._projection.get_last_used_operation().accuracy, 0.0)
        except ProjError:
            return max(self._projection.accuracy, 0.0)

    def heights(self, east: Array, north: Array, lattice: float | None) -> Array:
        """Return the heights of points within tens of metres, over which a projection is linear.

        Steps and thin things are kept for points `lattice` apart; with None, only slopes.
        """
        middle = float(east.mean()), float(north.mean())
        place, steps = self._linear(*middle)
        if not np.isfinite(steps).all():
            return np.full(len(east), np.nan)
        places = place[:, None] + steps @ np.stack([east - middle[0], north - middle[1]])
        if lattice is None:
            return self._sample(places, None)
        down, across = (ceil(sqrt(2) * lattice * np.hypot(*axis)) for axis in steps)
        return self._sample(places, (down, across))

    def _sample(self, places: Array, thinnest: tuple[int, int] | None) -> Array:
        margin = 2 * max(thinnest or (1,)) + 1
        first, last = np.floor(places.min(axis=1)), np.ceil(places.max(axis=1))
        if np.prod(last - first) > MAX_WINDOW_CELLS:
            axis = int((last - first).argmax())
            lower = places[axis] < (first[axis] + last[axis]) / 2
            heights = np.empty(len(lower))
            for half in (lower, ~lower):
                heights[half] = self._sample(places[:, half], thinnest)
            return heights
        first, last = first - margin, last + margin
        grid = self._read(first.astype(int), last.astype(int) + 1)
        row, column = places - first[:, None]
        if thinnest is None:
            return _bicubic(grid, row, column)
        return _minmod(_widen_thin_things(grid, thinnest), row, column)

    def _read(self, first: Indices, end: Indices) -> Array:
        """Read a window, in metres. It is NaN where there is no data, and off the raster."""
        grid = np.full(tuple(end - first), np.nan)
        start, stop = np.maximum(first, 0), np.minimum(end, self._dataset.shape)
        if (start < stop).all():
            window = Window.from_slices(*zip(start.tolist(), stop.tolist(), strict=True))
            stored = self._dataset.read(1, window=window, masked=True, out_dtype="float64")
            with np.errstate(over="ignore", invalid="ignore"):
                metres = stored.filled(np.nan) * self._opened.scale + self._opened.offset
            metres[(metres < LAND_HEIGHTS_M[0]) | (metres > LAND_HEIGHTS_M[1])] = np.nan
            if "alpha" in (band.name for band in self._dataset.colorinterp):
                metres[self._dataset.read(2, window=window) == 0] = np.nan
            grid[tuple(map(slice, start - first, stop - first))] = metres
        return grid

    def _linear(self, east: float, north: float) -> tuple[Array, Array]:
        """The row and column of a point, and their rates of change by east and north."""
        places = self._places(east + np.array([0.0, 5, 0]), north + np.array([0.0, 0, 5]))
        return places[:, 0], (places[:, 1:] - places[:, :1]) / 5

    def _places(self, east: Array, north: Array) -> Array:
        lat, lon = to_wgs84(self._origin, east, north)
        x, y = self._projection.transform(lon, lat)
        if self._opened.crs.is_geographic and self._dataset.bounds.right > 180:
            x = x % 360
        x, y = (np.where(np.isfinite(each), each, np.nan) for each in (x, y))
        to_cells = np.reshape(tuple(~self._dataset.transform), (3, 3))
        column, row, _ = to_cells @ [x, y, np.ones(len(x))]
        return np.stack([row - 0.5, column - 0.5])


def _minmod(grid: Array, row: Array, column: Array) -> Array:
    """The nearest cell, tilted by the gentler of the slopes to its two sides on each axis.

    This is the minmod limiter. A plane stays a plane, where the nearest cell alone would make
    stairs of it; a step stays a step, where interpolation would make a ramp of it.
    """
    down, right = np.rint(row).astype(int), np.rint(column).astype(int)
    own: Array = grid[down, right]

    def slope(before: Array, after: Array) -> Array:
        behind, ahead = own - before, after - own
        gentler = np.where(np.abs(behind) < np.abs(ahead), behind, ahead)
        return np.where(behind * ahead > 0, gentler, 0.0)

    by_row = (row - down) * slope(grid[down - 1, right], grid[down + 1, right])
    by_column = (column - right) * slope(grid[down, right - 1], grid[down, right + 1])
    return np.asarray(own + by_row + by_column)


def _bicubic(grid: Array, row: Array, column: Array) -> Array:
    """Bicubic, for coarse cells: the kinks of a bilinear surface would be slowed for."""
    down, right = np.floor(row).astype(int), np.floor(column).astype(int)
    around = range(-1, 3)
    rows = [_cubic([grid[down + i, right + j] for j in around], column - right) for i in around]
    return _cubic(rows, row - down)


def _cubic(values: list[Array], share: Array) -> Array:
    """Catmull-Rom between the middle two. Beside unknown ground it goes straight on."""
    a, b, c, d = values
    a, d = np.where(np.isnan(a), 2 * b - c, a), np.where(np.isnan(d), 2 * c - b, d)
    curved = 2 * a - 5 * b + 4 * c - d + share * (3 * (b - c) + d - a)
    return np.asarray(b + share / 2 * (c - a + share * curved))


def _widen_thin_things(grid: Array, size: tuple[int, int]) -> Array:
    """Posts and slots become `size` cells wide, so that a coarser lattice cannot miss them."""
    if size == (1, 1):
        return grid

    def peaks(heights: Array) -> Array:
        without = ndimage.grey_opening(np.nan_to_num(heights, nan=np.inf), size)
        tops = np.where(heights - without > MIN_PROMINENCE_M, heights, -np.inf)
        return np.asarray(ndimage.maximum_filter(tops, size))

    return np.maximum(np.minimum(grid, -peaks(-grid)), peaks(grid))
