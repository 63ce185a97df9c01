"""Fields in NetCDF files."""

from torchsparse.io.netcdf.reader import Selection, find_files, read_field, write_dataset

__all__ = ["Selection", "find_files", "read_field", "write_dataset"]
