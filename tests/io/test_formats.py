"""Each file is written by its format's own library, or byte by byte from its specification."""

import sys

import h5py
import nibabel
import numpy as np
import pydicom
import pytest
import scipy.io
import torch
from PIL import Image

from tests.helpers import close, coil_kspace, noisy_kspace
from torchslm import mri
from torchslm.io import read_array, read_scan, write_image, write_mask

COILS = coil_kspace(3, 12, 10).numpy()
GREYS = np.arange(2 * 6 * 8, dtype=np.uint16).reshape(2, 6, 8) * 600
HEADER = """<?xml version="1.0"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>
<encodedSpace><matrixSize><x>12</x><y>10</y><z>1</z></matrixSize></encodedSpace>
<reconSpace><matrixSize><x>6</x><y>6</y><z>1</z></matrixSize></reconSpace>
<encodingLimits><kspace_encoding_step_1><minimum>0</minimum><maximum>7</maximum><center>4</center>
</kspace_encoding_step_1></encodingLimits></encoding></ismrmrdHeader>"""


def images(path, **options):
    return mri.to_image(read_scan(path, **options).kspace)[:, 0]


def save_v73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = np.rec.fromarrays([array.real.T, array.imag.T], names="real,imag")
        file["note"] = np.frombuffer(b"some text", np.uint8).astype(np.uint16)
        file["note"].attrs["MATLAB_class"] = np.bytes_("char")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_h5(path, array):
    with h5py.File(path, "w") as file:
        file["group/data"], file["te"] = array, 0.1


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.npz", lambda path: np.savez_compressed(path, k=COILS, te=0.1, note="text")),
        ("a.PT", lambda path: torch.save(torch.tensor(COILS).conj().resolve_conj().conj(), path)),
        ("a.pt", lambda path: torch.save({"scan": {"k": torch.tensor(COILS)}, "epoch": 3}, path)),
        ("a.mat", lambda path: scipy.io.savemat(path, {"raw": {"k": COILS, "te": 0.1}})),
        ("b.MAT", lambda path: save_v73(path, k=COILS)),
        ("a.h5", lambda path: save_h5(path, COILS)),
    ],
)
def test_plain_arrays_whole_and_truncated(folder, name, save):
    save(name)
    assert np.array_equal(read_array(name), COILS)
    whole = (folder / name).read_bytes()
    for keep in (0, 30, len(whole) // 2):
        (folder / name).write_bytes(whole[:keep])
        with pytest.raises(ValueError, match=f"^{name}: "):
            read_array(name)


def test_matlab_v4_and_a_key_in_the_path():
    scipy.io.savemat("a.mat", {"k": COILS[0], "other": COILS[1]}, format="4")
    assert np.array_equal(read_array("a.mat:other"), COILS[1])


def test_a_pt_file_runs_no_code():
    torch.save({"k": torch.ones(3), "hook": print}, "a.pt")
    with pytest.raises(ValueError, match="more than tensors"):
        read_array("a.pt")


def test_cfl_is_column_major_with_barts_axes(folder):
    stack = np.stack([COILS, 2 * COILS])
    (folder / "k.HDR").write_bytes(
        b"# Dimensions\r\n12 10 1 3 1 1 1 1 1 1 1 1 1 2\r\n# Creator\r\nx"
    )
    stack.transpose(0, 1, 3, 2).tofile("k.CFL")
    assert np.array_equal(read_scan("k.CFL").kspace, stack)
    write_image("out.cfl", stack[:, 0])
    assert np.array_equal(np.fromfile("out.cfl", "<c8").reshape(2, 10, 12), stack[:, 0].mT)
    assert np.array_equal(read_scan("out").kspace, stack[:, :1])


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("12 11", "needs 1056 bytes"),
        ("99999 99999 99", "over the limit"),
        ("12 -10", "positive sizes"),
        ("", "positive sizes"),
    ],
)
def test_a_wrong_header_is_refused_before_allocating(folder, header, message):
    (folder / "k.hdr").write_text(f"# Dimensions\n{header}\n")
    COILS[0].tofile("k.cfl")
    with pytest.raises(ValueError, match=f"k.cfl: .*{message}"):
        read_array("k.cfl")


