"""Choosing columns, angles, units and groups, and the result that carries them."""

import dataclasses
import pickle
import subprocess
import sys
from importlib.resources import files

import numpy as np
import pytest
from shared_data import shared_file

from twcm_jax._io import source
from twcm_jax._io.reading import read
from twcm_jax._io.tables import names

RNG = np.random.default_rng(0)
CIRCLE = RNG.uniform(0, 360, (3, 200))
NARROW = RNG.uniform(50, 100, 200)
SMALL = RNG.uniform(0.2, 4, 200)


@pytest.fixture
def table(tmp_path):
    def table(header, *columns):
        path = tmp_path / "data.csv"
        lines = [header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))]
        path.write_text("\n".join(lines), encoding="utf-8")
        return path

    return table


@pytest.mark.parametrize(
    ("values", "units"),
    [
        (CIRCLE, "degrees"),
        (CIRCLE - 180, "degrees"),
        (np.radians(CIRCLE), "radians"),
        (np.radians(CIRCLE - 180), "radians"),
    ],
)
def test_full_circles_need_no_names(table, values, units):
    data = read(table("time,a,b,c", range(200), *values))
    assert (data.columns, data.circular, data.units) == (("a", "b", "c"), (True,) * 3, units)
    np.testing.assert_array_equal(data.values.T, np.radians(values) if units[0] == "d" else values)
    assert any(f"Taken as {units}" in note for note in data.notes)


@pytest.mark.parametrize("units", [None, "degrees"])
def test_doubtful_column_is_asked_about(table, units):
    path = table("a,b,c", *CIRCLE[:2], SMALL)
    with pytest.raises(ValueError, match=r"whether c \(.*\) is an angle; .* angles option"):
        read(path, units=units)
    for angles in ("a,b", ["A", "2"], [True, True, False], np.array([True, True, False])):
        data = read(path, units=units, angles=angles)
        assert data.circular == (True, True, False)
        np.testing.assert_array_equal(data.values[:, 2], SMALL)


def test_units_option_does_not_make_angles_of_columns_beside_named_ones(table):
    with pytest.raises(ValueError, match="whether bfactor"):
        read(table("phi,psi,bfactor", *CIRCLE[:2], NARROW), units="degrees")


@pytest.mark.parametrize(
    "columns",
    [
        (CIRCLE[0], CIRCLE[1], SMALL),
        (3 * SMALL,) * 3,
        (SMALL / 10,) * 3,
        (np.round(SMALL),) * 3,
        CIRCLE * 10,
    ],
    ids=["mixed", "past one turn", "tiny", "whole", "many turns"],
)
def test_doubtful_units_are_asked_about(table, columns):
    path = table("phi,psi,omega", *columns)
    with pytest.raises(ValueError, match=r"cannot tell the units.*units option"):
        read(path)
    np.testing.assert_array_equal(read(path, units="radians").values.T, columns)


def test_units_in_the_header(table):
    path = table("a_deg,b [rad],c (°C)", SMALL, SMALL, NARROW)
    data = read(path, "a,b,c")
    np.testing.assert_array_equal(data.values.T, [np.radians(SMALL), SMALL, NARROW])
    with pytest.raises(ValueError, match="gives a_deg in degrees, but the units option"):
        read(path, units="radians")


def test_unlikely_units_are_obeyed_and_noted(table):
    data = read(table("phi,psi,omega", *CIRCLE), units="radians")
    assert any("unusual for radians" in note for note in data.notes)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        *((name, True) for name in ("chi1", "WindDir", "ϕ", "x (°)", "Wave direction", "x [rad]")),
        *((name, False) for name in ("cos_phi", "air (deg C)", "omega (rad/s)", "x (m)", "Hs")),
        *((name, None) for name in ("philosophy", "solar_rad", "dirt", "phase speed")),
    ],
)
def test_names(name, expected):
    assert names.is_angle(name) is expected


def test_any_number_of_columns(table):
    path = table("dir1,dir2,dir3,dir4,speed", *CIRCLE, NARROW, SMALL)
    with pytest.raises(ValueError, match=r"5 columns.*columns option, from dir1, dir2, dir3, dir4"):
        read(path)
    assert read(path, "DIR4, 1").columns == ("dir4", "dir1")
    assert read(path, "1,2,3,4,5").values.shape == (200, 5)
    assert read(path, "speed").units is None
    assert read(path, angles="dir4,dir1,dir2").columns == ("dir1", "dir2", "dir4")


@pytest.mark.parametrize("d", [2, 4, 12])
@pytest.mark.parametrize("stem", ["chi", "v"])
def test_a_file_of_angles_alone_is_read_whole(table, d, stem):
    values = np.random.default_rng(d).uniform(-180, 180, (d, 400))
    path = table(",".join(["frame", *(f"{stem}{j}" for j in range(d))]), range(400), *values)
    np.testing.assert_array_equal(read(path).values, np.radians(values.T))


def test_angles_option_settles_the_number_of_columns(table):
    path = table("dir1,dir2,dir3,dir4,speed", *CIRCLE, NARROW, SMALL)
    assert read(path, angles=[True] * 4 + [False]).values.shape == (200, 5)
    assert read(path, angles="1,2,3,4").values.shape == (200, 4)


