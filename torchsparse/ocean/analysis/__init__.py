"""The analysis of one sea in one window, in standard units: its prior, weights, flow and errors."""

from torchsparse.ocean.analysis.pipeline import Analysis, Settings, analyse

__all__ = ["Analysis", "Settings", "analyse"]
