"""Units of angle other than degrees and radians, and directions in words."""

from pathlib import Path

import numpy as np
import pytest

from twcm_jax._io.reading import read

CASES = Path(__file__).parent / "cases"
DEGREES = np.array([350, 360, 10, 20, 180])


@pytest.fixture
def load(tmp_path):
    def load(text, *args, **options):
        (tmp_path / "data.csv").write_text(text, encoding="utf-8")
        return read(tmp_path / "data.csv", *args, **options)

    return load


def table(header, values):
    return header + "".join(f"\n{x:.12g},{1 + i / 4}" for i, x in enumerate(values))


@pytest.mark.parametrize(
    ("unit", "size"),
    [
        *((unit, 10) for unit in ("10s deg", "10's Deg", "tens of degrees", "10 deg", "10°")),
        *((unit, 0.1) for unit in ("0.1 deg", "tenths of a degree", "1/10 deg", "decidegrees")),
        *((unit, 1) for unit in ("degrees true", "deg at 10 m", "0-360 deg", "degree_true", "°")),
        ("units of 10 deg", 10),
        ("centidegrees", 0.01),
        ("gon", 0.9),
        ("gradians", 0.9),
        ("turns", 360),
        ("arcmin", 1 / 60),
        ("mrad", 0.18 / np.pi),
        ("π rad", 180),
        ("Rad", 180 / np.pi),
    ],
)
def test_stated_units(load, unit, size):
    for header in (f"wind dir ({unit}),Hs", f"wind dir [{unit}],Hs", f"wind dir,Hs\n{unit},m"):
        data = load(table(header, DEGREES / size))
        np.testing.assert_allclose(data.values[:, 0], np.radians(DEGREES))
        assert not data.dropped


def test_tens_of_degrees(load):
    data = read(CASES / "tens-of-degrees.csv", units="degrees")
    np.testing.assert_allclose(np.degrees(data.values[:, 0]), [350, 360, 10, 20, 340, 10])
    assert data.circular == (True, False, False)
    np.testing.assert_allclose(
        load(table("dir_tens_deg,Hs", DEGREES / 10)).values[0, 0], np.radians(350)
    )
    with pytest.raises(ValueError, match=r"units of 10 degrees, but it runs from 10 to 360"):
        load(table("dir (10 deg),Hs", [*DEGREES, 90, 100, 110]))
    with pytest.raises(ValueError, match="may be tens of degrees"):
        load(table("wind_dir,Hs", range(1, 37)))


@pytest.mark.parametrize(
    "name",
    [
        *(f"dir ({unit})" for unit in ("grad", "mils", "furlongs", "deg/10", "deg x 10", "hours")),
        *(
            f"dir ({unit})"
            for unit in ("16 points", "Octant", "tens", "x10", "FURLONGS", "Sextants")
        ),
        *(
            f"dir ({unit})"
            for unit in ("5 deg", "22.5°", "half degrees", "degx10", "rad/π", "01-36", "BAM")
        ),
        *("dir_grad", "dir_10deg", "dir/10", "dir_x10", "phi/pi", "dir_sector"),
    ],
)
def test_a_unit_that_is_not_understood(load, name):
    with pytest.raises(ValueError, match=r"unit .* is not understood.*units option"):
        load(table(f"{name},Hs", DEGREES))
    assert load(table(f"{name},Hs", DEGREES), units="degrees").values[0, 0] == np.radians(350)


@pytest.mark.parametrize(
    "remark", ["true", "from", "10 m", "Ala2", "i+1", "N-CA-C", "1 h mean", "Boston", "ALA"]
)
def test_a_remark_is_no_unit(load, remark):
    assert load(table(f"dir ({remark}),Hs", DEGREES)).values[0, 0] == np.radians(350)


def test_a_row_of_units_that_are_not_understood(load):
    with pytest.raises(ValueError, match="unit 'octants' of wind_dir is not understood"):
        load(table("wind_dir,Hs\noctants,m", range(8)))


@pytest.mark.parametrize("unit", ["degrés", "grados", "360°", "±180 deg", "0 to 360 deg", "deg. T"])
def test_more_ways_to_say_degrees(load, unit):
    assert load(table(f"dir ({unit}),Hs", DEGREES)).values[0, 0] == np.radians(350)


def test_points_in_another_language_are_not_half_read(load):
    with pytest.raises(ValueError, match="'O', which is not English"):
        load("wind_dir,Hs\nN,1\nSW,2\nO,3\nW,1\nSO,2")


def test_compass_points(load):
    data = read(CASES / "compass-points.csv")
    expected = [[22.5, 45], [0, 22.5], [247.5, 270], [225, 247.5]]
    np.testing.assert_allclose(np.degrees(data.values[:, :2]), expected)
    assert data.compass == (True, True, False)
    rows = ["nne,North-East", "n,north northeast", " Wsw ,WEST", "south-westerly,W.S.W."]
    for header in ("wind_dir,wave_dir", "a,b", ""):
        for separator in ",;\t":
            data = load("\n".join([header, *rows]).replace(",", separator), "1,2")
            np.testing.assert_allclose(np.degrees(data.values), expected)
    data = load("date,wind_dir,Hs\n2020-01-01,NbE,1\n2020-01-02,100,2\n2020-01-03,NA,3")
    np.testing.assert_allclose(np.degrees(data.values[:, 0]), [11.25, 100])


def test_a_row_of_points_is_not_the_header(load):
    data = load((CASES / "compass-points.csv").read_text().replace("1.2", "#DIV/0!"))
    assert (len(data), data.dropped) == (3, {"Hs is not a number": 1})


def test_letters_that_are_not_directions(load):
    data = load("aa,dir1,dir2,dir3\nN,10,20,30\nS,40,50,60\nE,70,80,90\n")
    assert data.columns == ("dir1", "dir2", "dir3")
    data = load("NE,SW,NW\n10,20,30\n40,50,60\n", units="degrees", angles="NE,SW,NW")
    assert data.values.shape == (2, 3)


def test_names_alone_do_not_make_an_ndbc_file():
    for units in (None, "radians"):
        assert read(CASES / "ndbc-names-radians.csv", units=units).values[0, 0] == 4.8201
