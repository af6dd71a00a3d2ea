"""Reading raw data: Siemens `.dat` files, and ISMRMRD as seqsim and the vendors' converters write it."""

from seqsim.formats.raw.read import Raw, read_raw, stored_seq

__all__ = ["Raw", "read_raw", "stored_seq"]
