"""Numbers that arrive from outside, in the layout of `cl_sample`."""

import struct

import numpy as np

SAMPLE = np.dtype([("time", "<i8"), ("value", "<f8"), ("index", "<i4"), ("first", "<i4")])
SAMPLE_STRUCT = struct.Struct("<qdii")
