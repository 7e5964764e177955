"""NDBC, PLUMED and GROMACS files. The values in the fixtures are invented."""

from pathlib import Path

import numpy as np
import pytest
from shared_data import shared_file

from twcm_jax._io.reading import read

CASES = Path(__file__).parent / "cases"


@pytest.fixture
def load(tmp_path):
    def load(text, *args, **options):
        (tmp_path / "data").write_text(text)
        return read(tmp_path / "data", *args, **options)

    return load


HISTORICAL = """\
#YY  MM DD hh mm WDIR WSPD  WVHT MWD   PRES
#yr  mo dy hr mn degT m/s      m degT   hPa
2020 01 01 00 00  99  5.0   1.50  99  999.0
2020 01 01 01 00 999  5.0   1.50 120 1000.0
2020 01 01 02 00  10 99.0  99.00 120 9999.0
2020 01 01 03 00 360  5.0   2.00   3 1001.0
"""
REALTIME = HISTORICAL.replace(" 999 ", "  MM ").replace("99.00", "MM")
OLD = """\
YY MM DD hh WD  WSPD WVHT  MWD BAR    TIDE
97 01 01 00  99  5.0  1.50  99  999.0
97 01 01 01 999  5.0  1.50 120 1000.0
97 01 01 02  10 99.0 99.00 120 9999.0 99.00
97 01 01 03 360  5.0  2.00   3 1001.0 99.00
"""
AS_CSV = "".join(",".join(line.split()) + "\n" for line in HISTORICAL.splitlines())


@pytest.mark.parametrize("text", [HISTORICAL, REALTIME, OLD, AS_CSV], ids=range(4))
def test_ndbc(load, text):
    data = load(text)
    np.testing.assert_allclose(
        data.values, [[*np.radians([99, 99]), 1.5], [2 * np.pi, np.pi / 60, 2]]
    )
    assert data.circular == data.compass == (True, True, False)
    assert data.dropped == {f"{data.columns[0]} is missing": 1, "WVHT is missing": 1}


def test_ndbc_pressure_of_999_is_real(load):
    assert load(HISTORICAL, "pres").values[:, 0].tolist() == [999, 1000, 1001]


def test_ndbc_years_joined(load):
    data = load(HISTORICAL * 2, by="MM")
    assert (data.rows.tolist(), data.groups) == ([3, 6, 9, 12], (("01",),))
    with pytest.raises(ValueError, match="columns change at line 7"):
        load(HISTORICAL + OLD)


COLVAR = """\
#! FIELDS time a b dist
#! SET min_a -pi
#! SET max_a pi
#! SET min_b 0
#! SET max_b 2*pi
 0.0 0.1 0.2 0.3
 1.0 0.4 0.5 0.6
"""


def test_plumed_states_its_angles(load):
    data = load(COLVAR)
    assert data.values.tolist() == [[0.1, 0.2, 0.3], [0.4, 0.5, 0.6]]
    assert (data.circular, data.units) == ((True, True, False), "radians")
    with pytest.raises(ValueError, match="gives a in radians"):
        load(COLVAR, units="degrees")


def test_plumed_restart_with_other_fields(load):
    data = load(COLVAR + "#! FIELDS time dist b a bias\n 1.0 0.9 0.8 0.7 5\n 2.0 0.1", "a,b,dist")
    assert data.values[2:].tolist() == [[0.7, 0.8, 0.9]]
    assert data.dropped == {"wrong number of cells": 1}
    assert any("line 9, as after a restart" in note for note in data.notes)


def test_two_angles_need_no_options(load):
    rama = '# gmx rama\n@    title "Ramachandran Plot"\n-60 -45 ALA-2\n-70 140 GLY-3\n'
    assert load("#! FIELDS time phi psi\n0 1.5 2.5\n1 1.6 2.4\n").columns == ("phi", "psi")
    assert load(rama).columns == ("phi", "psi")
    data = load(rama, by="residue")
    np.testing.assert_array_equal(data.values, np.radians([[-60, -45], [-70, 140]]))
    assert data.groups == (("ALA-2",), ("GLY-3",))


AXES = '@ xaxis label "Time (ps)"\n@ yaxis label "Angle (degrees)"\n@TYPE xy\n'


def test_xvg_legends(load):
    legends = "".join(f'@ s{j} legend "\\x{letter}\\f{{}}"\n' for j, letter in enumerate("yfw"))
    data = load(AXES + legends + "0 1 2 3\n10 4 5 6\n&\n")
    assert data.columns == ("phi", "psi", "omega")
    np.testing.assert_array_equal(data.values, np.radians([[2, 1, 3], [5, 4, 6]]))


def test_xvg_average_is_not_one_of_the_angles(load):
    data = load('@ title "Average Dihedral: x"\n' + AXES + "0 20 10 20 30\n")
    np.testing.assert_array_equal(data.values, np.radians([[10, 20, 30]]))


def test_xvg_sets_are_not_run_together(load):
    with pytest.raises(ValueError, match="second data set starts at line 6"):
        load(AXES + "0 1\n&\n0 2\n")


