"""Readers and writers behind the command line. Internal: each module loads its own library."""
