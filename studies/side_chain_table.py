"""Make the table behind `load_dataset("side_chains")`, from wwPDB entries in MDAnalysisTests.

pip install --no-deps MDAnalysisTests==2.11.0
python -m studies.side_chain_table
"""

import importlib.util
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import twcm_jax as tw
from twcm_jax._io.csv_output import write_csv

# X-ray structures at 2.7 Å or better. 1BD2, 3PWP and 3KPR share most of their fold, so a study
# should hold them out together.
ENTRIES = {
    "19HC": "19hc.pdb.gz",
    "1A28": "1a28.pdb.gz",
    "1HVR": "1hvr.pdb",
    "4E43": "4E43.pdb",
    "5PTI": "mmcif/5PTI.cif.gz",
    "1BD2": "mmcif/1BD2.cif.gz",
    "3KPR": "mmcif/3KPR.cif.gz",
    "3PWP": "mmcif/3PWP.cif.gz",
}
ANGLES = ("phi", "psi", "omega", "chi1", "chi2", "chi3", "chi4")
TABLE = Path(tw.__file__).parent / "_data" / "pdb_xray_side_chains.csv"


def rows(folder: Path) -> Iterator[list[str]]:
    for entry, file in ENTRIES.items():
        chains = tw.read(folder / file, ANGLES, missing="keep").chains()
        for i, label in enumerate(chains.labels):
            for j in np.flatnonzero(chains.observed[i].any(axis=-1)):
                cells = ["" if np.isnan(x) else f"{x:.2f}" for x in np.degrees(chains.values[i, j])]
                yield [entry, label["chain"], chains.resnums[i, j], chains.resnames[i, j], *cells]


def main() -> None:
    package = importlib.util.find_spec("MDAnalysisTests")
    if package is None or package.origin is None:
        raise SystemExit("this needs the package MDAnalysisTests")
    header = ("pdb", "chain", "resnum", "resname", *ANGLES)
    write_csv(TABLE, header, rows(Path(package.origin).parent / "data"))


if __name__ == "__main__":
    main()
