import csv
import functools
import json
import shutil

import chex
import jax
import numpy as np
import pytest
from flax import nnx

from experiments import cifar
from experiments.networks import comparison, data, models
from experiments.networks.optimizers import CONTENDERS, SCHEDULES
from experiments.networks.training import Trainer


@pytest.fixture
def one_device(monkeypatch):
    first = jax.devices()[:1]
    monkeypatch.setattr(jax, "devices", lambda: first)


# The counts are those of the PyTorch networks that the paper trained.
@pytest.mark.parametrize(("model", "count"), [("resnet18", 11_173_962), ("densenet121", 6_956_298)])
@pytest.mark.slow
def test_a_large_model_has_its_size(one_device, tmp_path, model, count):
    assert Trainer(model, data.generated(2), 2, tmp_path, np.inf).parameter_count == count


@pytest.mark.parametrize(("model", "name"), [("resnet18", "adsgd-1-0.02"), ("densenet121", "sgd")])
@pytest.mark.slow
def test_a_large_model_takes_real_steps(one_device, tmp_path, monkeypatch, model, name):
    shallow = functools.partial(models.densenet121, depths=(2, 2, 2, 2))  # Much quicker to compile.
    monkeypatch.setitem(models.MODELS, "densenet121", shallow)
    images, contender = data.generated(2), CONTENDERS[name]
    trainer = Trainer(model, images, 2, tmp_path, np.inf)

    state, losses = trainer.init(contender, seed=0), []
    before = jax.tree.map(np.array, (state.params, state.stats))
    arguments = images.train, 1.0, contender.settings
    lowered = trainer.step.lower(state, arguments[0], contender.family, *arguments[1:])
    step = lowered.compile({"xla_backend_optimization_level": 0})
    for _ in range(3):
        state, (loss, _) = step(state, *arguments)
        losses.append(loss)
    assert losses[2] < 0.75 * losses[0]
    after = jax.tree.leaves(jax.device_get((state.params, state.stats)))
    assert all(np.any(x != y) for x, y in zip(jax.tree.leaves(before), after, strict=True))


def test_the_small_network_is_made_of_strided_convolutions():
    block = models.small(nnx.Rngs(0)).layers[0]
    block.norm = lambda x: x
    x = np.random.default_rng(0).normal(size=(2, 8, 8, 3)).astype(np.float32)
    kernel, layout = block.linear.kernel[...].reshape(4, 4, 3, -1), ("NHWC", "HWIO", "NHWC")
    expected = jax.lax.conv_general_dilated(x, kernel, (4, 4), "VALID", dimension_numbers=layout)
    np.testing.assert_allclose(block(x), np.maximum(expected, 0), atol=1e-5)


@pytest.mark.slow
def test_a_killed_run_resumes_as_if_unbroken(tmp_path):
    trainer = Trainer("small", data.generated(32), 8, tmp_path, interval=0)
    run = ("adsgd-cosine", CONTENDERS["adsgd-cosine"], 0, 3)
    unbroken = trainer.run(*run)
    assert unbroken["gradients"] == [8, 16, 24]
    shutil.rmtree(trainer.folder)

    def kill(history):
        raise SystemExit

    with pytest.raises(SystemExit):
        trainer.run(*run, kill)
    (states,) = trainer.folder.glob("*/states")
    (states / "2.orbax-checkpoint-tmp").mkdir()  # What a kill in the midst of saving leaves.
    epochs = []
    assert trainer.run(*run, lambda history: epochs.append(len(history["loss"]))) == unbroken
    assert epochs == [2, 3]
    assert trainer.run(*run, kill) == unbroken


@pytest.mark.slow
def test_four_devices_take_the_steps_of_one_on_a_batch_that_they_do_not_divide(tmp_path, request):
    images, contender = data.generated(10), CONTENDERS["sgd"]

    def step():
        trainer = Trainer("small", images, 10, tmp_path, np.inf)
        arguments = trainer.init(contender, 0), images.train, contender.family, 1.0, {"rate": 0.1}
        program = trainer.step.lower(*arguments).compile().as_text()
        return jax.device_get(trainer.step(*arguments)), "all-reduce" in program

    four, shares_work = step()
    assert shares_work
    request.getfixturevalue("one_device")
    chex.assert_trees_all_close(four, step()[0], atol=1e-4)


def test_augmenting_gives_every_padded_crop_and_its_mirror_image():
    image = np.random.default_rng(0).integers(1, 256, (32, 32, 3), np.uint8)
    padded = np.zeros((40, 40, 3), np.uint8)
    padded[4:36, 4:36] = image
    crops = [padded[top : top + 32, left : left + 32] for top in range(9) for left in range(9)]
    expected = {view.tobytes() for crop in crops for view in (crop, crop[:, ::-1])}
    drawn = data.augment(np.tile(image, (3000, 1, 1, 1)), np.random.default_rng(0))
    assert {view.tobytes() for view in drawn} == expected


def test_the_rate_drops_at_epochs_120_and_160_of_200():
    factors = SCHEDULES["drops"](np.array([0, 119, 120, 159, 160, 199]) / 200)
    np.testing.assert_allclose(factors, [1, 1, 0.1, 0.1, 0.01, 0.01])


@pytest.mark.parametrize("peak", [1 / 16, 1, 8])
def test_a_sweep_goes_on_until_the_best_rate_is_inside_it(peak):
    scores = comparison.climb(lambda rate: -abs(np.log(rate / peak)), start=1)
    assert {peak / 2, peak, peak * 2} <= set(scores)


@pytest.mark.slow
def test_the_recommended_setting_is_within_a_point_of_swept_sgd_on_digits(one_device, tmp_path):
    names = ["adsgd-cosine", "sgd-swept", "sgd-cosine"]
    cifar.main(["--model", "mlp", "--output", str(tmp_path), "--optimizers", *names])
    with (tmp_path / "cifar" / "mlp.csv").open(encoding="utf-8") as file:
        ours, *baselines = csv.DictReader(file)
    assert float(ours["accuracy"]) > max(95, *(float(row["accuracy"]) - 1 for row in baselines))
    # 40 epochs of 10 batches.
    assert [int(row["gradients"]) for row in (ours, *baselines)] == [800, 400, 400]
    curves = json.loads((tmp_path / "cifar" / "mlp.json").read_text())["adsgd-cosine"]
    assert float(ours["accuracy by 400"]) == pytest.approx(np.mean(curves["accuracy"], axis=0)[19])
    assert (tmp_path / "cifar" / "mlp-tuned.png").exists()


def test_a_batch_larger_than_the_data_is_refused_in_one_line(tmp_path, capsys):
    with pytest.raises(SystemExit):
        cifar.main(["--quick", "--batch-size", "1000", "--output", str(tmp_path)])
    assert capsys.readouterr().err.splitlines() == [
        "error: a batch of 1000 is more than all the training images (see --help)"
    ]


@pytest.mark.parametrize(("name", "layers"), [("resnet18", 18 + 3), ("densenet121", 121)])
@pytest.mark.slow
def test_a_narrow_network_keeps_its_depth(name, layers):
    """ResNet-18's name does not count its three projections."""
    model = nnx.eval_shape(lambda: models.MODELS[name](nnx.Rngs(0), width=4))
    kernels = [x for x in jax.tree.leaves(nnx.state(model, nnx.Param)) if x.ndim > 1]
    assert len(kernels) == layers
    assert min(kernel.shape[-1] for kernel in kernels) <= 4
