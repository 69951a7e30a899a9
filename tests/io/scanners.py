"""Scanners' files of a known object, written from their formats' specifications."""

import struct
from dataclasses import dataclass

import ismrmrd
import nibabel
import numpy as np
import pydicom
from scipy.spatial.transform import Rotation

from torchslm import mri
from torchslm.io import read_scan, write_image

# A blob to the patient's right, front and head of the centre, in DICOM's coordinates.
CENTRE, BLOB, WIDTH = np.array([4.0, -3, 20]), np.array([-7.0, -8, 23]), 4.0
# Rows: the directions of the readout, the lines and the slices.
OBLIQUE = Rotation.from_euler("zxy", [115, 20, -10], degrees=True).as_matrix()


def blob_kspace(k, position=CENTRE, directions=OBLIQUE, sign=-1):
    """The blob's signal at `k`, in cycles per mm along two directions of a slice, or all three."""
    offset, ndim = directions @ (BLOB - position), k.shape[-1]
    size = np.exp(-2 * (np.pi * WIDTH) ** 2 * (k**2).sum(-1))
    size = size * np.exp(-(offset[ndim:] ** 2).sum() / (2 * WIDTH**2))
    return (size * np.exp(sign * 2j * np.pi * k @ offset[:ndim])).astype(np.complex64)


def blob_image(points):
    return np.exp(-((points - BLOB) ** 2).sum(-1) / (2 * WIDTH**2))


