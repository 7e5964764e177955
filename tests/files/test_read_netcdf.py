"""netCDF files: a buoy's series, stations and grids. The values are invented."""

import gzip
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

from twcm_jax._cli import file_options, options
from twcm_jax._io import source
from twcm_jax._io.reading import read

with warnings.catch_warnings():
    # Its wheels may be built against another NumPy, which Cython remarks on.
    warnings.simplefilter("ignore", RuntimeWarning)
    netCDF4 = pytest.importorskip("netCDF4")

CASES = Path(__file__).parent / "cases"
RNG = np.random.default_rng(0)
WIND, WAVE = RNG.uniform(0, 360, (2, 5, 2, 3)).round(1)
HEIGHT = RNG.uniform(0.5, 4, (5, 2, 3)).round(2)
SEA = np.stack([np.radians(WIND), np.radians(WAVE), HEIGHT], axis=-1)
TIME = ("time", np.arange(5.0), {"units": "hours since 2020-01-01"})


def write(path, kind="NETCDF4", **variables):
    """Each variable is its axes, its stored values and its attributes."""
    with netCDF4.Dataset(path, "w", format=kind) as file:
        for name, (axes, values, attributes) in variables.items():
            for axis, size in zip(axes.split(), values.shape, strict=True):
                if axis not in file.dimensions:
                    file.createDimension(axis, None if axis == "time" else size)
            dtype = str if values.dtype.kind == "U" else values.dtype
            fill = attributes.get("_FillValue")
            variable = file.createVariable(name, dtype, axes.split(), fill_value=fill)
            variable.set_auto_maskandscale(False)
            variable.setncatts({k: v for k, v in attributes.items() if k != "_FillValue"})
            variable[:] = values
    return path


def grid(path, kind="NETCDF4"):
    axes = "time latitude longitude"
    return write(
        path,
        kind,
        time=TIME,
        latitude=("latitude", np.float32([50.1, 50.0]), {"units": "degrees_north"}),
        longitude=("longitude", np.float32([358, 358.5, 359]), {"units": "degrees_east"}),
        VHM0=(axes, HEIGHT, {"units": "m"}),
        mwd=(axes, WAVE, {"units": "Degree true"}),
        a=(axes, WIND, {"units": "degree", "standard_name": "wind_from_direction"}),
        t2m=(axes, HEIGHT + 280, {"units": "K"}),
        depth=("latitude longitude", HEIGHT[0], {"units": "m"}),
    )


def test_a_buoy():
    data = read(CASES / "buoy.nc")
    assert data.columns == ("wind_dir", "wave_dir", "wave_height")
    np.testing.assert_allclose(data.values[0], [*np.radians([200, 185]), 1.1], rtol=1e-6)


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF4"])
def test_packing_fills_and_units(tmp_path, kind):
    packed = {"scale_factor": 0.1, "add_offset": 100.0, "_FillValue": 7, "units": "degrees"}
    path = write(
        tmp_path / "a.nc",
        kind,
        time=TIME,
        x=("time lat", np.int16([[0], [7], [100], [-500], [2600]]), packed),
        y=(
            "time",
            np.float32([0.5, 0.25, 3, 0.5, 0.5]),
            {"units": "rad", "missing_value": np.float32(3)},
        ),
        z=("time", np.float32([1, 2, 3, 9.96921e36, -99.9]), {"units": "m s-1"}),
        z_qc=("time", np.int8([1, 1, 1, 1, 1]), {}),
    )
    zipped = tmp_path / "a.nc.gz"
    zipped.write_bytes(gzip.compress(path.read_bytes()))
    expected = [
        np.radians([100, np.nan, 110, 50, 360]),
        [0.5, 0.25, np.nan, 0.5, 0.5],
        [1, 2, 3, np.nan, np.nan],
    ]
    for file in (path, zipped):
        data = read(file, missing="keep", by="time")
        np.testing.assert_allclose(data.values.T, expected)
        assert (data.circular, data.groups[1]) == ((True, True, False), ("2020-01-01T01:00:00",))
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(ValueError, match=r"cut short|cannot be read as a netCDF"):
        read(path)


