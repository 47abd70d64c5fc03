"""`sparse4d simulate`, on sensors small enough to take a moment."""

import sys

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pydantic import ValidationError

from sparse4d import InputError
from sparse4d.drivers._files import open_recording
from sparse4d.drivers._specimens.conditions import PAPER_CONDITIONS, Conditions
from sparse4d.service._cli.main import application
from tests.drivers.files.writers import read

abtem = pytest.importorskip("abtem")
ase = pytest.importorskip("ase")

from sparse4d.drivers._specimens import multislice, structure_files, structures  # noqa: E402

SMALL = {"sensor": 32, "detector_pixel_mrad": 2.5, "semiangle_mrad": 21, "scan_step_nm": 0.025}
COPPER = """data_Cu
_symmetry_space_group_name_H-M 'F m -3 m'
_cell_length_a 3.6
_cell_length_b 3.6
_cell_length_c 3.6
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 90
loop_
_atom_site_label
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
Cu1 0 0 0
"""
MOLECULE = "2\na heavy atom, and a light one below it to the right\nGe 0 0 0\nC 3 1.5 0\n"
POSCAR = "Cu\n3.6\n0 .5 .5\n.5 0 .5\n.5 .5 0\nCu\n1\nDirect\n0 0 0\n"


def simulate(specimen, out, *flags, **conditions):
    given = [f"--{name.replace('_', '-')}={v}" for name, v in (SMALL | conditions).items()]
    command = ["simulate", str(specimen), f"--out={out}", *given, *flags]
    application()(command, standalone_mode=False)
    return out