@pytest.mark.parametrize(
    ("name", "columns", "positions"),
    [
        ("ndbc_46097_historical_excerpt.txt", None, (5, 11, 8)),
        ("ndbc_44013_realtime_excerpt.txt", None, (5, 11, 8)),
        ("ndbc_42040_1998_oldstyle_excerpt.txt", "wd,wvht", (4, 7)),
    ],
)
def test_real_buoy_files(name, columns, positions):
    path = shared_file(f"raw/{name}")
    rows = [line.split() for line in path.read_text().splitlines() if line[0].isdigit()]
    cells = np.array(rows)[:, positions]
    expected = cells[~np.isin(cells, ["MM", "999", "99.00"]).any(axis=1)].astype(float)
    expected[:, :-1] = np.radians(expected[:, :-1])
    data = read(path, columns)
    np.testing.assert_array_equal(data.values, expected)
    assert len(data) + sum(data.dropped.values()) == len(rows)


def test_real_simulation_files():
    path = shared_file("raw/plumed_ala2_COLVAR_excerpt")
    np.testing.assert_array_equal(read(path, "phi,psi,theta").values, np.loadtxt(path)[:, 1:4])
    with pytest.raises(ValueError, match="angles: phi, psi, theta, xi"):
        read(path)
    path = shared_file("raw/gmx_rama_excerpt.xvg")
    expected = np.loadtxt(path, comments=("#", "@"), usecols=(0, 1))
    np.testing.assert_array_equal(read(path).values, np.radians(expected))


def test_plumed_vectors(load):
    assert read(CASES / "vector.colvar").circular == (True,) * 3
    text = "#! FIELDS time m.1.1 m.1.2 d.1\n#! SET min_m -pi\n#! SET max_m pi\n0 0.1 0.2 0.3\n"
    assert load(text).circular == (True, True, False)


def test_plumed_lines_that_were_cut(load):
    data = read(CASES / "cut-line-restart.colvar")
    assert data.values[2:].tolist() == [[-1.3, -0.5, 3.0], [-1.4, -0.4, 3.0]]
    whole = "#! FIELDS time phi psi\n0 1.100 2.100\n1 1.200 2.200\n"
    for text in (whole + "2 1.300 2.", whole + "2 1.300 2.#! FIELDS time phi psi\n"):
        assert (len(load(text)), load(text).dropped) == (2, {"wrong number of cells": 1})
    assert len(load(whole + "2 1.300 2.300")) == 3


def test_ndbc_spectral_summary():
    data = read(CASES / "realtime.spec", "SwD,WWD")
    np.testing.assert_allclose(np.degrees(data.values), [[112.5, 135]] * 5)


def test_isd(load):
    data = read(CASES / "isd-wnd.csv")
    assert (data.columns, data.dropped) == (("wind_dir", "wind_speed"), {"wind_dir is calm": 1})
    expected = np.column_stack([np.radians([240, 260, 250]), [4.6, 3.1, 5.2]])
    np.testing.assert_array_equal(data.values, expected)
    text = (
        (CASES / "isd-wnd.csv").read_text().replace("+0058", "+9999").replace("+0049,1", "-0049,3")
    )
    assert load(text, "TMP").dropped == {"TMP is missing": 1, "TMP failed a quality check": 1}
    assert load(text, "TMP", keep_suspect=True).values[:, 0].tolist() == [7.1, 6.5, -4.9]


@pytest.mark.parametrize(
    ("start", "name"),
    [
        (b"GRIB\0\0\0\2", "GRIB"),
        (b"\1\r\r\n123\r\r\nHTRA50 KWBC\r\r\nGRIB\0\0\0\2", "GRIB"),
        (b"netcdf buoy {", "CDL"),
        (b"METAR KJFK 121251Z 24008KT", "METAR"),
        (b"0096010010999992021010100004+70933-008667FM-12", "fixed-width"),
        (b"LAMMPS data file", "LAMMPS"),
        (b"PAR1\x15\4", "Parquet"),
        (b"MATLAB 5.0 MAT-file", "MATLAB"),
        (b'[{"phi": 1, "psi": 2}]', "JSON"),
        (b"\x28\xb5\x2f\xfd", "Zstandard"),
        (b"@<TRIPOS>MOLECULE\n", "MOL2"),
        (b"%VERSION  VERSION_STAMP = V0001.000", "topology"),
    ],
)
def test_a_format_that_is_not_read_is_named(tmp_path, start, name):
    (tmp_path / "data").write_bytes(start + b"\n1 2 3\n")
    with pytest.raises(ValueError, match=f"is .*{name}"):
        read(tmp_path / "data")


def test_formats_known_by_their_suffix(tmp_path):
    (tmp_path / "run.xyz").write_text("2\n\nC 0 0 0\nN 1 0 0.5\n")
    with pytest.raises(ValueError, match="topology option"):
        read(tmp_path / "run.xyz")
    (tmp_path / "waves.zarr").mkdir()
    with pytest.raises(ValueError, match="is a Zarr store"):
        read(tmp_path / "waves.zarr")
