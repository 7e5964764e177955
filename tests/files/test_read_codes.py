"""Numbers that are not measurements go, and measurements that only look odd stay."""

from pathlib import Path

import numpy as np
import pytest

from twcm_jax._cli import file_options, options
from twcm_jax._io.formats.dispatch import read_table
from twcm_jax._io.reading import read, select

CASES = Path(__file__).parent / "cases"
BEARINGS = [212, 225, 240, 198, 231, 205]
HEIGHTS = [1.4, 1.9, 2.3, 0.9, 1.6, 1.2]


@pytest.fixture
def load(tmp_path):
    def load(columns, *args, **options):
        rows = [columns, *zip(*columns.values(), strict=True)]
        path = tmp_path / "data.csv"
        path.write_text("\n".join(",".join(map(str, row)) for row in rows), encoding="utf-8")
        return read(path, *(args or [list(columns)]), **options)

    return load


@pytest.mark.parametrize(
    ("name", "columns", "rows", "dropped"),
    [
        ("fill-99.9.csv", None, 5, {"wind_dir is missing": 1}),
        ("calm-zero.csv", None, 3, {"wind_dir (deg) is calm": 2}),
        ("variable-990.csv", None, 4, {"wind_dir (deg) is out of range": 1}),
        ("undefined-360.csv", None, 3, {"phi is undefined": 1, "psi is undefined": 1}),
        ("ndbc-names-minus-999.csv", None, 6, {"WDIR is missing": 2, "MWD is missing": 2}),
        ("realtime.spec", "MWD,WVHT,APD", 3, {"MWD is missing": 2}),
    ],
)
def test_files_with_codes(name, columns, rows, dropped):
    data = read(CASES / name, columns)
    assert (len(data), data.dropped) == (rows, dropped)
    assert any("keep_suspect option" in note for note in data.notes)
    kept = read(CASES / name, columns, keep_suspect=True)
    assert (len(kept), kept.dropped) == (rows + sum(dropped.values()), {})
    np.testing.assert_array_equal(kept.values[np.isin(kept.rows, data.rows)], data.values)


FILLS = (
    "-99.9 -99.90 -9.99 -99 -99.99 -999 -999.0 -999.9 -9999 -9999.99 -99999 -999999 999 999.9 9999 "
    "99999.9 -32767 -32768 32767 65535 -327.67 -2147483647 9.97e36 9.969209968386869e36 1e20 -1e30 "
    "1e35 -3.4028235e38 -8888 8888 9998 -6999 -99.900002 -12345 1e10"
)


@pytest.mark.parametrize("fill", FILLS.split())
def test_a_fill_goes_under_any_name(load, fill):
    others = {"other": HEIGHTS}
    for name, values, angle in [
        ("wind_dir", BEARINGS, True),
        ("MWD", [20, 45, 60, 31, 80, 75], True),
        ("phi", np.radians(BEARINGS).round(3), True),
        ("a", BEARINGS, True),
        ("Hs", HEIGHTS, False),
        ("b", HEIGHTS, False),
        ("temperature", [11.5, 9.5, 12.3, 8.8, 13.1, 10.2], False),
    ]:
        column = {name: [*values[:2], fill, *values[3:]]}
        data = load(column | others, angles=[angle, False], missing="keep")
        assert np.argwhere(~data.observed).tolist() == [[2, 0]], name
        assert sum(data.missing.values()) == 1