def grid(sizes, steps):
    """``(*sizes, len(sizes))`` coordinates, with 0 at the indices n // 2."""
    axes = [(np.arange(n) - n // 2) * step for n, step in zip(sizes, steps, strict=True)]
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1)


def zero_filled(scan):
    """The first coil's images, with the file's own axes."""
    kspace = scan.arguments["kspace"].select(-len(scan.shape) - 1, 0)
    return scan.restore(mri.to_image(kspace, volume=len(scan.shape) == 3))


def as_nifti(path, image=zero_filled, **options):
    scan = read_scan(path, **options)
    write_image("out.nii", image(scan), like=scan)
    return nibabel.load("out.nii", mmap=False)


def blob_error(nifti):
    """Millimetres from where a viewer shows the blob to where it is."""
    assert nifti.header["sform_code"] > 0
    assert np.allclose(nifti.get_qform(), nifti.get_sform(), atol=1e-3)
    power = np.atleast_3d(nifti.get_fdata()) ** 4
    index = [(power * axis).sum() / power.sum() for axis in np.indices(power.shape)]
    return np.linalg.norm(nibabel.affines.apply_affine(nifti.affine, index) - BLOB * [-1, -1, 1])


def header(encoded, fov, shown=None, shown_fov=None, limits=(), kind="cartesian", **more):
    """An ISMRMRD header. `more` is XML for the elements `system`, `encoding` and `further`."""

    def space(name, *triples):
        size, field = ("<x>{}</x><y>{}</y><z>{}</z>".format(*triple) for triple in triples)
        return (
            f"<{name}><matrixSize>{size}</matrixSize>"
            f"<fieldOfView_mm>{field}</fieldOfView_mm></{name}>"
        )

    limit = "<minimum>{}</minimum><maximum>{}</maximum><center>{}</center>"
    steps = "".join(
        f"<kspace_encoding_step_{n}>{limit.format(*values)}</kspace_encoding_step_{n}>"
        for n, values in enumerate(limits, 1)
    )
    return (
        '<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">'
        "<subjectInformation><patientName>Private Name</patientName></subjectInformation>"
        f"<acquisitionSystemInformation>{more.get('system', '')}</acquisitionSystemInformation>"
        "<experimentalConditions><H1resonanceFrequency_Hz>1</H1resonanceFrequency_Hz>"
        f"</experimentalConditions><encoding>{space('encodedSpace', encoded, fov)}"
        f"{space('reconSpace', shown or encoded, shown_fov or fov)}"
        f"<encodingLimits>{steps}</encodingLimits><trajectory>{kind}</trajectory>"
        f"{more.get('encoding', '')}</encoding>{more.get('further', '')}</ismrmrdHeader>"
    )


def acquisition(data, line=0, partition=0, flags=(), points=None, position=None, **fields):
    """`fields` are counters, or other fields of the head. A `position` brings directions too."""
    data = np.ascontiguousarray(np.atleast_2d(data), np.complex64)
    points = None if points is None else np.ascontiguousarray(points, np.float32)
    found = ismrmrd.Acquisition.from_array(data, points, center_sample=data.shape[1] // 2)
    found.idx.kspace_encode_step_1, found.idx.kspace_encode_step_2 = line, partition
    if position is not None:
        found.position[:], found.read_dir[:], found.phase_dir[:] = position, *OBLIQUE[:2]
        found.slice_dir[:] = OBLIQUE[2]
    for name, value in fields.items():
        setattr(found.idx if hasattr(found.idx, name) else found, name, value)
    for flag in flags:
        found.set_flag(flag)
    return found


def write_ismrmrd(path, xml, acquisitions):
    with ismrmrd.File(path, "w") as file:
        file["dataset"].acquisitions = acquisitions
    with ismrmrd.Dataset(path) as file:
        file.write_xml_header(xml)
    return path


@dataclass
class Line:
    """One block of a Siemens file. `counters` begin Lin, Ave, Sli, Par, Eco, Phs, Rep and Set."""

    data: np.ndarray
    counters: tuple = ()
    flags: tuple = ()
    centres: tuple = (0, 0)
    position: np.ndarray | tuple = (0, 0, 0)
    column: int | None = None
    first_channel: int = 0

    def packed(self, is_vb):
        data = np.atleast_2d(self.data).astype("<c8")
        coils, samples = data.shape
        counters = [*self.counters, *[0] * (14 - len(self.counters))]
        middle = struct.pack(
            "<QHH14H4x", sum(1 << n for n in self.flags), samples, coils, *counters
        )
        middle += struct.pack("<H10x2H", self.column or samples // 2, *self.centres)
        # The quaternion turns the axes (phase, readout, slice), and has its scalar first.
        turn = np.roll(Rotation.from_matrix(SIEMENS[[1, 0, 2]].T).as_quat(), 1)
        place = struct.pack("<7f", *self.position, *turn)
        if is_vb:
            head = bytes(20) + middle + bytes(16) + place + bytes(4)
            return b"".join(head + coil.tobytes() for coil in data) or head
        channels = (struct.pack("<24xH6x", self.first_channel + n) for n in range(coils))
        body = b"".join(c + coil.tobytes() for c, coil in zip(channels, data, strict=True))
        return bytes(40) + middle + place + bytes(64) + body


# Siemens' (readout, phase, slice) is left-handed.
SIEMENS = OBLIQUE * [[1], [1], [-1]]
END, SYNC, PHASE_CORRECTION, REFERENCE, BOTH, REFLECT, NOISE = 0, 5, 21, 22, 23, 24, 25


def measurement(lines, protocol, is_vb=False, xprotocol=""):
    text = "".join(f"{name}\t = \t{value}\n" for name, value in protocol.items())
    sections = {
        "Config": '<ParamString."tPatientName">  { "Private Name"  }\n' + xprotocol,
        "MeasYaps": f"### ASCCONV BEGIN ###\n{text}### ASCCONV END ###",
    }
    body = b"".join(
        name.encode() + struct.pack("<xI", len(text)) + text.encode()
        for name, text in sections.items()
    )
    length = 32 * (len(body) // 32 + 2)
    start = struct.pack("<II", length, len(sections)) + body
    lines = [*lines, Line(np.zeros((1, 16)), flags=(END,))]
    blocks = (x if isinstance(x, bytes) else x.packed(is_vb) for x in lines)
    return start.ljust(length, b"\0") + b"".join(blocks)


def write_siemens(path, *measurements):
    """A file of software VD or later, which begins with a table of its measurements."""
    table, start = struct.pack("<II", 0, len(measurements)), 10240
    for each in measurements:
        table += struct.pack("<8xQQ64s64x", start, len(each), b"Private Name")
        start += len(each)
    path.write_bytes(table.ljust(10240, b"\0") + b"".join(measurements))
    return path


def protocol(base, lines, fov, **more):
    names = ("dReadoutFOV", "dPhaseFOV", "dThickness")
    found = {f"sSliceArray.asSlice[0].{n}": size for n, size in zip(names, fov, strict=True)}
    found |= {"sKSpace.lBaseResolution": base, "sKSpace.lPhaseEncodingLines": lines}
    found |= {"sKSpace.ucTrajectory": "0x1", "sRXSPEC.alDwellTime[0]": 10000}
    return found | {name.replace("__", "."): value for name, value in more.items()}


def dicom(pixels, **attributes):
    image = pydicom.Dataset()
    image.SOPClassUID, image.SeriesInstanceUID = pydicom.uid.MRImageStorage, "1.2.3"
    image.PatientName = "Private^Name"
    image.set_pixel_data(np.asarray(pixels).astype(np.uint16), "MONOCHROME2", 16)
    image.update(attributes)
    return image


def write_series(folder, images):
    folder.mkdir()
    for index, image in enumerate(images):
        image.save_as(folder / f"{index}.dcm", enforce_file_format=True)
    return folder
