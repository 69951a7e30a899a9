"""A blob off centre, in an oblique scan, comes out where it is through every format."""

import h5py
import ismrmrd
import nibabel
import numpy as np
import pytest
import torch

from tests.helpers import close, noisy_kspace
from tests.io import scanners
from tests.io.scanners import (
    CENTRE,
    OBLIQUE,
    SIEMENS,
    Line,
    acquisition,
    as_nifti,
    blob_error,
    blob_image,
    blob_kspace,
    grid,
    header,
    write_ismrmrd,
    zero_filled,
)
from torchslm import mri
from torchslm.io import read_array, read_scan, write_image
from torchslm.io.formats import cfl
from torchslm.operators import NUFFT

# Interleaved, as scanners measure them, and 3 mm apart.
OFFSETS = 3.0 * np.array([-4, -2, 0, 2, 4, -3, -1, 1, 3])
VENDORS = {"": -1, "<systemVendor>SIEMENS</systemVendor>": 1}


def slices(system="", offsets=OFFSETS):
    k, found = grid((32, 15), (1 / 96, 1 / 45)), []
    for number, offset in enumerate(offsets):
        at = CENTRE + offset * OBLIQUE[2]
        kspace = blob_kspace(k, at, sign=VENDORS[system])
        found += [acquisition(kspace[:, y], y, slice=number, position=at) for y in range(15)]
    xml = header((32, 15, 1), (96, 45, 2), (16, 15, 1), (48, 45, 2), [(0, 14, 7)], system=system)
    return write_ismrmrd("a.h5", xml, found)


@pytest.mark.parametrize("system", VENDORS)
def test_ismrmrd_slices(system):
    nifti = as_nifti(slices(system))
    assert nifti.shape == (15, 16, 9)
    assert nifti.header.get_zooms() == pytest.approx((3, 3, 3))
    assert blob_error(nifti) < 0.1
    assert blob_error(as_nifti("a.h5", shape=(13, 15))) < 0.1


@pytest.mark.parametrize("system", VENDORS)
def test_an_ismrmrd_volume(system):
    kspace = blob_kspace(grid((16, 15, 12), (1 / 48, 1 / 45, 1 / 36)), sign=VENDORS[system])
    found = [acquisition(kspace[:, y, z], y, z, position=CENTRE) for y, z in np.ndindex(15, 12)]
    xml = header((16, 15, 12), (48, 45, 36), (16, 30, 9), (48, 45, 27), system=system)
    nifti = as_nifti(write_ismrmrd("a.h5", xml, found))
    assert nifti.shape == (30, 16, 9)
    assert blob_error(nifti) < 0.1


def gridded(scan):
    """The adjoint, with the ramp that evens out the density of spokes."""
    ramp = scan.trajectory[..., -2:].norm(dim=-1) + 0.005
    return scan.restore(NUFFT(scan.shape, scan.trajectory).adjoint(scan.kspace[:, 0] * ramp))


@pytest.mark.parametrize(("turn", "ndim"), [(0, 2), (0.05, 3)], ids=["aligned", "rotated"])
def test_a_stack_of_stars(turn, ndim):
    found = []
    for spoke, z in np.ndindex(20, 10):
        angle = np.pi * spoke / 20 + turn * z
        points = np.outer(np.arange(-16, 16) / 32, [np.cos(angle), np.sin(angle)])
        data = blob_kspace(np.c_[points / 3, np.full(32, (z - 5) / 30)])
        found.append(acquisition(data, spoke, z, points=points, position=CENTRE))
    limits = [(0, 19, 0), (0, 9, 5)]
    xml = header((32, 20, 10), (96, 96, 30), (16, 16, 8), (48, 48, 24), limits, "radial")
    assert len(read_scan(write_ismrmrd("a.h5", xml, found)).shape) == ndim
    nifti = as_nifti("a.h5", gridded)
    assert nifti.shape == (16, 16, 8)
    assert blob_error(nifti) < 0.2


def test_ismrmrd_images():
    with ismrmrd.Dataset("a.h5") as file:
        for number, offset in enumerate(OFFSETS):
            at = CENTRE + offset * OBLIQUE[2]
            pixels = blob_image(at + grid((20, 16), (2.5, 3)) @ OBLIQUE[[1, 0]])
            image = ismrmrd.Image.from_array(pixels.astype(np.float32), transpose=False)
            image.slice, image.position, image.field_of_view = number, tuple(at), (48, 50, 2)
            image.read_dir, image.phase_dir, image.slice_dir = map(tuple, OBLIQUE)
            file.append_image("images", image)
    assert blob_error(as_nifti("a.h5")) < 0.1


