"""Formats that are not read, so that a refusal can name them."""

import re

_AS_CSV = "save its table as CSV"
_AS_PDB = "convert it to PDB or mmCIF"
_UNPACK = "unpack it first"
_NO_TABLE = "give the file of numbers itself"
_TEXT = rb"(?:\xef\xbb\xbf)?\s*"
# Weather services put a short heading before a message that they transmit.
_BULLETIN = rb"(?s)(?:.{0,80}\r\r\n)?"
# For each format: how its contents start, and what to do.
_SIGNATURES = {
    "a GRIB file": (_BULLETIN + rb"GRIB.{3}[\x01\x02]", "convert it to netCDF"),
    "a BUFR file": (_BULLETIN + rb"BUFR.{3}[\x02-\x04]", _AS_CSV),
    "an HDF4 file": (rb"\x0e\x03\x13\x01", "convert it to netCDF"),
    "netCDF written as text (CDL)": (rb"netcdf \S+ \{", "convert it with ncgen"),
    "ISD in its fixed-width form": (
        rb"\d{4}\w{6}\d{17}\w[+-]\d{5}[+-]\d{6}",
        "use ISD's CSV files",
    ),
    "a list of METAR reports": (rb"(?:METAR |SPECI )?[A-Z]{4} \d{6}Z ", "decode them to CSV"),
    "a FITS file": (rb"SIMPLE  = {20}T", _AS_CSV),
    "a Parquet file": (rb"PAR1\x15", _AS_CSV),
    "an Arrow or Feather file": (rb"ARROW1\x00|FEA1\x00", _AS_CSV),
    "a MATLAB file": (rb"MATLAB \d\.\d MAT-file", _AS_CSV),
    "an R data file": (rb"(?:RD[XA][23]\n)?X\n\x00\x00", _AS_CSV),
    "a Stata file": (rb"<stata_dta>", _AS_CSV),
    "an SPSS file": (rb"\$FL[23]@", _AS_CSV),
    "an SQLite database": (rb"SQLite format 3\x00", _AS_CSV),
    "a Python pickle": (rb"\x80[\x02-\x05]", "save its array as .npy or CSV"),
    "an old or password-protected Excel file": (rb"\xd0\xcf\x11\xe0", "save it as .xlsx or CSV"),
    "a PDF document": (rb"%PDF-", _NO_TABLE),
    "a picture in a binary format": (
        rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\x00|MM\x00\*",
        _NO_TABLE,
    ),
    "compressed with Zstandard": (rb"\x28\xb5\x2f\xfd", _UNPACK),
    "compressed with Unix compress": (rb"\x1f\x9d", _UNPACK),
    "a 7-Zip or RAR archive": (rb"7z\xbc\xaf|Rar!\x1a", _UNPACK),
    "a tar archive": (rb"(?s).{257}ustar[\x00 ]", _UNPACK),
    "JSON": (_TEXT + rb'(?:\{\s*"|\[\s*[\[{])', _AS_CSV),
    "a web page": (_TEXT + rb"(?i:<!doctype html|<html[ >]\s*<)", _NO_TABLE),
    "XML": (_TEXT + rb"<\?xml", _AS_CSV),
    "a MOL2 file": (rb"(?:#.*\n|\s)*@<TRIPOS>", _AS_PDB),
    "an SDF or MOL file": (rb"(?:.*\n){3}.*V[23]000", _AS_PDB),
    "a LAMMPS data file": (rb"LAMMPS (?:data file|Description)", _AS_PDB),
    "DSSP's own output": (rb"==== Secondary Structure Def", "give the structure itself"),
    "a GROMOS coordinate file": (rb"(?s)TITLE\s.*\nEND\s.*POSITION", "convert it to GRO"),
    "a GROMACS energy file": (rb"\xff\xff\x26\xfd", "write an .xvg file with gmx energy"),
    "a GROMACS checkpoint": (rb"\x00\x02\x9f\x29", "give the trajectory"),
}
_SUFFIXES = {
    ".mmtf": ("an MMTF file", _AS_PDB),
    ".bcif": ("a BinaryCIF file", _AS_PDB),
    ".mae": ("a Maestro file", _AS_PDB),
    ".fasta": ("a FASTA sequence", "give a structure"),
    ".shp": ("a shapefile", _AS_CSV),
    ".sas7bdat": ("a SAS file", _AS_CSV),
    ".orc": ("an ORC file", _AS_CSV),
    ".tng": ("a TNG trajectory", "convert it to XTC"),
}
# TPR, PSF, PRMTOP, and GROMACS's text topologies.
_TOPOLOGY = re.compile(
    rb"\x00\x00\x00.\x00\x00\x00.VERSION |PSF\b.*\s+\d+ !NTITLE|%VERSION +VERSION_STAMP"
    rb"|(?:[;#].*\n|\s)*\[ *(?:defaults|moleculetype|atomtypes) *\]"
)


def refuse_other_formats(head: bytes, suffix: str) -> None:
    """Raise if a file with this start and suffix is in a known format that is not read."""
    if _TOPOLOGY.match(head) or suffix in (".tpr", ".psf", ".prmtop", ".parm7"):
        raise ValueError(
            "is a topology, which only names the atoms; give a trajectory as the file, "
            "and this in the topology option"
        )
    known = (
        (name, advice) for name, (start, advice) in _SIGNATURES.items() if re.match(start, head)
    )
    if found := next(known, _SUFFIXES.get(suffix)):
        raise ValueError(f"is {found[0]}, which is not read; {found[1]}")