@pytest.mark.parametrize(
    ("name", "values", "bad"),
    [
        *(("wind_dir", BEARINGS, bad) for bad in (990, 361, 400, 555, 720, 888, -1, -5, -9, -400)),
        *(("wind_dir", [80, 100, 90, 70, 85, 95], bad) for bad in (990, 370, -1, -99)),
        ("wind_dir (10s deg)", [35, 36, 1, 2, 34, 1], 99),
        ("heading (rad)", [0.5, 1.2, 6.1, 4.0, 3.3, 2.0], 9.0),
        ("phi", [-60, -70, 65, -120, -80, -65], 500),
        ("phi", [-60, -70, 65, -120, -80, -65], 360),
        ("phi (rad)", [-1.1, -1.2, 1.0, -2.1, -1.4, -1.0], 6.2832),
        *(("Hs (m)", HEIGHTS, bad) for bad in (-1, -0.5, -5, 99, 99.9, 99.99, 9.99, 250)),
        ("height", HEIGHTS, -2.5),
        ("wind_speed (m/s)", [4.1, 3.2, 5.5, 7.0, 2.2, 6.4], -1),
        ("wind_speed (m/s)", [4.1, 3.2, 5.5, 7.0, 2.2, 6.4], 150),
        ("Tp", [8.3, 9.1, 7.7, 12.5, 10.0, 6.2], 99),
        *(("Dir_Tp TRUE", [80, 100, 90, 70, 85, 95], bad) for bad in (-99.9, -99, -9.99, -1)),
        *(
            ("pressure", [1013.2, 1002.0, 1001.5, 1020.1, 1008.0, 1011], bad)
            for bad in (99.9, -777.7, -5555)
        ),
        ("temperature", [-3.5, 2.1, -4.4, 1.8, -15, 2.9], -99),
        ("DPD", [8.3, 9.1, 7.7, 12.5, 10.0, 6.2], 99),
        ("temperature", [-3.5, 2.1, -4.4, 1.8, -15, 2.9], -99.9),
        ("temperature", [-3.5, 2.1, -4.4, 1.8, -15, 2.9], -300),
        ("pressure", [1013.2, 999.0, 1001.5, 999.9, 1020.1, 1008.0], -999),
        ("pressure", [1013.2, 999.0, 1001.5, 999.9, 1020.1, 1008.0], 9999.9),
        ("humidity (%)", [55, 60, 99, 99.9, 58, 70], 255),
    ],
)
def test_what_a_column_cannot_hold(load, name, values, bad):
    angles = [] if name in ("DPD", "Tp") else None
    assert load({name: [*values[:3], bad, *values[3:]]}, angles=angles).rows.tolist() == [
        2,
        3,
        4,
        6,
        7,
        8,
    ]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("temperature", [-9.9, -12.5, -3.0, -9.99, -20.1, 1.5]),
        ("temperature", [3.5, 2.1, 4.4, -9.9, 1.8, -1]),
        ("temp (°F)", [85, 91, 99, 99.9, 88, 79]),
        ("wind_dir", [10, 20, 15, 99, 12, 99.9]),
        ("wind_dir", [10, 360, 15, 99, 360, 180]),
        ("wind_dir", [0, 90, 180, 270, 360, 45]),
        ("wind_dir", [-170, -99, -9, -1, 20, 175]),
        ("wind_dir", [340, 355, 361, 372, 400, 460]),
        ("wind_dir", [350, 355, 365, 358, 340, 330]),
        ("wind_dir", [30, 12, -1, -9, -40, -99]),
        ("phi (deg)", [600, 720, 850, 990, 999, 1100]),
        ("phi", [-60, -99.9, -99, -120, 65, -9.99]),
        ("phi", [370, -400, 700, 10, -500, 20]),
        ("psi", [85.5, 164.9, 434.7, 488.4, 120, 10]),
        ("chi1", [60, 185, 300, 360, 65, 295]),
        ("psi (rad)", [5.0, 6.1, 7.5, 9.0, 9.99, 11.2]),
        ("sea surface height (m)", [-0.4, 0.2, -0.1, 0.5, -0.7, 0.1]),
        ("tide height", [1.4, 0.2, -0.1, 0.5, 0.7, 1.1]),
        ("water height", [1.4, 0.2, -0.1, 0.5, 0.7, 1.1]),
        ("visibility (m)", [10000, 10000, 400, 800, 1200, 10000]),
        ("pressure", [1013.2, 1013.4, 1013.1, 1013.5, 1013.3, 999.9]),
        ("u wind speed", [4.1, 3.2, -5.5, 7.0, 2.2, 6.4]),
        ("wave height (cm)", [99, 120, 255, 80, 60, 128]),
        ("wave height (m)", [1.2, 4.5, 7.7, 9.99, 9.9, 3.0]),
        ("pressure", [1013.2, 999.0, 1012.5, 999.9, 1015.1, 1000]),
        ("energy", [-999.9, -1020.5, -985.2, -999, -1003.3, -970.8]),
        ("humidity", [30, 35, 32, 99, 99.9, 38]),
    ],
)
def test_odd_measurements_stay(load, name, values):
    data = load({name: values})
    expected = np.radians(values) if data.units == "degrees" else values
    np.testing.assert_array_equal(data.values[:, 0], expected)


