"""The word that the manual uses and the released spelling are one argument."""

from importlib import import_module

import pytest
import torch

from torchsparse import datasets, deconvolution, ocean, penalties
from torchsparse.cli.flags.options import Parser


def test_a_penalty_takes_its_width():
    assert penalties.LogSum(1.0, width=0.25).eps == penalties.LogSum(1.0, eps=0.25).eps == 0.25
    assert penalties.GemanMcClure(1.0, width=0.25).delta == 0.25
    with pytest.raises(TypeError, match="width and eps are one argument"):
        penalties.LogSum(1.0, eps=0.1, width=0.25)


def test_the_applications_take_a_width_and_bounds():
    with pytest.raises(ValueError, match="l1 has no width"):
        deconvolution.deconvolve(torch.randn(1, 50), penalty="l1", width=0.1)
    sst = datasets.cloudy_sea(16, 3).to_xarray().sst
    with pytest.raises(ValueError, match=r"does not suit the \w+ \(0.0, 1.0\)"):
        ocean.assimilate(sst, sea=True, bounds=(0, 1))


@pytest.mark.parametrize(
    ("command", "word", "released", "value"),
    [("assimilate", "bounds", "limits", "0,1"), ("deconvolve", "width", "delta", 0.5)],
)
def test_a_flag_and_its_config_key_have_both_spellings(tmp_path, command, word, released, value):
    parser, config = Parser(), tmp_path / "options.yaml"
    import_module(f"torchsparse.cli.{command}").configure(parser)
    for name in (word, released):
        config.write_text(f"{name}: {value}")
        for options in ([f"--{name}", str(value)], ["--config", str(config)]):
            assert parser.parse_args(["in", "-o", "out", *options])[word] == value
