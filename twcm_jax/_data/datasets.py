"""The loader of the data sets that ship with the package."""

from dataclasses import replace
from importlib import resources

import numpy as np

from twcm_jax._io.dataset import Dataset
from twcm_jax._io.reading import Names, read

_PROTEIN = (
    "pdb_xray_phi_psi_omega.csv",
    "phi,psi,omega",
    "Backbone angles from the wwPDB entries 19HC, 1A28, 1HVR, 4E43, 5PTI, 1EJG, 1UBI, 3HSY, 3O21, "
    "1A8O, 4CUP and 4ZHL, by their depositors (CC0); computed with gemmi.",
)
_BUOY = (
    "ndbc_41002_2018_summer.csv",
    "wind_dir,wave_dir,wave_height",
    "NOAA National Data Buoy Center, station 41002, 2018-06-17 to 2018-08-01 (public domain).",
)
_SIDE_CHAINS = (
    "pdb_xray_side_chains.csv",
    "phi,psi,omega,chi1,chi2,chi3,chi4",
    "Backbone and side-chain angles from the wwPDB entries 19HC, 1A28, 1HVR, 4E43, 5PTI, 1BD2, "
    "3KPR and 3PWP, by their depositors (CC0); computed with twcm_jax.",
)
_SETS = {"protein": _PROTEIN, "helix": _PROTEIN, "buoy": _BUOY, "side_chains": _SIDE_CHAINS}


def load_dataset(
    name: str, columns: Names | None = None, *, by: Names | None = None, missing: str | None = None
) -> Dataset:
    """Real data to try, with angles in radians. The first of its `notes` is the data's credit.

    Args:
        name: "protein" (φ, ψ and ω of 4,187 residues in 12 X-ray structures), "helix" (the 1,905 of
            those with -100° ≤ φ ≤ -30°, -80° ≤ ψ ≤ 0° and |ω| > 120°), "side_chains" (φ, ψ, ω and
            χ₁ to χ₄ of 4,840 residues in 8 X-ray structures), or "buoy" (1,072 hourly wind
            directions, wave directions and wave heights in metres).
        columns: other columns than those. The buoy also has wind_speed, in m/s.
        by: columns to group by, as in `read`. The proteins have pdb, chain, resnum and resname,
            "protein" and "helix" also next_resname, and the buoy has time_utc.
        missing: "drop" or "keep", as in `read`. Only "side_chains" has missing cells. Few residues
            have all seven angles, so they are kept unless `columns` is given.
    """
    if name not in _SETS:
        raise ValueError(f"unknown data set {name!r}; use one of {', '.join(_SETS)}")
    file, default, credit = _SETS[name]
    if missing is None:
        missing = "drop" if columns else "keep"
    with resources.as_file(resources.files(__package__) / file) as path:
        # The sets are fixed, so that results on them can be compared: the buoy keeps its calms.
        data = read(
            path, columns or default, units="degrees", by=by, missing=missing, keep_suspect=True
        )
        data = replace(data, notes=(credit,))
        if name != "side_chains":
            # Residues that lack an angle are not in the file, so its chains are not whole.
            data = replace(data, _residues=None)
        return _helices(data, read(path, default, units="degrees")) if name == "helix" else data


def _helices(data: Dataset, backbone: Dataset) -> Dataset:
    phi, psi, omega = np.rad2deg(backbone.values).round(6).T
    keep = (phi >= -100) & (phi <= -30) & (psi >= -80) & (psi <= 0) & (abs(omega) > 120)
    data = replace(data, values=data.values[keep], rows=data.rows[keep])
    if data.group_index is None:
        return data
    used, index = np.unique(data.group_index[keep], return_inverse=True)
    return replace(data, groups=tuple(data.groups[i] for i in used), group_index=index)
