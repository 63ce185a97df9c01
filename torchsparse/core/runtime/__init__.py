"""Imports, caches, compilation and precision. Importing this does not import torch."""
