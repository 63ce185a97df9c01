"""Train a shipped prior from its config, and write the weights that ``learned.pretrained`` reads.

A run that finds its checkpoint under ``--root`` resumes it. The file records the config and the
number of steps, which a test compares with the config as it is now.
"""

import argparse
from pathlib import Path

import torch
import yaml

from torchsparse.cli import train
from torchsparse.cli.train_checkpoints import find_last
from torchsparse.cli.train_config import find_config
from torchsparse.learned import checkpoints, priors

# Half precision keeps the denoiser's file under a megabyte.
STORED = {"denoiser": torch.float16, "ridge": torch.float32}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=STORED)
    parser.add_argument("--root", type=Path, default=Path("outputs"))
    args = parser.parse_args()
    config, root = find_config(f"{args.name}.yaml"), args.root / args.name
    flags = [f"--trainer.default_root_dir={root}", "--trainer.accelerator=cpu", "--threads=1"]
    train.run(["fit", f"--config={config}", "--ckpt_path=last", *flags])
    last = find_last(str(root))
    model = checkpoints.load(last)
    part = model.network if args.name == "denoiser" else model.penalty
    content = {
        checkpoints.KEY: checkpoints.header(part),
        "state_dict": part.to(STORED[args.name]).state_dict(),
        "config": yaml.safe_load(config.read_text(encoding="utf-8")),
        "steps": checkpoints.read_checkpoint(last)["global_step"],
    }
    checkpoints.write_checkpoint(content, priors.WEIGHTS / f"{args.name}.ckpt")


if __name__ == "__main__":
    main()