def test_siemens_slices_and_volumes(folder):
    k, lines = grid((32, 18), (1 / 96, 1 / 54)), []
    for number, offset in enumerate(OFFSETS):
        at = CENTRE + offset * SIEMENS[2]
        kspace = blob_kspace(k, at, SIEMENS, sign=1)
        lines += [Line(kspace[:, y], (y, 0, number), (), (9, 0), at) for y in range(18)]
    wider = '<ParamDouble."flPhaseOS">  { <Precision> 6  0.200000  }'
    slabs = [scanners.measurement(lines, scanners.protocol(16, 18, (48, 45, 2)), xprotocol=wider)]
    kspace = blob_kspace(grid((32, 15, 12), (1 / 96, 1 / 45, 1 / 36)), CENTRE, SIEMENS, sign=1)
    lines = [Line(kspace[:, y, z], (y, 0, 0, z), (), (7, 6), CENTRE) for y, z in np.ndindex(15, 12)]
    depth = {"sKSpace.lPartitions": 12, "sKSpace.lImagesPerSlab": 10}
    depth |= {"sKSpace.dSliceOversamplingForDialog": 0.2}
    slabs += [scanners.measurement(lines, scanners.protocol(16, 15, (48, 45, 30)) | depth)]
    path = scanners.write_siemens(folder / "a.dat", *slabs)
    for key, shape in (("1", (16, 15, 9)), (None, (16, 15, 10))):
        nifti = as_nifti(path, key=key)
        assert nifti.shape == shape
        assert blob_error(nifti) < 0.1


def test_the_air_in_a_real_phantom_is_on_top(data):
    """The patient lies supine, so the water's flat surface faces the front."""
    nifti = as_nifti(data / "formats/siemens_phantom_2coil.dat")
    image = np.atleast_3d(nifti.get_fdata())
    wet = nibabel.affines.apply_affine(nifti.affine, np.argwhere(image > 0.2 * image.max()))
    front, back = (np.ptp(wet[np.argsort(sign * wet[:, 1])[-200:], 0]) for sign in (1, -1))
    assert front > 1.3 * back


def dicom_slices(offsets=OFFSETS, tilt=0.0):
    for offset in offsets:
        points = CENTRE + offset * (OBLIQUE[2] + tilt * OBLIQUE[0])
        points = points + grid((20, 16), (2.5, 3)) @ OBLIQUE[[1, 0]]
        yield scanners.dicom(
            6e4 * blob_image(points),
            ImagePositionPatient=points[0, 0].round(4).tolist(),
            ImageOrientationPatient=OBLIQUE[:2].round(6).ravel().tolist(),
            PixelSpacing=[2.5, 3],
            SliceThickness=2,
        )


@pytest.mark.parametrize("axes", [None, "depth,row,col", "slice,col,row", "row,slice,col"])
def test_a_dicom_series_and_the_nifti_file_made_of_it(folder, axes):
    nifti = as_nifti(scanners.write_series(folder / "series", dicom_slices()), axes=axes)
    assert blob_error(nifti) < 0.1
    nibabel.save(nifti, "again.nii")
    assert blob_error(as_nifti("again.nii", axes="col,row,depth")) < 0.1


def test_a_tilted_stack_keeps_its_shear(folder):
    nifti = as_nifti(scanners.write_series(folder / "series", dicom_slices(tilt=0.3)))
    assert (nifti.header["sform_code"], nifti.header["qform_code"]) == (1, 0)
    close(nifti.affine[:3, 2], 3 * (OBLIQUE[2] + 0.3 * OBLIQUE[0]) * [-1, -1, 1], 1e-4)


def codes(nifti):
    return int(nifti.header["sform_code"]), int(nifti.header["qform_code"])