def saved(folder, name, text, encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


def short(value):
    return str(value)[:12]


def from_file(path, conditions, *cut):
    return structure_files.from_file(path, conditions, np.random.default_rng(0), *cut)


def mean_counts(atoms, conditions):
    cube = np.empty((*conditions.scan, conditions.sensor**2))
    for tile in multislice.tiles(atoms, conditions, lambda _: None):
        parts = tile.to_rows, tile.to_columns, tile.coarse
        cube[tile.rows, tile.columns] = np.einsum("ya,xb,abp->yxp", *parts, optimize=True)
    return cube.reshape(*conditions.scan, conditions.sensor, conditions.sensor)


@pytest.mark.parametrize("defocus_nm", [0, 3])
def test_plane_waves_sum_to_abtems_own_scanned_probe(monkeypatch, defocus_nm):
    monkeypatch.setattr(multislice, "SOURCE_SIGMA_A", 0)
    conditions = Conditions(**SMALL | {"semiangle_mrad": 25}, scan=(4, 7), defocus_nm=defocus_nm)
    atoms = ase.Atoms("AuSi", [(0.3, 0.1, 0), (1.4, 0.9, 5)])
    corner = np.array(conditions.field_a[::-1]) / 2 - conditions.cell_a / 2
    cell = multislice.cut_cell(atoms, tuple(corner), conditions.cell_a)
    probe = abtem.Probe(
        energy=100e3, semiangle_cutoff=25, defocus=cell.cell[2, 2] / 2 + 10 * defocus_nm
    )
    scan = abtem.CustomScan(0.25 * np.argwhere(np.ones((4, 7)))[:, ::-1] - corner)
    waves = probe.multislice(multislice.potential(cell, conditions), scan, lazy=False).array
    plain = np.fft.fftshift(np.abs(np.fft.fft2(waves)) ** 2, axes=(1, 2))[:, 16:48, 16:48]
    plain = conditions.electrons * plain.transpose(0, 2, 1).reshape(4, 7, 32, 32)
    ours = mean_counts(atoms, conditions)
    inside = np.hypot(*np.mgrid[-16:16, -16:16]) < 7  # the apertures' soft edges differ
    plain *= ours[..., inside].sum() / plain[..., inside].sum()
    contrast = plain[..., inside].std(axis=(0, 1)).mean()
    assert np.sqrt(np.mean((ours - plain)[..., inside] ** 2)) < 0.06 * contrast


def test_atoms_lie_where_the_file_says_and_pull_the_centre_of_mass(tmp_path):
    # 12 Å is wider than one simulation cell's usable part, so this scan is made in tiles.
    source = saved(tmp_path, "pair.xyz", MOLECULE)
    cube, recording = read(simulate(source, tmp_path / "a.h5", scan="23x49"))
    y, x = np.mgrid[-16:16, -16:16]
    dark_field = cube[..., np.hypot(y, x) > 11].sum(axis=-1)
    assert np.unravel_index(dark_field.argmax(), (23, 49)) == (11 - 3, 24 - 6)
    assert np.unravel_index(dark_field[:, 26:].argmax(), (23, 23)) == (11 + 3, 24 + 6 - 26)
    com_y, com_x = ((cube * axis).sum(axis=(2, 3)) / cube.sum(axis=(2, 3)) for axis in (y, x))
    assert com_y[6, 18] > 0.1 > -0.1 > com_y[10, 18]
    assert com_x[8, 16] > 0.1 > -0.1 > com_x[8, 20]
    assert cube[22, 0].sum() == pytest.approx(20e-12 / 760 / 1.602177e-19, rel=0.01)
    optics = recording.optics
    assert recording.simulated
    assert (optics.scan_step_nm, optics.centre, optics.voltage_kv) == (0.025, (16, 16), 100)


def test_the_compact_form_is_within_a_fraction_of_the_shot_noise(tmp_path):
    conditions = Conditions(**SMALL, scan=(14, 20))
    exact = mean_counts(structures.y5si3(conditions, np.random.default_rng(4)), conditions)
    path = simulate("Y5Si3", tmp_path / "a.h5", "--compact", "--seed=4", scan="14x20")
    with open_recording(path) as recording:
        compact = recording.source.mean_counts(np.arange(280), slice(None)).reshape(exact.shape)
    noise = np.sqrt(exact.mean(axis=(0, 1)))
    assert np.sqrt(np.mean(((compact - exact) / noise) ** 2)) < 0.3


def named(name):
    conditions = Conditions(**PAPER_CONDITIONS[name])
    atoms = structures.NAMED[name](conditions, np.random.default_rng(0))
    xy = atoms.positions[:, :2] / conditions.field_a[::-1]
    seen = ((xy > 0) & (xy < 1)).all(axis=1) & (atoms.numbers != 6)
    return atoms[seen], xy[seen]


def test_y5si3_has_its_formula():
    numbers = named("y5si3")[0].numbers
    assert (numbers == 39).sum() / (numbers == 14).sum() == pytest.approx(5 / 3, rel=0.1)


def test_the_interface_has_cdte_above_silicon():
    atoms, xy = named("interface")
    assert set(atoms[xy[:, 1] < 0.45].symbols) == {"Cd", "Te"}
    assert set(atoms[xy[:, 1] > 0.55].symbols) == {"Si"}


def test_the_defect_lattice_has_its_dopant_and_its_vacancy():
    atoms, xy = named("defects")
    assert_allclose(xy[atoms.numbers == 74], [[0.55, 0.45]] * 2, atol=0.06)
    sites = np.argwhere(np.ones((20, 20))) * 0.005 + (0.45, 0.1)
    emptiest = np.linalg.norm(sites[:, None] - xy, axis=2).min(axis=1).max()
    assert 27.54 * emptiest > 1.7  # in the whole lattice no point is over 1.44 Å from a column


@pytest.mark.parametrize(("name", "text"), [("cu.cif", COPPER), ("POSCAR", POSCAR)], ids=short)
def test_a_crystal_fills_the_field_to_the_thickness(tmp_path, name, text):
    conditions = Conditions(**SMALL, scan=(40, 60))
    atoms = from_file(saved(tmp_path, name, text), conditions, (1, 1, 0), 3)
    volume = np.prod(np.array(conditions.field_a) + conditions.cell_a + 4) * 30
    assert len(atoms) / volume == pytest.approx(4 / 3.6**3, rel=0.1)
    gaps = np.diff(np.sort(atoms.positions[:, 2]))
    assert np.ptp(gaps[gaps > 0.01]) < 1e-6  # its planes are level


@pytest.mark.parametrize(
    ("name", "text", "shares"),
    [
        (
            "alloy.cif",
            COPPER.replace("Cu1 0 0 0", "_atom_site_occupancy\nCu1 0 0 0 0.5\nAu1 0 0 0 0.25"),
            {29: 0.5, 79: 0.25},
        ),
        (
            "kirkland.xyz",
            "cell\n3.6 3.6 0.9\n29 0 0 0 0.4 0.08\n79 1.8 1.8 0 1 0.08\n-1\n",
            {29: 0.4, 79: 1},
        ),
    ],
)
def test_sites_are_filled_by_their_occupancy(tmp_path, name, text, shares):
    conditions = Conditions(**SMALL, scan=(200, 200))
    atoms = from_file(saved(tmp_path, name, text), conditions, None, 3.6)
    sites = 4 / 3.6**3 * 36 * (conditions.field_a[0] + conditions.cell_a + 4) ** 2
    found = {number: (atoms.numbers == number).sum() / sites for number in set(atoms.numbers)}
    assert found == pytest.approx(shares, rel=0.08)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    ("name", "text"), [("cu.CIF", f"# a in Å\n{COPPER}"), ("a.XYZ", MOLECULE), ("a.vasp", POSCAR)]
)
def test_structure_files_read_as_people_save_them(tmp_path, name, text, encoding):
    conditions = Conditions(**SMALL, scan=(4, 6))
    clean = from_file(saved(tmp_path, name.lower(), text), conditions)
    untidy = text.replace("\n", "\r\n") + "\r\n\r\n"
    assert from_file(saved(tmp_path, name, untidy, encoding), conditions) == clean