def test_missing_cells_can_stay(table):
    path = table("phi,psi,chi1", [60, "", "", 70], [-45, "x", "", 80], ["", 50, "", "inf"])
    data = read(path, missing="keep")
    expected = np.radians([[60, -45, np.nan], [np.nan, np.nan, 50], [70, 80, np.nan]])
    np.testing.assert_array_equal(data.values, expected)
    np.testing.assert_array_equal(data.observed, np.isfinite(expected))
    reasons = ["phi is missing", "psi is not a number", "chi1 is missing", "chi1 is infinite"]
    assert pickle.loads(pickle.dumps(data)).missing == dict.fromkeys(reasons, 1)
    path = table("n,phi,psi", [1, 2, 3], [60, "", 70], [-45, "", ""])
    data = read(path, "phi,psi", missing="keep")
    assert (data.rows.tolist(), data.dropped) == ([2, 4], {"nothing observed": 1})
    assert read(path, "phi,psi").missing == {}
    with pytest.raises(ValueError, match="every value of psi is missing"):
        read(table("phi,psi,n", [60, 70], ["", ""], [1, 2]), "phi,psi", missing="keep")
    with pytest.raises(ValueError, match="'drop' or 'keep'"):
        read(path, missing="fill")


def test_spoilt_column_is_not_replaced_by_another(table):
    text = ["bad"] * 200
    with pytest.raises(ValueError, match="phi holds text"):
        read(table("phi,psi,omega,speed", text, *CIRCLE[:2], SMALL))
    with pytest.raises(ValueError, match="too few numbers in speed"):
        read(table("dir1,dir2,speed", *CIRCLE[:2], [""] * 200))
    with pytest.raises(ValueError, match="too few numbers in dir1"):
        read(table("dir1,dir2,dir3,speed", text, *CIRCLE[:2], SMALL))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": "a,nope"}, "no column 'nope'; its columns are a, b, b"),
        ({"columns": "b"}, "fits columns 2, 3"),
        ({"columns": "a,A"}, "more than once"),
        ({"columns": [0, 1, 2]}, "positions from 1"),
        ({"columns": []}, "names no column"),
        ({"angles": [True]}, "1 entries"),
        ({"units": "turns"}, "degrees or radians"),
        ({"by": "site"}, "no column 'site'"),
    ],
)
def test_bad_options(table, options, message):
    with pytest.raises(ValueError, match=message):
        read(table("a,b,b", *CIRCLE), **options)


def test_missing_codes_spare_plausible_values(table):
    direction, height, pressure = [99, 999, 10, 20], [1, 2, 99, 3], [999, 1000, 1001, -9999]
    data = read(table("wind_dir,wave_height,pressure", direction, height, pressure))
    assert data.values.tolist() == [[np.radians(99), 1, 999]]
    assert data.compass == (True, False, False)


def test_groups_and_padding(table, monkeypatch):
    path = table(
        "chain,n,height", ["B", "A", "B", "", "B", "C"], [1, 1, 1, 1, 2, 1], [*"12345", ""]
    )
    data = read(path, "height", by="chain,n")
    assert (data.by, data.groups) == (("chain", "n"), (("B", "1"), ("A", "1"), ("B", "2")))
    assert data.dropped == {"height is missing": 1, "chain is missing": 1}
    assert any("1 group(s) have no complete row" in note for note in data.notes)
    values, weights = data.padded()
    assert values[..., 0].tolist() == [[1, 3], [2, 2], [5, 5]]
    assert weights.tolist() == [[1, 1], [1, 0], [1, 0]]
    with pytest.raises(ValueError, match="by option"):
        read(path, "height").padded()
    monkeypatch.setattr(source, "MAX_CELLS", 5)
    with pytest.raises(ValueError, match="padding 3 groups"):
        data.padded()


def test_dataset_is_an_immutable_array(table):
    original = read(table("a,b,c", *CIRCLE))
    for data in (original, pickle.loads(pickle.dumps(original))):
        np.testing.assert_array_equal(np.asarray(data), np.radians(CIRCLE.T))
        assert np.asarray(data, np.float32).dtype == np.float32
        assert np.array(data).flags.writeable
        with pytest.raises(ValueError, match="read-only"):
            data.values[0] = 0
        with pytest.raises(TypeError):
            data.dropped["x"] = 1
        with pytest.raises(dataclasses.FrozenInstanceError):
            data.units = "radians"


def test_reading_loads_no_heavy_library():
    code = (
        "import sys, twcm_jax._io.reading;"
        "print(sorted({'jax', 'gemmi', 'MDAnalysis', 'openpyxl'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize(
    ("name", "columns", "angles"),
    [
        ("pdb_xray_phi_psi_omega.csv", (6, 7, 8), 3),
        ("ndbc_41002_2018_summer.csv", (1, 2, 3), 2),
        ("ala2_md_phi_psi_omega.csv", (2, 3, 4), 3),
        ("mexico_wind_directions.csv", (0, 1, 2), 3),
        ("ndbc_44014_2016.csv", (1, 2, 3), 2),
        ("ndbc_44013_2022_spring.csv", (1, 2, 3), 2),
        ("pdb_nmr_1adz.csv", (5, 6, 7), 3),
    ],
)
def test_real_tables_need_no_options(name, columns, angles):
    path = files("twcm_jax._data") / name
    path = path if path.is_file() else shared_file(name)
    expected = np.loadtxt(path, delimiter=",", skiprows=1, usecols=columns)
    expected[:, :angles] = np.radians(expected[:, :angles])
    np.testing.assert_array_equal(read(path).values, expected)