def test_what_is_not_known_is_not_labelled(folder):
    np.save("k.npy", noisy_kspace(16, 20))
    assert codes(as_nifti("k.npy")) == (0, 0)
    nifti = as_nifti("k.npy", fov=(32, 60))
    assert (codes(nifti), nifti.header.get_zooms()) == ((0, 0), (2, 3))
    nibabel.save(nifti, "again.nii")
    again = as_nifti("again.nii")
    assert (codes(again), again.header.get_zooms()) == ((0, 0), (2, 3))
    # A converter that knew no positions.
    assert codes(as_nifti(slices(offsets=[0, 0, 0]))) == (0, 0)
    with pytest.warns(UserWarning, match="from 3 to 6 mm apart"):
        assert codes(as_nifti(scanners.write_series(folder / "s", dicom_slices([0, 3, 9])))) == (
            0,
            0,
        )
    # The older way to write keeps the distinction too.
    scan = read_scan("k.npy", fov=40)
    write_image("b.nii", zero_filled(scan), affine=scan.affine)
    assert not scan.oriented
    assert codes(nibabel.load("b.nii")) == (0, 0)


def test_a_fastmri_knee_test_file_has_the_targets_matrix_and_spacing():
    xml = header((640, 368, 1), (280, 161.42, 4.5), (320, 320, 1), (140, 140, 3), [(0, 367, 184)])
    with h5py.File("a.h5", "w") as file:
        file["kspace"] = noisy_kspace(640, 368, 0).expand(2, -1, -1).numpy()
        file["ismrmrd_header"], file["mask"] = xml.encode(), np.ones(368, np.float32)
    nifti = as_nifti("a.h5")
    assert (nifti.shape, codes(nifti)) == ((320, 320, 2), (0, 0))
    assert nifti.header.get_zooms() == pytest.approx((0.4375, 161.42 / 368, 3))


@pytest.mark.parametrize("shape", [(6, 5, 3, 2), (6, 5, 1, 4), (6, 5, 3, 1, 2), (6, 5, 2, 3, 2)])
def test_nifti_keeps_its_axes_its_space_and_its_time_step(shape):
    values = np.random.default_rng(0).random(shape, np.float32)
    given = nibabel.Nifti1Image(values, None)
    given.set_sform(np.diag([-0.002, 0.003, 0.004, 1]), "mni")
    given.header.set_xyzt_units("meter", "msec")
    given.header["pixdim"][4] = 1500
    nibabel.save(given, "a.nii")
    found = as_nifti("a.nii")
    close(found.get_fdata(), values, 1e-5)
    close(found.affine, np.diag([-2, 3, 4, 1]), 1e-6)
    assert (codes(found), found.header.get_zooms()[3]) == ((4, 4), 1.5)


@pytest.mark.parametrize(
    "sizes",
    [
        {0: 12, 1: 10, 10: 3},
        {1: 12, 2: 10},
        {0: 12, 2: 10},
        {0: 12, 1: 10, 2: 6, 5: 2},
        {0: 12, 1: 10, 5: 2, 7: 2, 10: 3, 13: 4},
    ],
)
def test_bart_keeps_its_axes(folder, sizes):
    shape = [sizes.get(axis, 1) for axis in range(16)]
    image = np.random.default_rng(0).random(shape)
    cfl.write_dimensions(folder / "a", image)
    scan = read_scan("a.cfl", image=True)
    write_image("b.cfl", zero_filled(scan), like=scan)
    assert (folder / "b.hdr").read_text() == (folder / "a.hdr").read_text()
    close(np.fromfile("b.cfl", "<c8"), image.ravel("F"), 1e-5)


@pytest.mark.parametrize("axes", ["slice,echo,row,col", "echo,slice,row,col"])
def test_a_plain_array_keeps_its_axes_and_each_format_has_its_own_order(axes):
    image = np.random.default_rng(0).random((2, 3, 6, 5))
    np.save("a.npy", image)
    scan, by_slice = read_scan("a.npy", axes=axes, image=True), image.swapaxes(0, axes[0] == "e")
    assert scan.arguments["frames"]
    close(mri.to_image(scan.arguments["kspace"])[:, :, 0], by_slice, 1e-5)
    for name in ("b.npy", "b.nii", "b.cfl"):
        write_image(name, zero_filled(scan), like=scan)
    close(np.load("b.npy"), image, 1e-5)
    close(read_array("b.nii"), by_slice.transpose(2, 3, 0, 1), 1e-5)
    close(read_array("b.cfl")[:, :, 0, 0, 0, :, *[0] * 7], by_slice.transpose(2, 3, 1, 0), 1e-5)
    with pytest.raises(ValueError, match="restore"):
        write_image("b.nii", torch.ones(6, 6, 5), like=scan)