@pytest.mark.parametrize("rows", [8, 40, 2000])
def test_simulated_measurements_all_stay(load, rows):
    rng = np.random.default_rng(rows)
    for digits in (0, 1, 2):
        walk = rng.normal(0, 40, rows).cumsum()
        columns = {
            "wave_dir (deg)": rng.uniform(0, 360, rows),
            "heading (deg)": 300 + walk,
            "bearing (deg)": rng.uniform(-180, 180, rows),
            "phi (deg)": rng.normal(-99, 10, rows),
            "psi (deg)": rng.uniform(-2000, 2000, rows),
            "temperature": rng.normal(-5, 6, rows),
            "pressure": rng.normal(1000, 8, rows),
            "distance": rng.lognormal(3, 1.5, rows),
            "energy": rng.standard_t(2, rows) * 30,
        }
        assert len(load({name: x.round(digits) for name, x in columns.items()})) == rows


def test_a_code_within_the_range_is_known_by_its_company(load):
    phi, psi = np.random.default_rng(0).uniform(-180, 180, (2, 300)).round(1)
    phi[5] = psi[5] = -99.9
    assert load({"phi": phi, "psi": psi}).dropped == {"phi is missing": 1}
    phi[10:30] = -99.9
    assert load({"phi": phi}).dropped == {"phi is missing": 21}
    data = load({"phi": [-60, -99.9, -99.9, 70], "Hs": [1.2, -99.9, 1.4, 1.1]}, missing="keep")
    assert data.rows.tolist() == [2, 4, 5] and not data.missing


def test_a_code_is_known_by_its_decimals_or_as_the_one_negative_value(load):
    rng = np.random.default_rng(0)
    degrees, cold = rng.uniform(1, 360, 200).round(), rng.normal(-5, 6, 200).round(1)
    sizes = rng.uniform(0.2, 4, 200).round(2)
    for name, values, code, count in [
        ("wind_dir", degrees, 99.9, 1),
        ("temperature", cold, -9.99, 1),
        ("theta", degrees, -1, 40),
        ("b", sizes, -1, 5),
        ("b", sizes, -9, 1),
    ]:
        data = load({name: [code] * count + values.tolist()}, angles=[values is degrees])
        assert data.dropped == {f"{name} is missing": count}
    assert len(load({"temperature": [-1, -1, -1, *range(40)]})) == 43


def test_a_code_does_not_decide_a_kind_or_a_unit(load):
    a, b = np.random.default_rng(0).uniform(0, 360, (2, 200)).round(1)
    a[3], b[4] = 990, -99.9
    data = load({"a": a, "b": b})
    assert (data.circular, data.units, len(data)) == ((True, True), "degrees", 198)
    assert load({"phi": [1.1, -2.2, 99, 3.0, 0.4]}).units == "radians"


def test_a_column_of_nothing_but_fills(load):
    for fill in (-99.9, 9999, 9.97e36):
        with pytest.raises(ValueError, match="every value of Hs is missing"):
            load({"wind_dir": BEARINGS, "Hs": [fill] * 6})
    with pytest.raises(ValueError, match="every value of wave_dir is missing"):
        load({"wind_dir": BEARINGS, "wave_dir": [999] * 6})


