"""Fill the gaps of sea-surface temperature or height: labelled fields in, labelled fields out."""

from torchsparse.ocean.assimilation import assimilate

__all__ = ["assimilate"]
