"""Writes small DICOM files, and reads them back."""

import numpy as np
from pydicom import Dataset, FileMetaDataset, uid

from eroc_lightning import open_stack


def item(**tags):
    data = Dataset()
    data.update(tags)
    return data


def save(path, pixels, z=None, grey="MONOCHROME2", **tags):
    data = item(SOPClassUID=uid.CTImageStorage, SeriesInstanceUID="1.2.3")
    data.file_meta = FileMetaDataset()
    data.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    data.SOPInstanceUID = uid.generate_uid()
    if z is not None:
        data.ImagePositionPatient, data.ImageOrientationPatient = [0, 0, z], [1, 0, 0, 0, 1, 0]
    if pixels is not None:
        pixels = np.full((8, 8), pixels) if np.isscalar(pixels) else pixels
        data.set_pixel_data(pixels.astype("u2"), grey, 14)
    data.update(tags)
    path.parent.mkdir(parents=True, exist_ok=True)
    data.save_as(path, enforce_file_format=True)


def series(folder, count=6, start=0, name="IM", **tags):
    for i in range(count):
        save(folder / f"{name}{i + 1}", start + i, z=i, InstanceNumber=i + 1, **tags)


def read(path):
    """The first pixel of each image, and all the notes."""
    stack = open_stack(path)
    return stack[:][:, 0, 0].tolist(), " ".join(stack.notes)