@pytest.mark.parametrize("kind", ["NETCDF3_64BIT_DATA", "NETCDF4"])
def test_a_grid_is_a_batch_or_needs_a_point(tmp_path, kind, monkeypatch):
    path = grid(tmp_path / "grid.nc", kind)
    data = read(path)
    assert (data.columns, data.by) == (("a", "mwd", "VHM0"), ("latitude", "longitude"))
    assert data.groups[1] == ("50.1", "358.5") and data.compass == (True, True, False)
    np.testing.assert_array_equal(data.padded()[0], SEA.reshape(5, 6, 3).swapaxes(0, 1))
    args = options.parse(["fit", str(path), "--point", "lat=50.02,lon=-1.1"])
    point = file_options.table_keywords(args)["point"]
    monkeypatch.setattr(source, "MAX_CELLS", 40)
    for given in (point, (50.02, -1.1), {"latitude": 50, "longitude": 359}):
        data = read(path, point=given)
        np.testing.assert_array_equal(data.values, SEA[:, 1, 2])
        assert not data.by and any("longitude = 359" in note for note in data.notes)
    with pytest.raises(ValueError, match=r"limit.*point option"):
        read(path)


@pytest.mark.parametrize(
    ("point", "message"),
    [
        ((20, 359), "nothing at latitude = 20"),
        ((50, 178.7), "nothing at longitude"),
        ("level=3", "no coordinate 'level'"),
        ("north", "takes coordinates"),
        ("lat=x", "is a number"),
        ("lat=nan", "nothing at"),
    ],
)
def test_bad_points(tmp_path, point, message):
    with pytest.raises(ValueError, match=message):
        read(grid(tmp_path / "grid.nc"), point=point)


@pytest.mark.parametrize("letters", [False, True])
def test_stations(tmp_path, letters):
    names = np.array(["north", "mid", "south"])
    station = ("station", names, {})
    if letters:
        station = ("station strlen", names.astype("S6").view("S1").reshape(3, 6), {})
    path = write(
        tmp_path / "a.nc",
        station=station,
        lat=("station", np.array([55.0, 52, 50]), {}),
        lon=("station", np.array([3.0, 2, 3]), {}),
        wind_dir=("station time", WIND[:, 0].T, {"units": "degrees_true"}),
        hs=("time station", HEIGHT[:, 0], {"units": "meters"}),
    )
    assert read(path).groups == (("north",), ("mid",), ("south",))
    for point in ("station=Mid", (52.4, 3)):
        np.testing.assert_array_equal(read(path, point=point).values, SEA[:, 0, 1, ::2])


def test_variables_on_other_axes(tmp_path):
    path = write(
        tmp_path / "a.nc",
        waveDp=(
            "waveTime",
            WAVE[:, 0, 0],
            {"units": "degreeT", "standard_name": "sea_surface_wave_from_direction"},
        ),
        waveHs=("waveTime", HEIGHT[:, 0, 0], {"units": "meter"}),
        spectrum=("waveTime frequency", HEIGHT[:, 0], {"units": "m2 s"}),
        sst=("sstTime", np.array([10.0, 11]), {"units": "degree_C"}),
    )
    data = read(path)
    np.testing.assert_array_equal(data.values, SEA[:, 0, 0, 1:])
    assert any("not read: spectrum, sst" in note for note in data.notes)
    assert read(path, "sst").values.tolist() == [[10], [11]]
    with pytest.raises(ValueError, match="cannot share rows"):
        read(path, "waveHs,sst")


@pytest.mark.parametrize(
    ("stored", "attributes"),
    [
        (np.int16([5, -32767, 900, -20]), {"scale_factor": 0.5, "add_offset": 3.0}),
        (np.int16([5, 70, 900, -20]), {"scale_factor": 0.5, "valid_range": np.int16([0, 800])}),
        (np.int8([5, -100, -1, 20]), {"_Unsigned": "true", "_FillValue": -1}),
        (
            np.int8([5, -100, -3, 20]),
            {"_Unsigned": "true", "_FillValue": -1, "valid_max": np.int8(-50)},
        ),
        (np.float32([5, 7, 8, 2]), {"missing_value": np.float32([7, 8])}),
        (np.float32([5, 7, 8, 2]), {"valid_min": np.float32(5)}),
    ],
)
def test_unpacking_agrees_with_the_library(tmp_path, stored, attributes):
    path = write(tmp_path / "a.nc", a=("time", stored, attributes), b=("time", np.arange(4.0), {}))
    with netCDF4.Dataset(path) as file:
        expected = file["a"][:].astype(float).filled(np.nan)
    assert np.isnan(expected).any()
    data = read(path, "a,b", angles=[], missing="keep", keep_suspect=True)
    np.testing.assert_array_equal(data.values[:, 0], expected)