@pytest.mark.parametrize("kspace", [COILS[None], COILS[:2]], ids=["multi-coil", "single-coil"])
def test_fastmri_padding_mask_and_crop(kspace):
    with h5py.File("a.h5", "w") as file:
        file["kspace"], file["ismrmrd_header"] = kspace, HEADER.encode()
        file["mask"] = (np.arange(10) != 2).astype(np.float32)
    scan = read_scan("a.h5")
    assert np.array_equal(scan.kspace, kspace.reshape(len(kspace), -1, 12, 10))
    assert scan.mask.nonzero()[:, 0].tolist() == [1, 3, 4, 5, 6, 7, 8]
    assert np.array_equal(scan.crop(torch.tensor(COILS)), COILS[:, 3:9, 2:8])


def test_fastmri_output():
    write_image("a.h5", COILS, std=abs(COILS) / 2)
    with h5py.File("a.h5") as file:
        assert file.attrs["format_version"] == 1
        close(file["reconstruction"][()], abs(COILS))
        close(file["std"][()], abs(COILS) / 2)
    close(images("a.h5"), abs(COILS), 1e-5)


def test_nifti_keeps_its_geometry():
    affine = np.array([[0, -2, 0, 9], [1.5, 0, 0, -4], [0, 0, 5, 1], [0, 0, 0, 1]])
    nibabel.save(nibabel.Nifti1Image(GREYS.transpose(1, 2, 0), affine), "A.NII.GZ")
    close(images("A.NII.GZ"), GREYS, 1e-5)
    scan = read_scan("A.NII.GZ", shape=(4, 4))
    write_image("b.nii", scan.crop(images("A.NII.GZ")), affine=scan.affine)
    written = nibabel.load("b.nii", mmap=False)
    close(written.get_fdata(), GREYS.transpose(1, 2, 0)[1:5, 2:6], 1e-5)
    close(written.affine @ [0, 0, 0, 1], affine @ [1, 2, 0, 1])


def test_a_dicom_series_is_sorted_by_position_and_rescaled(folder):
    (folder / "series").mkdir()
    for name, index in (("a", 1), ("b", 0)):
        image = pydicom.Dataset()
        image.SOPClassUID, image.SeriesInstanceUID = pydicom.uid.MRImageStorage, "1.2.3"
        image.set_pixel_data(GREYS[index], "MONOCHROME2", 16)
        image.ImageOrientationPatient, image.ImagePositionPatient = (
            [1, 0, 0, 0, 1, 0],
            [0, 0, 3 * index],
        )
        image.RescaleSlope, image.RescaleIntercept = 2, 1
        image.save_as(f"series/{name}", enforce_file_format=True)
    close(images("series"), 2.0 * GREYS + 1, 1e-5)
    close(images("series/a"), 2.0 * GREYS[1:] + 1, 1e-5)
    assert read_scan("series").affine[2, 2] == 3


def test_pictures_keep_16_bits_and_pages():
    pages = [Image.fromarray(page) for page in GREYS]
    pages[0].save("a.png")
    pages[0].save("a.TIF", save_all=True, append_images=pages[1:])
    Image.fromarray((GREYS[0] // 256).astype(np.uint8)).convert("RGBA").save("b.png")
    close(images("a.png"), GREYS[:1], 1e-5)
    close(images("a.TIF"), GREYS, 1e-5)
    close(images("b.png"), GREYS[:1] // 256, 1e-4)


@pytest.mark.parametrize("name", ["m.npy", "m.cfl", "m.txt"])
def test_masks_come_back_as_written(name):
    np.save("k.npy", noisy_kspace(12, 10))
    mask = mri.masks.equispaced(10, 6, center=4)
    write_mask(name, mask)
    assert torch.equal(read_scan("k.npy", mask=name).mask.flatten(), mask)


def test_a_missing_extra_names_its_install_command(monkeypatch):
    save_h5("a.h5", COILS)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match=r'pip install ".\[formats\]"'):
        read_array("a.h5")


def test_a_home_made_h5_in_fft_order_with_a_mask_of_rows():
    kspace, rows = noisy_kspace(20, 20), np.abs(np.arange(20) - 11)[:, None] < 6
    with h5py.File("a.h5", "w") as file:
        file["kspace"], file["mask"] = np.fft.ifftshift(kspace)[None], np.fft.ifftshift(rows)
    scan = read_scan("a.h5")
    close(scan.kspace[0, 0], kspace)
    assert np.array_equal(scan.mask, rows)
