"""Training on one's own images, operators, loaders and file systems."""

import os
from pathlib import Path

import fsspec
import numpy as np
import pytest
import torch
from PIL import Image
from pytorch_lightning import Trainer
from skimage.data import camera
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torchsparse as ts
from torchsparse import learned, penalties, solvers
from torchsparse import operators as ops
from torchsparse.cli.main import main
from torchsparse.io.images import read_image

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(many workers|LeafSpec|no logger|val_dataloader|is zero)"
)

CONFIG = """
model:
  class_path: Inversion
  init_args:
    solver:
      class_path: Unrolled
      init_args:
        solver: {class_path: FISTA, init_args: {step_size: 0.5}}
        depth: 2
        blend: 1.0
        prox: {class_path: ConvProx, init_args: {dimension: 2, channels: 2, residual: true}}
trainer: {max_epochs: 1, accelerator: cpu, default_root_dir: run}
data: """
LAST = "run/lightning_logs/version_0/checkpoints/last.ckpt"


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())  # Lightning records its seed there


@pytest.fixture
def photos():
    Path("photos").mkdir()
    for index, suffix in enumerate(["png", "jpg", "tif"]):
        image = camera()[100 * index :, 200:230][: 20 + index]
        Image.fromarray(image).save(f"photos/{index}.{suffix}")
    return sorted(Path("photos").iterdir())


def trainer(**options):
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    return Trainer(accelerator="cpu", max_epochs=1, **dict.fromkeys(quiet, False) | options)


def lasso(operator):
    network = learned.Unrolled(solvers.FISTA(step_size=0.1), 2)
    return learned.Inversion(network, operator, penalties.L1(0.1))


def fit(data):
    Path("c.yaml").write_text(CONFIG + data)
    assert main(["fit", "--config=c.yaml"]) == 0


def test_patches_of_a_folder_are_measured_with_the_stated_noise(photos):
    blur = ops.Blur(torch.ones(3, 3) / 9, "reflect")
    data = learned.ImageData("photos", blur, 0.05, patch=8, train_size=200, val_size=20)
    for split, file in (("train", photos[0]), ("val", photos[1])):  # no split sees another's file
        items = data.items(split)
        assert torch.isin(items["x"], torch.from_numpy(read_image(file))).all()
        assert (items["y"] - blur(items["x"])).std() == pytest.approx(0.05, rel=0.1)
    scan = learned.MRIData(16, images="photos", train_size=4).items("train")
    assert torch.isin(scan["x"], torch.from_numpy(read_image(photos[0]))).all()
    assert (scan["y"] - ops.FFT(centered=True)(scan["x"])).abs().nanmean() < 0.02
    Path("photos/torn.png").write_bytes(photos[0].read_bytes()[:60])
    with pytest.raises(ValueError, match=r"torn\.png"):
        learned.ImageData("photos").items("train")


def test_a_network_from_patches_restores_whole_images_under_a_kernel_from_a_file(photos):
    np.save("psf.npy", kernel := np.float32([[0.1, 0.2], [0.3, 0.4]]))
    blur = "{class_path: torchsparse.operators.Blur, init_args: {kernel: psf.npy}}"
    sizes = "patch: 8, train_size: 8, val_size: 2"
    fit(f"{{class_path: ImageData, init_args: {{folder: photos, operator: {blur}, {sizes}}}}}")
    assert main(f"predict --ckpt_path {LAST} --data ImageData --data.folder photos".split()) == 0
    model = learned.load(LAST)
    assert_close(model.operator.kernel, torch.from_numpy(kernel))
    assert sorted(os.listdir("predictions")) == ["0.png", "1.jpg.png", "2.tif"]
    expected = model(torch.from_numpy(read_image("photos/2.tif"))[None])[0]
    assert_close(torch.from_numpy(read_image("predictions/2.tif")), expected)


def test_a_network_from_small_arrays_predicts_larger_ones_under_a_kernel_from_a_list():
    np.save("x.npy", torch.rand(10, 8, 8).numpy())
    np.save("whole.npy", (whole := torch.rand(2, 16, 12)).numpy())
    blur = "{class_path: torchsparse.operators.Blur, init_args: {kernel: [[0.25, 0.75]]}}"
    fit(f"{{class_path: ArrayData, init_args: {{y: x.npy, x: x.npy, operator: {blur}}}}}")
    assert main(f"predict --ckpt_path {LAST} --data ArrayData --data.y whole.npy".split()) == 0
    model = learned.load(LAST)
    assert model.operator.kernel.tolist() == [[0.25, 0.75]]
    assert_close(torch.from_numpy(np.load("predictions.npy")), model(whole))