@pytest.mark.parametrize(
    ("stored", "attributes"),
    [
        (np.int16([100, 250, 3000]), {"scale_factor": 0.01, "valid_range": [0.0, 25.0]}),
        (np.int16([100, 250, 7]), {"scale_factor": "0.01", "missing_value": "7"}),
        (np.float32([1, 2.5, 5.55]), {"missing_value": 5.55}),
    ],
)
def test_attributes_of_another_type_than_their_variable(tmp_path, stored, attributes):
    data = read(write(tmp_path / "a.nc", hs=("time", stored, attributes)), "hs")
    assert (data.values[:, 0].tolist(), data.dropped) == ([1, 2.5], {"hs is missing": 1})


def test_a_curved_grid(tmp_path):
    path = write(
        tmp_path / "a.nc",
        nav_lat=("y x", np.array([[50, 50.1, 50.2], [51, 51.1, 51.2]]), {"units": "degrees_north"}),
        XLONG=("y x", np.array([[1, 2, 3], [1.1, 2.1, 3.1]]), {"units": "degree_east"}),
        dir=("time y x", WIND, {"units": "degrees_north"}),
        hs=("time y x", HEIGHT, {"units": "m"}),
    )
    assert read(path).columns == ("dir", "hs")
    np.testing.assert_array_equal(read(path, point=(51, 2)).values, SEA[:, 1, 1, ::2])


def test_positions_stored_at_every_time(tmp_path):
    axes = "time station"
    path = write(
        tmp_path / "a.nc",
        latitude=(axes, np.tile([50.0, 52, 54], (5, 1)), {}),
        longitude=(axes, np.tile([1.0, 2, 3], (5, 1)), {}),
        dir=(axes, WIND[:, 0], {"units": "degree"}),
        hs=(axes, HEIGHT[:, 0], {"units": "m"}),
    )
    np.testing.assert_array_equal(read(path, point=(52, 2)).values, SEA[:, 0, 1, ::2])


def test_sensors_at_their_own_depths_with_quality_flags(tmp_path):
    def at(level, values):
        return np.where(np.arange(3) == level, values[:, 0], np.nan)

    axes, flags = "time DEPTH", np.ones((5, 3), np.int8)
    flags[3, 1] = flags[0, 2] = 4
    meanings = {"flag_values": np.int8([1, 4]), "flag_meanings": "good_data bad_data"}
    path = write(
        tmp_path / "a.nc",
        WDIR=(axes, at(0, WIND), {"units": "degree"}),
        VMDR=(axes, at(1, WAVE), {"units": "degree"}),
        VHM0=(axes, at(1, HEIGHT), {"units": "m", "ancillary_variables": "VHM0_QC"}),
        VHM0_QC=(axes, flags, meanings),
        TEMP=(axes, HEIGHT[:, 1], {"units": "degrees_C"}),
    )
    np.testing.assert_array_equal(
        read(path, keep_suspect=True).values, SEA[:, 0, [0, 1, 1], [0, 1, 2]]
    )
    data = read(path)
    assert (data.rows.tolist(), data.dropped) == ([1, 2, 3, 5], {"VHM0 failed a quality check": 1})
    assert len(read(path, "WDIR,TEMP").groups) == 3


def test_mistakes(tmp_path, monkeypatch):
    path = write(tmp_path / "a.nc", wind_dir=("time", WIND[:, 0, 0], {"units": "Points"}))
    with pytest.raises(ValueError, match="unit 'points' of wind_dir is not understood"):
        read(path, "wind_dir")
    with pytest.raises(ValueError, match="point option does not apply"):
        read(CASES / "calm-zero.csv", point=(1, 2))
    # The library makes up these axes for an HDF5 array that has none.
    with pytest.raises(ValueError, match="plain HDF5"):
        read(write(tmp_path / "a.h5", angles=("phony_dim_0 phony_dim_1", WIND[:, 0], {})))
    with netCDF4.Dataset(tmp_path / "run.nc", "w", format="NETCDF3_64BIT_OFFSET") as file:
        file.Conventions = "AMBER"
    with pytest.raises(ValueError, match="topology option"):
        read(tmp_path / "run.nc")
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    with pytest.raises(ImportError, match=r"twcm_jax\[netcdf\]"):
        read(path)
