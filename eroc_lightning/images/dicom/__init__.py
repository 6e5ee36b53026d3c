"""DICOM: headers first, then a choice of frames, their order, and pixels when asked for."""
