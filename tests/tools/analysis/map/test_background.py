"""An orthophoto lies where its coordinates say, whatever its projection and its bands."""

import os
import sys
from io import BytesIO
from itertools import product
from math import floor

import numpy as np
import pytest
import rasterio
from matplotlib.image import imread

from agent.geometry.geodesy import to_wgs84
from agent.schema.route import Origin
from profiles.errors import UserError
from tests.tools.analysis.map.photos import SPOT, SPOT_M, red_spot, spot_grid, write_photo
from tools.analysis.map.background import TILE_PIXELS, MapBackground
from tools.analysis.map.scene import MapFrame
from tools.cli import map as verb
from tools.cli.main import main
from tools.formats.rasters import orthophoto
from tools.formats.rasters.orthophoto import open_orthophoto

FRANCE = Origin(46.0, 3.0)


def square(file, origin=FRANCE, size=160):
    """Return 40 m from (-15, -15) as rows from the south, and the metres of each row or column."""
    with open_orthophoto(file) as photo:
        pixels = imread(BytesIO(photo.png(origin, (-15.0, -15.0), 40.0, size)))
    return (255 * pixels[::-1]).round(), -15 + (np.arange(size) + 0.5) * 40 / size


def at(pixels, east, north):
    return pixels[int(4 * (north + 15)), int(4 * (east + 15))].tolist()


@pytest.mark.parametrize(
    ("crs", "origin", "cell"),
    [
        ("EPSG:2154", Origin(48.4, -4.4), 0.1),  # the grid is turned by 5 degrees there
        ("EPSG:32756", Origin(-33.5, 150.2), 0.1),
        ("EPSG:4326", Origin(60.0, 25.0), 1e-6),
        ("EPSG:3857", Origin(55.0, 10.0), 0.15),
        ("EPSG:27700", Origin(52.2, 0.1), 0.1),  # on another datum, 100 m off
        ("EPSG:2227", Origin(37.3, -121.8), 0.3),  # in feet
        ("EPSG:31467", Origin(50.0, 9.2), 0.1),  # with the northing first
    ],
)
def test_a_known_square_is_in_its_place(crs, origin, cell, tmp_path):
    pixels, metres = square(red_spot(tmp_path / "photo.tif", origin, crs, cell), origin)
    red = (pixels[..., 0] - pixels[..., 1]) / 255
    centre = red.sum(axis=0) @ metres / red.sum(), red.sum(axis=1) @ metres / red.sum()
    assert centre == pytest.approx(SPOT, abs=0.05)
    assert red.sum() / 16 == pytest.approx(SPOT_M**2, rel=0.05)
    assert at(pixels, -14.9, -14.9)[3] == 0


def test_tiles_of_every_level_agree_and_fine_ones_are_read_in_windows(tmp_path, monkeypatch):
    monkeypatch.setattr(orthophoto, "REDUCED_PIXELS", 200)
    frame = MapFrame()
    frame.origin_or(Origin(*to_wgs84(FRANCE, 40.0, 0.0)))
    with open_orthophoto(red_spot(tmp_path / "photo.tif", FRANCE)) as photo:
        background = MapBackground(photo, frame)
        layout = background.layout()
        assert layout.box == pytest.approx((-50, -10, -10, 20), abs=0.15)
        assert (layout.finest, layout.coarsest, layout.remark) == (-4, -3, "")
        for level in (-4, -3):
            pixel_m, found = 2.0**level, []
            side_m = TILE_PIXELS * pixel_m
            for column, row in product(range(floor(-50 / side_m), 0), (-1, 0)):
                tile = imread(BytesIO(background.tile(level, column, row)))[::-1]
                places = np.argwhere(tile[..., 0] - tile[..., 1] > 0.5)[:, ::-1]
                found += list((places + 0.5) * pixel_m + np.array([column, row]) * side_m)
            assert np.mean(found, axis=0) == pytest.approx((SPOT[0] - 40, SPOT[1]), abs=0.1)
        for off in [(-5, -1, 0), (-2, -1, 0), (-3, 5, 0), (-3, -1, 10**400)]:
            with pytest.raises(LookupError):
                background.tile(*off)


