"""Regions from numbers, geometries and GeoJSON, and the share of each box that they cover."""

import json

import numpy as np
import pytest
import shapely

from streamosel import InputError
from streamosel._readers.box_shares import box_shares
from streamosel._readers.regions import read_features, read_shape, read_shape_on_sphere
from streamosel._store.grid import Axis

SQUARE = shapely.box(10, -5, 20, 5)
LON, LAT = Axis("lon", 0, 360, 36, periodic=True), Axis("lat", -90, 90, 18)


def feature(shape, **properties):
    return {"type": "Feature", "properties": properties, "geometry": shape.__geo_interface__}


def collection(*features):
    return {"type": "FeatureCollection", "features": list(features)}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_every_form_of_a_region_gives_the_same_shape(tmp_path, encoding):
    halves = [feature(shapely.box(west, -5, west + 5, 5)) for west in (10, 15)]
    path = tmp_path / "2020.geojson"
    path.write_text(json.dumps(collection(*halves)), encoding)
    forms = [(10, 20, -5, 5), "1e1, 20,-5 5", SQUARE, shapely.force_3d(SQUARE), feature(SQUARE)]
    for form in [*forms, path, str(path)]:
        assert read_shape(form).equals(SQUARE) and read_shape_on_sphere(form).equals(SQUARE)


def test_features_keep_their_names():
    features = feature(SQUARE, NAME="Baía"), feature(SQUARE, id=0), feature(SQUARE, depth=3)
    assert [name for name, _ in read_features(collection(*features), "it")] == ["Baía", "0", None]


def test_every_way_to_cross_the_dateline_gives_the_same_shape():
    wanted = shapely.box(170, -5, 190, 5)
    cut = shapely.MultiPolygon([shapely.box(170, -5, 180, 5), shapely.box(-180, -5, -170, 5)])
    along = [170, 176, -177, -170]
    jumping = shapely.Polygon([(x, -5) for x in along] + [(x, 5) for x in along[::-1]])
    for form in [(170, -170, -5, 5), wanted, cut, jumping]:
        assert read_shape_on_sphere(form).equals(wanted)


def test_a_band_round_the_globe_stays_whole():
    wavy = shapely.Polygon([(-180, -90), (180, -90), (180, -60), (0, -50), (-180, -60)])
    for band in (shapely.box(-180, -60, 180, -40), wavy):
        assert read_shape_on_sphere(band).equals(band)


@pytest.mark.parametrize(
    ("region", "cause"),
    [
        ((1, 2, 3), "four numbers"),
        ((1, 2, 4, 3), "is empty"),
        ((-40, -30, 150, 160), "swapped"),
        (shapely.box(5e5, 4e6, 6e5, 5e6), "not in degrees"),
        (shapely.box(-170, 0, 170, 5), "write -170 as 190"),
        (shapely.Point(1, 2), "no area"),
        (shapely.Polygon(), "is empty"),
        (collection(), "no features"),
        (collection({"type": "Feature", "geometry": None}), "empty|feature 1"),
        (collection({"type": "Polygon", "coordinates": [[[0, 0]]]}), "feature 1"),
        ("absent.geojson", "absent.geojson cannot be read"),
        (__file__, "is not GeoJSON"),
    ],
)
def test_a_bad_region_is_refused_with_the_cause(region, cause):
    with pytest.raises(InputError, match=cause):
        read_shape_on_sphere(region)


def test_shares_add_up_to_the_area_of_any_polygon():
    x, y, rng = Axis("x", 0, 4, 13, periodic=True), Axis("y", 0, 2, 7), np.random.default_rng(0)
    for _ in range(10):
        shape = read_shape(shapely.Polygon(rng.uniform([2, 0], [5, 2], (7, 2))))
        assert box_shares(shape, x, y, False).mean() * 8 == pytest.approx(shape.area)


def test_shares_on_the_sphere_are_of_true_areas_and_wrap():
    shares = box_shares(read_shape_on_sphere((-5, 10, 60, 65)), LON, LAT, True)
    low, middle, high = np.sin(np.radians([60, 65, 70]))
    assert np.count_nonzero(shares) == 2
    assert shares[15, [-1, 0]] == pytest.approx(np.array([0.5, 1]) * (middle - low) / (high - low))
