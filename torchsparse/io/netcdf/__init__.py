"""Fields in NetCDF files, read and written a block at a time."""

from torchsparse.io.netcdf.reader import Selection, find_files, mask_file, read_field
from torchsparse.io.netcdf.writer import write_dataset

__all__ = ["Selection", "find_files", "mask_file", "read_field", "write_dataset"]