def test_each_kind_of_picture_keeps_its_tones_and_its_holes(tmp_path):
    spot, transform = spot_grid(FRANCE, cell=0.25)
    kept = np.ones_like(spot)
    kept[:, :20] = False  # the western 5 m
    grey, deep = 80 + 100 * spot, (1000 + 2000 * spot) * kept
    rgba = {"photometric": "RGB", "alpha": "YES"}
    for name, (bands, options, ground, bright) in {
        "grey": ([grey * kept], {"nodata": 0}, [80] * 3, [180] * 3),
        "grey and alpha": ([grey, 255 * kept], {"alpha": "YES"}, [80] * 3, [180] * 3),
        "rgba": ([grey, 0 * grey, grey, 255 * kept], rgba, [80, 0, 80], [180, 0, 180]),
        "one band at nodata": ([grey * kept, 0 * grey, 0 * grey], {"nodata": 0}, [80, 0, 0], None),
        "16 bits": ([deep] * 3, {"dtype": "uint16", "nodata": 0}, [0] * 3, [255] * 3),
        "16 bits rgba": ([deep] * 3 + [kept], {"dtype": "uint16", **rgba}, [0] * 3, [255] * 3),
        "float": ([np.where(kept, spot, np.nan)], {"dtype": "float32"}, [0] * 3, [255] * 3),
        "palette": ([(1 + spot) * kept], {"nodata": 0}, [1, 2, 3], [9, 8, 7]),
        "mask": ([grey] * 3, {}, [80] * 3, [180] * 3),
    }.items():
        file = write_photo(tmp_path / f"{name}.tif", bands, transform, **options)
        with rasterio.open(file, "r+") as dataset:
            if name == "palette":
                dataset.write_colormap(1, {1: (1, 2, 3, 255), 2: (9, 8, 7, 255)})
            if name == "mask":
                dataset.write_mask(kept)
        pixels, _ = square(file)
        assert at(pixels, 0, 0) == [*ground, 255], name
        assert bright is None or at(pixels, *SPOT) == [*bright, 255], name
        assert at(pixels, -8, 0)[3] == 0, name


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_what_is_no_orthophoto_is_named(tmp_path):
    spot, transform = spot_grid(FRANCE, cell=0.25)
    whole = red_spot(tmp_path / "whole.tif", FRANCE).read_bytes()
    (tmp_path / "cut.tif").write_bytes(whole[: len(whole) // 2])
    (tmp_path / "text.tif").write_text("<VRTDataset/>")
    for file, message in {
        tmp_path / "none.tif": "not a file on this computer",
        tmp_path / "text.tif": "not a GeoTIFF",
        tmp_path / "cut.tif": "damaged",
        write_photo(tmp_path / "a.tif", [spot], transform, None): "has no projection",
        write_photo(tmp_path / "b.tif", [spot], None): "does not say where it lies",
        write_photo(
            tmp_path / "c.tif", [spot], transform, "EPSG:4326"
        ): "not place it on the globe",
        write_photo(tmp_path / "d.tif", [0 * spot], transform, nodata=0): "has no data",
    }.items():
        with pytest.raises(UserError, match=message), open_orthophoto(file):
            pass


def test_a_bad_palette_name_or_size_is_named(tmp_path, monkeypatch):
    spot, transform = spot_grid(FRANCE, cell=0.5)
    band = '<PAMRasterBand band="1"><ColorInterp>Palette</ColorInterp></PAMRasterBand>'
    for dtype in ("uint8", "float32"):
        file = write_photo(tmp_path / f"{dtype}.tif", [spot], transform, dtype=dtype)
        (tmp_path / f"{file.name}.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
        with pytest.raises(UserError, match="no usable colour table"), open_orthophoto(file):
            pass
    file = write_photo(tmp_path / "plain.tif", [spot], transform)
    monkeypatch.setattr(orthophoto, "MAX_READ_PIXELS", spot.size / 2)
    with pytest.raises(UserError, match="Add them with gdaladdo"), open_orthophoto(file):
        pass
    with rasterio.open(file, "r+") as dataset:
        dataset.build_overviews([2])
    with open_orthophoto(file) as photo:
        assert photo.pixel_m == pytest.approx(0.5, rel=0.01)
    file = file.rename(tmp_path / os.fsdecode(b"caf\xe9.tif"))
    with pytest.raises(UserError, match="not UTF-8"), open_orthophoto(file):
        pass


def test_without_rasterio_the_extra_is_named(monkeypatch):
    monkeypatch.setattr(verb, "find_spec", lambda name: None)
    monkeypatch.setattr(sys, "argv", ["fieldflock", "map", "--background", "photo.tif"])
    with pytest.raises(SystemExit, match=r"fieldflock\[elevation\]"):
        main()
