"""One table, saved in the ways people save tables, must always read the same."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile

import numpy as np
import pytest

from twcm_jax._io import source
from twcm_jax._io.formats.dispatch import read_table
from twcm_jax._io.reading import read

DEGREES = [[-60.5, -45.25, 179.5], [-120.0, 130.75, -175.5], [57.5, 40.0, 2.5], [-75.5, 150.5, 170]]
HEADER = "phi,psi,omega\n"
BODY = "".join(",".join(map(str, row)) + "\n" for row in DEGREES)
CLEAN = HEADER + BODY
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SPACED = BODY.replace(",", " ")


def each_line(pattern, text=CLEAN):
    return "".join(pattern.format(line, *line.split(","), i=i) + "\n" for i, line in rows_of(text))


def rows_of(text):
    return enumerate(text.splitlines(), 1)


@pytest.fixture
def load(tmp_path):
    def load(contents, *args, name="data.csv", **options):
        path = tmp_path / name
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return read(path, *args, **options)

    return load


def assert_clean(data):
    np.testing.assert_array_equal(data.values, np.radians(DEGREES))


SAME = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", "   "),
    "no-break spaces": CLEAN.replace(",", "\u00a0"),
    "tabs and spaces": each_line(" {1}\t{2}  {3}"),
    "aligned with tabs": CLEAN.replace(",", "\t").replace("5\t", "5\t\t"),
    "padded": CLEAN.replace(",", " , "),
    "semicolons": EUROPEAN,
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": each_line('"{1}","{2}","{3}"').replace(".", ","),
    "declared separator": "sep=:\n" + CLEAN.replace(",", ":"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "DOS end": CLEAN + "\x1a",
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "code page": ("Größen\n" + CLEAN.replace("phi", "phi (°)")).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "titles": 'Angles, run 5\n"Lab" copy\nYear,2024\n\n' + CLEAN,
    "padded titles": "Angles,,\nYear,2024,\n,,\n" + CLEAN + ",,\n",
    "title of three words": "My backbone angles\n" + CLEAN.replace(",", " "),
    "comments": '# a "note, here\n' + CLEAN.replace("\n57", "\n\n#1,2,3\n// x\n57"),
    "many comments": "# note\n" * 1000 + CLEAN,
    "commented header": "# made by me\n# phi psi omega\n" + SPACED,
    "upper case": CLEAN.upper(),
    "Greek": "Φ,Ψ,ω\n" + BODY,
    "units in names": "phi (deg) psi (deg) omega (deg)\n" + SPACED,
    "row of units": HEADER + "deg,deg,deg\n" + BODY,
    "degree signs": HEADER + each_line("{1}°,{2}°,{3}°", BODY),
    "minus signs": CLEAN.replace("-", "−"),
    "accounting": CLEAN.replace("-60.5", "(60.5)").replace("-120.0", "120.0-"),
    "full width": CLEAN.replace("57.5", "５７．５"),
    "Fortran": CLEAN.replace("57.5", "5.75D+01"),
    "kept as text": CLEAN.replace("57.5", "'57.5").replace("40.0", '="40.0"'),
    "trailing separator": HEADER + each_line("{0},", BODY),
    "other order": each_line("{3},{1},{2}"),
    "pandas index": "," + HEADER + each_line("{i},{0}", BODY),
    "R row names": '"phi" "psi" "omega"\n' + each_line('"{i}" {1} {2} {3}', BODY),
    "labels with numbers": "site," + HEADER + each_line("Buoy 1 2 3 4 5,{0}", BODY),
    "unnamed remarks": CLEAN.replace("2.5\n", "2.5,# odd\n"),
    "optional remarks": CLEAN.replace("omega", "omega,remark").replace("2.5\n", '2.5,"a,\nb"\n'),
    "markdown": each_line("| {1} | {2} | {3} |").replace("\n", "\n|---|---|---|\n", 1),
}


@pytest.mark.parametrize("case", SAME)
def test_same_result(load, case):
    data = load(SAME[case])
    assert_clean(data)
    assert (data.units, data.circular, dict(data.dropped)) == ("degrees", (True,) * 3, {})


@pytest.mark.parametrize(
    "text",
    [BODY, SPACED, "My angles\n" + BODY, EUROPEAN.partition("\n")[2], "0,1,2\n" + BODY],
)
def test_no_names(load, text):
    assert_clean(load(text, units="degrees"))


def test_decimal_commas_between_spaces_are_not_thousands(load):
    data = load("1,5 120,5 130,25\n2,5 140,5 150,75\n", angles=())
    assert data.values.tolist() == [[1.5, 120.5, 130.25], [2.5, 140.5, 150.75]]


def test_station_numbers_as_names(load):
    data = load("date,41002,44013,44014\n" + each_line("2020-01-0{i},{0}", BODY), units="deg")
    assert_clean(data)
    assert data.columns == ("41002", "44013", "44014")


def test_missing_first_row_is_not_a_row_of_units(load):
    assert load(HEADER + "n/a,n/a,n/a\n" * 700 + BODY).dropped == {"phi is missing": 700}


def test_header_option(load):
    assert_clean(load("10,20,30\n" + BODY, header=True, units="deg"))
    assert_clean(load("Angles, degrees\n" + BODY, header=False, units="deg"))
    two_tables = "lat,lon,alt\n1.5,2.5,3.5\n\n" + CLEAN
    with pytest.raises(ValueError, match="line 4 looks like the header of another table"):
        load(two_tables)
    assert_clean(load(two_tables, header=4))


def test_every_row_is_kept_or_counted(load):
    junk = "1,,3\n1,NA,3\n#N/A,2,3\n1,2,oops\n1,2\n1,2,3,4\n1,inf,3\n-999,2,3\n1_0,2,3\n"
    data = load(HEADER + junk + CLEAN)
    assert_clean(data)
    assert data.rows.tolist() == [12, 13, 14, 15]
    assert data.dropped == {
        "psi is missing": 2,
        "phi is missing": 2,
        "phi is not a number": 1,
        "omega is not a number": 1,
        "psi is infinite": 1,
        "wrong number of cells": 2,
        "repeated header": 1,
    }
    assert any("'oops' on line 5" in note for note in data.notes)


def test_overflow_is_infinite(load):
    assert load(CLEAN + "1e999,2,3\n").dropped == {"phi is infinite": 1}


def test_totals_are_not_data(load):
    data = load("id," + HEADER + each_line("r{i},{0}", BODY) + "Mean,-50,69,44\nSD:,1,2,3\n")
    assert_clean(data)
    assert data.dropped == {"summary row": 2}


def test_groups_named_like_totals_are_data(load):
    data = load("who," + HEADER + each_line("Max,{0}", BODY), by="who")
    assert_clean(data)


@pytest.mark.parametrize(
    ("cells", "decimal", "expected"),
    [
        (["1,234", "2,5"], None, [1.234, 2.5]),
        (["1,234", "2.5"], None, [1234, 2.5]),
        (["1.234,5", "1.234"], None, [1234.5, 1234]),
        (["1 234,5", "1'234"], None, [1234.5, 1234]),
        (["1.234", "2.345"], None, [1.234, 2.345]),
        (["1,5", "2.5"], None, [1.5, 2.5]),
        (["1,234", "2,345"], ",", [1.234, 2.345]),
        (["1,234", "2,345"], ".", [1234, 2345]),
    ],
)
def test_decimal_marks(load, cells, decimal, expected):
    data = load("a;b\n" + "".join(f"{c};1\n" for c in cells), "a", angles=(), decimal=decimal)
    assert data.values[:, 0].tolist() == expected


def test_one_column_with_decimal_commas(load):
    assert load("height\n1,5\n2,25\n", "height", decimal=",").values.tolist() == [[1.5], [2.25]]


def test_encoding_option(load):
    contents = ("место," + HEADER + each_line("Омск,{0}", BODY)).encode("cp1251")
    assert any("Windows-1252" in note for note in load(contents).notes)
    assert load(contents, encoding="cp1251", by="место").groups == (("Омск",),)


@pytest.mark.parametrize(
    ("contents", "options", "message"),
    [
        ("", {}, "is empty"),
        (HEADER, {}, "no rows of numbers"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", {}, "binary format"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", {}, "save it as .xlsx"),
        (gzip.compress(CLEAN.encode())[:-9], {}, "compressed file"),
        (b"PK\x03\x04junk", {}, "Excel workbook"),
        (CLEAN.replace(".", ","), {}, "decimal commas"),
        ("phi;psi;omega\n1,234;2,345;3,456\n", {}, r"line 2, may mean 1234 or 1\.234"),
        ("phi;psi;omega\n1.234;2,5;3,5\n", {}, "decimal option"),
        (CLEAN, {"decimal": ","}, "does not have the decimal mark"),
        (CLEAN + '"1,2,3\n4,5,6\n', {}, "opened on line 6"),
        (CLEAN, {"encoding": "klingon"}, "unknown"),
        (CLEAN.encode() + b"\xff", {"encoding": "utf-8"}, "not valid utf-8"),
        (HEADER + "10,-45,179,5\n20,60,170,6\n", {}, "3 names but the rows have 4 cells"),
        ("1," * 60_000, {}, "each observation should be a row"),
        (CLEAN, {"header": 0}, "line number from 1"),
        (CLEAN, {"header": 99}, "past the end"),
        (CLEAN, {"sheet": "a"}, "not an Excel workbook"),
        (CLEAN, {"decimal": ";"}, "decimal must be"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_one_line_names_the_cause(load, contents, options, message):
    with pytest.raises(ValueError, match=message) as caught:
        load(contents, **options)
    assert "\n" not in str(caught.value)


def test_random_tables_come_back_exactly(load):
    rng = np.random.default_rng(0)
    for _ in range(40):
        values = rng.normal(size=(rng.integers(1, 40), rng.integers(2, 6))) * 10 ** rng.uniform(
            -6, 6
        )
        separator, mark = rng.choice([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|,"])
        names = [f"v{j}" for j in range(values.shape[1])]
        lines = [separator.join(map(str, row)).replace(".", mark) for row in [names, *values]]
        data = load("\n".join(lines), names, angles=())
        np.testing.assert_array_equal(data.values, values)


def test_line_numbers_across_blocks(load):
    data = load(HEADER + (BODY + "\n") * 3000)
    assert data.rows.tolist() == [2 + 5 * i + j for i in range(3000) for j in range(4)]


def test_damaged_text_gives_data_or_one_line(load):
    rng = np.random.default_rng(1)
    texts = [text for text in SAME.values() if isinstance(text, str) and len(text) < 300]
    for _ in range(300):
        characters = list(texts[rng.integers(len(texts))])
        for i in rng.integers(len(characters), size=rng.integers(1, 12)):
            characters[i] = str(rng.choice([*'",;\t\n #.-e(°', ""]))
        try:
            assert np.isfinite(load("".join(characters)).values).all()
        except ValueError as error:
            assert "data.csv: " in str(error) and "\n" not in str(error)


def workbook(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


SHEET = [["Angles"], [], [None, "Phi", "Psi", "Omega"], *([None, *row] for row in DEGREES)]


def test_excel(load):
    data = load(workbook(cover=[["Year", 2024]], angles=[*SHEET, [None, 1, 2]]), name="a.xlsx")
    assert_clean(data)
    assert (data.rows.tolist(), data.dropped) == ([4, 5, 6, 7], {"Omega is missing": 1})


def test_excel_numbers_ignore_the_decimal_option(load):
    data = load(workbook(a=[["height"], [1.234], ["2,5"]]), "height", decimal=",")
    assert data.values.tolist() == [[1.234], [2.5]]


def test_excel_sheets(load, monkeypatch):
    contents = workbook(first=SHEET[:-1], second=SHEET)
    with pytest.raises(ValueError, match="first, second; choose one with the sheet option"):
        load(contents)
    with pytest.raises(ValueError, match="no sheet 'third'"):
        load(contents, sheet="third")
    assert_clean(load(contents, sheet="Second"))
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"twcm_jax\[excel\]"):
        load(contents)


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def test_npy(load):
    assert_clean(load(npy(np.asfortranarray(DEGREES, ">f4")), units="degrees"))
    fields = [("site", "S3"), ("phi", "f8"), ("psi", "f8"), ("omega", "f8")]
    data = load(npy(np.array([("abc", *row) for row in DEGREES], fields)), by="site")
    assert_clean(data)
    assert data.groups == (("abc",),)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (npy(np.array([{}], object)), "pickled"),
        (npy(np.ones((1, 2, 4, 3))), r"shape \(1, 2, 4, 3\)"),
        (npy(np.ones((4, 3), complex)), "real number"),
        (npy(np.ones((4, 3)))[:-8], "cut short"),
        (npy(np.ones((4, 3)))[:20], "cannot be read as a .npy file"),
        (npy(np.ones((0, 3))), "no data"),
    ],
    ids=range(6),
)
def test_bad_npy(load, contents, message):
    with pytest.raises(ValueError, match=message):
        load(contents)


def test_oversized_file_is_refused_unread(tmp_path):
    path = tmp_path / "huge.csv"
    with path.open("wb") as stream:
        stream.truncate(source.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 512 MiB"):
        read_table(path)


def test_limit_applies_after_expansion(load, monkeypatch):
    monkeypatch.setattr(source, "MAX_BYTES", 10_000)
    contents = (HEADER + BODY * 1000).encode()
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/workbook.xml", contents)
    for packed in (*(m.compress(contents) for m in (gzip, bz2, lzma)), archive.getvalue()):
        with pytest.raises(ValueError, match="once expanded"):
            load(packed)