@pytest.mark.parametrize("batch_size", [6, 4])
@pytest.mark.parametrize(
    "build",
    [
        lambda: ops.Mask(0.5 + torch.rand(6, 6, 6)),
        lambda: ops.Mask(0.5 + torch.rand(6, 6)),  # shared, although it has as many rows
        lambda: ops.Blur(torch.rand(6, 3, 3), dimension=2),
        lambda: nn.Sequential(ops.Coils(torch.randn(6, 2, 6, 6) + 1j), ops.FFT()),
    ],
)
def test_each_item_meets_its_own_operator(build, batch_size):
    x, operator = torch.rand(6, 6, 6), build()
    shares = {"val_share": 0.0, "test_share": 0.0}
    data = learned.ArrayData(operator(x), x, operator=operator, batch_size=batch_size, **shares)
    for batch in data.train_dataloader():
        assert_close(data.operator_of(batch)(batch["x"]), batch["y"])
    network = learned.Unrolled(solvers.FISTA(step_size=0.01), 2)
    model = learned.Inversion(network, operator, shape=(6, 6))
    assert_close(torch.cat(trainer().predict(model, data)), model(operator(x)))


@pytest.mark.parametrize("item", [lambda y, x: {"y": y, "x": x}, lambda y, x: (y, x)])
def test_an_ordinary_loader_trains_as_a_data_module_does(item):
    A, x = torch.randn(8, 12) / 3, torch.randn(16, 12)
    data = learned.ArrayData(x @ A.T, x, matrix=A, val_share=0.0, test_share=0.0)
    ours, theirs = lasso(data.operator), lasso(data.operator)
    trainer().fit(ours, data)
    trainer().fit(theirs, DataLoader([item(A @ one, one) for one in x], batch_size=16))
    assert_close(theirs.state_dict(), ours.state_dict())
    assert theirs.solver.factors["step"].shared != 0
    with pytest.raises(ValueError, match="needs the truth"):
        trainer().fit(theirs, DataLoader(x @ A.T))


def test_checkpoints_reach_the_file_system_of_a_url(tmp_path):
    data = learned.LinearData(rows=8, columns=12, train_size=8, val_size=8)
    run = trainer(default_root_dir=f"memory://{tmp_path.name}/run", enable_checkpointing=True)
    run.fit(model := lasso(data.operator), data)
    path = run.checkpoint_callback.best_model_path
    assert fsspec.filesystem("memory").exists(path)
    assert not os.listdir()
    assert_close(learned.load(path).state_dict(), model.state_dict())


@pytest.mark.parametrize(
    ("build", "inputs"),
    [
        (lambda: nn.MultiheadAttention(4, 2, bias=False), 3),
        (lambda: nn.GRU(4, 4, 2), 1),
        (lambda: nn.LSTM(4, 3, bidirectional=True), 1),
        (lambda: nn.GRUCell(4, 4, bias=False), 1),
        (lambda: nn.TransformerEncoderLayer(4, 2, 8, activation="gelu"), 1),
    ],
)
def test_torchs_layers_save_and_load(build, inputs):
    layer, x = build().eval(), [torch.randn(5, 4)] * inputs
    learned.save(layer, "layer.ckpt")
    assert_close(learned.load("layer.ckpt")(*x), layer(*x))


@pytest.mark.parametrize("x", [torch.ones(2, 3, 5, 6), torch.ones(2, 5, 6) * 1j])
def test_a_convolutional_prox_takes_each_plane_of_colour_and_complex_images(x):
    x, prox = x * torch.randn_like(x), learned.ConvProx(2)
    planes = [x.real, x.imag] if x.is_complex() else x.unbind(1)
    each = [*map(prox, planes)]
    assert_close(prox(x), torch.complex(*each) if x.is_complex() else torch.stack(each, 1))
    joint = learned.ConvProx(2, planes=len(planes))
    network = learned.Unrolled(solvers.FISTA(step_size=0.5), 1, prox=joint, blend=1.0)
    assert_close(network(ts.Problem(nn.Identity(), x)).x, joint(x))


def test_a_denoiser_that_never_saw_the_truth_gains_four_decibels():
    x = torch.from_numpy(camera() / 255).float().unfold(0, 24, 24).unfold(1, 24, 24).flatten(0, 1)
    y = x + 0.1 * torch.randn_like(x)
    prox = learned.ConvProx(2, layers=4, residual=True, dilations=[1, 2, 1, 1])
    network = learned.Unrolled(solvers.FISTA(step_size=0.5), 2, learn="step", prox=prox, blend=1.0)
    model = learned.Inversion(network, nn.Identity(), bounds=(0, 1), network_rate=8e-3)
    data = learned.ArrayData(y, operator=nn.Identity(), batch_size=2, val_share=0.01)
    trainer(gradient_clip_val=1.0).fit(model, data)
    learned.save(model, "model.ckpt")
    with torch.no_grad():
        estimate = learned.load("model.ckpt")(y[::19])
    before, after = ((z - x[::19]).square().mean() for z in (y[::19], estimate))
    assert 10 * (before / after).log10() > 4
