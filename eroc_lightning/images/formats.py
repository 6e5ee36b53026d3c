"""Which reader a file's name calls for."""

from eroc_lightning.images import arrays, matlab, pictures, volumes
from eroc_lightning.images.dicom.series import dicom_file
from eroc_lightning.images.sources import Reader

READERS: dict[Reader, tuple[str, ...]] = {
    arrays.npy: (".npy",),
    arrays.npz: (".npz",),
    arrays.hdf5: (".h5", ".hdf5", ".hdf"),
    matlab.matlab: (".mat",),
    arrays.bart: (".cfl", ".hdr"),
    pictures.tiff: (".tif", ".tiff"),
    pictures.png: (".png",),
    volumes.volume: (".nii", ".nii.gz", ".mhd", ".mha", ".nrrd", ".nhdr"),
    dicom_file: (".dcm",),
}


def named_for(reader: Reader, names: list[str]) -> list[str]:
    return [name for name in names if name.lower().endswith(READERS[reader])]