@pytest.mark.parametrize(
    ("name", "text", "flags", "message"),
    [
        ("a.cif", "shopping list", [], "not a structure"),
        ("a.xyz", "3\n\nC 0 0 0\n", [], "not a structure"),
        ("a.xyz", "1\n\nC 0 nan 0\n", [], "not finite"),
        ("a.xyz", "1\n\nX 0 0 0\n", [], "no scattering factor for X"),
        ("a.xyz", "2\n\nC 0 0 0\nC 0 0 1e9\n", [], "thick"),
        ("a.gpw", "anything", [], "not a structure"),
        ("a.xyz", MOLECULE, ["--zone-axis=110"], "needs a structure with a cell"),
        ("a.xyz", MOLECULE, ["--thickness-nm=3"], "periodic along the beam"),
        ("a.cif", COPPER, ["--zone-axis=1,1"], "three whole numbers"),
        ("a.cif", COPPER, ["--thickness-nm=200", "--scan=4096x4096"], "over 20,000,000 atoms"),
    ],
)
def test_a_bad_structure_is_refused_and_leaves_no_file(tmp_path, name, text, flags, message):
    with pytest.raises(InputError, match=message):
        simulate(saved(tmp_path, name, text), tmp_path / "out.h5", *flags)
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        ({"semiangle_mrad": 60}, "does not fit the sensor"),
        ({"defocus_nm": 500}, "too wide"),
        ({"dwell_ms": 1000}, "overflow"),
    ],
)
def test_conditions_that_cannot_be_simulated_are_refused(tmp_path, conditions, message):
    with pytest.raises(ValidationError, match=message):
        simulate("y5si3", tmp_path / "a.h5", **conditions)


def test_a_scan_that_the_disk_cannot_hold_is_refused_at_once(tmp_path):
    with pytest.raises(InputError, match="8,796,093,022,208 bytes"):
        simulate("y5si3", tmp_path / "a.h5", scan="4096x4096", sensor=512, scan_step_nm=0.001)


def test_the_file_records_how_it_was_made(tmp_path):
    source = saved(tmp_path, "cu.cif", COPPER)
    simulate(source, tmp_path / "a.h5", "--zone-axis=[1-10]", "--thickness-nm=0.5", scan="2x3")
    with h5py.File(tmp_path / "a.h5") as file:
        assert (file.attrs["specimen"], file.attrs["seed"]) == ("cu.cif", 2309)
        assert (file.attrs["zone_axis"].tolist(), file.attrs["thickness_nm"]) == ([1, -1, 0], 0.5)
        assert set(file["atoms/numbers"]) == {29}


def test_the_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "abtem", None)
    monkeypatch.delitem(sys.modules, multislice.__name__)
    monkeypatch.delattr(sys.modules[multislice.__package__], "multislice")
    with pytest.raises(InputError, match=r"pip install .*\[simulate\]"):
        simulate("y5si3", tmp_path / "a.h5")