@pytest.mark.parametrize(
    "columns",
    [
        {"wind_dir": [180, 360, 170, 360, 190], "wind_speed": [4, 0, 3, 0, 5]},
        {"wind_dir": [180, 180, 170, 170, 190], "Wind Spd (km/h)": [4, 0, 3, 0, 5]},
        {"WDIR": [180, 0, 170, 0, 190], "WSPD": [4, 0.2, 3, 0.3, 5]},
        {"wd": [180, 0, 170, 0, 190], "ws": [4, "Calm", 3, "calm", 5]},
        {"direction": [180, 0, 170, 0, 190], "speed": [4, 0, 3, 0, 5]},
        {"DD": [180, 0, 170, 0, 190], "FF": [40, 0, 30, 0, 50]},
        {"drct": [180, 0, 170, 0, 190], "sknt": [4, 0, 3, 0, 5]},
        {"wind_deg": [180, 9, 170, 9, 190], "wind_speed": [4, 0, 3, 0, 5]},
        {"wind_dir": [180, 9, 170, 9, 190], "Wind (m/s)": [4, 0, 3, 0, 5]},
        {"wind_dir": [180, 9, 170, 9, 190], "wind_velocity": [4, 0, 3, 0, 5]},
        {"wind_dir": [180, 0, 170, 0, 190], "speed": [4, 0, 3, 0, 5]},
        {"direction": [180, 0, 170, 0, 190], "wind_speed": [4, 0, 3, 0, 5]},
        {"wind_dir": [180, 0, 360, 0, 190]},
        {"wind_dir (10s deg)": [18, 0, 36, 0, 19]},
        {"wind_dir": [180, "CALM", 170, "C", 190]},
        {"wind_dir": ["S", "calm", "N", "Calm", "SSW"]},
        {"wind_dir": ["S", "N", "N", "N", "SSW"], "wind_speed": [4, 0, 3, 0, 5]},
        {"wave_dir": [180, 0, 170, 0, 190], "Hs": [1.2, 0, 1.1, 0, 0.4]},
        {
            "current_dir": [180, 0, 170, 0, 190],
            "wind_speed": [0] * 5,
            "current_speed": [1, 0, 1, 0, 1],
        },
        {
            "wind_dir_80m": [180, 9, 170, 9, 190],
            "wind_speed_10m": [0] * 5,
            "wind_speed_80m": [4, 0, 3, 0, 5],
        },
    ],
    ids=range(20),
)
def test_a_calm_has_no_direction(load, columns):
    name = next(iter(columns))
    data = load(columns, name)
    assert (data.rows.tolist(), data.dropped) == ([2, 4, 6], {f"{name} is calm": 2})


def test_a_calm_under_any_names(load):
    data = load({"D": [180, 0, 170, 0, 190], "F": [4, 0, 3, 0, 5]}, angles="D")
    assert data.dropped == {"D is calm": 2}


def test_what_is_no_calm(load):
    for columns in [
        {"wind_dir": [180, 0, 170, 0, 190], "rain": [0, 0, 3, 0, 5]},
        {"wind_dir": [180, 0, 170, 20, 190], "speed": [4, 0, 3, 0, 5]},
        {"wind_dir": [180, 10, 170, 20, 190], "wind u (m/s)": [4, 0, 3, 0, 5]},
        {"phase": [180, 0, 170, 0, 190], "energy": [4, 0, 3, 0, 5]},
    ]:
        assert len(load(columns, angles=[True, False])) == 5
    north = {"wind_dir": [180, 0, 360, 0, 190], "wind_speed": [4, 6, 3, 7, 5]}
    assert len(load(north)) == 5
    for name in ("wave_dir", "heading"):
        assert len(load({name: [180, 0, 170], "wind_speed": [4, 0, 3]})) == 3
    rounded = np.random.default_rng(0).uniform(0, 360, 3000).round(-1)
    assert len(load({"wind_dir": rounded})) == 3000
    data = read(CASES / "calm-zero.csv", missing="keep")
    np.testing.assert_array_equal(data.values[1], [np.nan, 0, 9.5])
    assert load({"wind_dir": [180, "VRB", 170]}).dropped == {"wind_dir is variable": 1}


def test_own_codes(load):
    columns = {"phi": [60, 0, 45, "x", "X", "x", "x", 70], "Hs": [0, 1, 1.5, 1, 1, 1, 1, 2.5]}
    for codes, rows in [
        ("X", [2, 3, 4, 9]),
        ([0, "x"], [4, 9]),
        ("x, 1.50,Hs=0", [3, 9]),
        ({"phi": [0, "x"], "hs": 2.5}, [2, 4]),
    ]:
        assert load(columns, missing_values=codes, keep_suspect=True).rows.tolist() == rows
    with pytest.raises(ValueError, match="no column 'psi'"):
        load(columns, missing_values={"psi": 0})
    with pytest.raises(ValueError, match="numbers and strings"):
        load(columns, missing_values=[None])


def test_the_command_has_these_options():
    def rows(*flags):
        args = options.parse(["fit", str(CASES / "fill-99.9.csv"), *flags])
        return len(select(read_table(**file_options.table_keywords(args))))

    assert [rows(), rows("--keep-suspect")] == [5, 6]
    assert (
        rows("--missing-values", "212,Hs=2.3", "--missing-values", "-99.9", "--keep-suspect") == 3
    )
    assert file_options.as_flags("set the keep_suspect option") == "set --keep-suspect"
