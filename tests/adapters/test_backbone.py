import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import circular_distance

import twcm_jax as tw

ANGLES = np.random.default_rng(0).uniform(-np.pi, np.pi, (2, 7, 3))
NAMES = ["MET", "GLN", "ILE", "PHE", "VAL", "LYS", "GLY"]


def with_open_ends(angles):
    angles = angles.copy()
    angles[..., 0, 0] = angles[..., -1, 1:] = np.nan
    return angles


def measured(atoms):
    """Bond lengths, bond angles in degrees, and torsions, as gemmi finds them."""
    gemmi = pytest.importorskip("gemmi")
    p = [gemmi.Position(*atom) for atom in np.reshape(atoms, (-1, 3)).tolist()]
    return (
        np.array([a.dist(b) for a, b in zip(p, p[1:], strict=False)]),  # noqa: RUF007
        np.rad2deg([gemmi.calculate_angle(*p[i : i + 3]) for i in range(len(p) - 2)]),
        np.array([gemmi.calculate_dihedral(*p[i : i + 4]) for i in range(len(p) - 3)]),
    )


def test_the_chain_has_the_given_torsions_and_standard_geometry():
    atoms = tw.backbone(with_open_ends(ANGLES))
    assert atoms.shape == (2, 7, 3, 3)
    np.testing.assert_array_equal(atoms, tw.backbone(ANGLES))
    np.testing.assert_allclose(atoms[0, 0, :2], [[0, 0, 0], [1.458, 0, 0]])
    for chain, angles in zip(atoms, ANGLES, strict=True):
        lengths, bends, torsions = measured(chain)
        np.testing.assert_allclose(lengths, np.resize([1.458, 1.525, 1.329], 20))
        np.testing.assert_allclose(bends, np.resize([111.2, 116.2, 121.7], 19))
        assert circular_distance(torsions, angles.ravel()[1:-2]).max() < 1e-10
    np.testing.assert_allclose(tw.backbone(ANGLES[0, :1]), atoms[0, :1])


def test_gradients_are_those_of_turning_about_each_bond_and_padding_spoils_none():
    angles = with_open_ends(ANGLES)
    angles[1, 4, 1:] = angles[1, 5:] = np.nan
    real = np.arange(7) < np.array([[7], [5]])
    atoms = np.asarray(tw.backbone(angles))
    np.testing.assert_array_equal(np.isnan(atoms).any((-1, -2)), ~real)
    np.testing.assert_array_equal(atoms[real], tw.backbone(ANGLES)[real])

    def loss(angles):
        return jnp.where(real[..., None, None], tw.backbone(angles) ** 2 / 2, 0).sum() + (
            tw.backbone(angles)[:, :5, :, 2].sum()
        )

    pulls = np.where(real[..., None, None], atoms, 0)
    pulls[:, :5, :, 2] += 1
    expected = np.zeros((2, 21))
    for c, (p, pull) in enumerate(
        zip(atoms.reshape(2, 21, 3), pulls.reshape(2, 21, 3), strict=True)
    ):
        end = 3 * real[c].sum()
        for k in range(1, end - 2):
            axis = (p[k + 1] - p[k]) / np.linalg.norm(p[k + 1] - p[k])
            expected[c, k] = (np.cross(axis, p[k + 2 : end] - p[k]) * pull[k + 2 : end]).sum()
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(angles).reshape(2, 21), expected, atol=1e-9)


def test_float32_holds_at_a_thousand_residues_without_a_loop(tmp_path):
    regular = np.deg2rad([[[-57, -47, 180]], [[-120, 135, 180]], [[57, 47, 180]]]).repeat(1000, 1)
    coil = np.random.default_rng(1).uniform(-np.pi, np.pi, (1, 1000, 3))
    angles = np.concatenate([regular, coil]).astype(np.float32)
    atoms = tw.backbone(angles)
    assert atoms.dtype == np.float32
    assert abs(atoms - tw.backbone(angles.astype(float))).max() < 0.05
    for chain, given in zip(atoms, angles, strict=True):
        lengths, _, torsions = measured(chain)
        np.testing.assert_allclose(lengths, np.resize([1.458, 1.525, 1.329], 2999), atol=1e-3)
        assert circular_distance(torsions, given.ravel()[1:-2]).max() < 1e-3
    assert "while" not in jax.jit(tw.backbone).lower(angles).as_text()
    # This strand runs past the format's lowest coordinate.
    tw.write_pdb(-atoms[1], tmp_path / "long.pdb")
    assert atoms[1].max() > 1000
    assert circular_distance(tw.read(tmp_path / "long.pdb").values, -angles[1, 1:-1]).max() < 3e-3


def test_a_written_file_gives_the_angles_and_names_back(tmp_path):
    gemmi, path = pytest.importorskip("gemmi"), tmp_path / "chains.pdb"
    angles, names = with_open_ends(ANGLES), np.array([NAMES, [*NAMES[:5], "", ""]])
    angles[1, 4, 1:] = angles[1, 5:] = np.nan
    tw.write_pdb(tw.backbone(angles), path, resnames=names)
    chains = tw.read(path).chains()
    np.testing.assert_array_equal(chains.resnames, names)
    np.testing.assert_array_equal(chains.observed, ~np.isnan(angles))
    assert circular_distance(chains.values, angles)[chains.observed].max() < 3e-3

    first, second = (model["A"] for model in gemmi.read_structure(str(path)))
    assert (len(first), len(second)) == (7, 5)
    assert [(a.name, a.element.name) for a in first[0]] == [("N", "N"), ("CA", "C"), ("C", "C")]
    for i in range(1, 6):
        found = gemmi.calculate_phi_psi(first[i - 1], first[i], first[i + 1])
        found = [*found, gemmi.calculate_omega(first[i], first[i + 1])]
        assert circular_distance(np.array(found), angles[0, i]).max() < 3e-3


@pytest.mark.parametrize(
    ("atoms", "names", "message"),
    [
        (ANGLES, None, r"shape \(..., length, 3, 3\)"),
        (np.full((2, 3, 3), np.nan), None, "must be finite"),
        (np.zeros((3, 3, 3)), "MKV", "a name for each residue"),
        (np.zeros((1, 3, 3)), ["alanine"], "three letters"),
        (np.zeros((1, 3, 3)), [7], "three letters"),
        (np.zeros((2, 1, 3, 3)), [["ALA"], [""]], "chain 2 has no residue"),
        (np.zeros((10_000, 3, 3)), None, "up to 9,999 residues"),
        (2e4 * np.eye(3)[None], None, "20,000 Å across"),
    ],
)
def test_what_cannot_be_written_leaves_the_old_file(atoms, names, message, tmp_path):
    path = tmp_path / "old.pdb"
    path.write_text("old")
    with pytest.raises(ValueError, match=message):
        tw.write_pdb(atoms, path, resnames=names)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_bad_angles():
    for shape in [(3,), (5, 2), (0, 3)]:
        with pytest.raises(ValueError, match=r"shape \(..., length, 3\)"):
            jax.jit(tw.backbone)(np.zeros(shape))
    with pytest.raises(ValueError, match="infinite"):
        tw.backbone(np.full((2, 3), np.inf))
