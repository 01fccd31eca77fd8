import copy

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.overrides import TorchFunctionMode

from snls_torch import learn
from snls_torch.cli.simulate import DATASET_DEFAULTS
from snls_torch.runs.driver import simulate
from snls_torch.runs.team import Team
from tests.support import gap, python

SETTINGS = DATASET_DEFAULTS | {
    "n": 32,
    "samples": 80,
    "quintic": 0.3,
    "kappa": 0.5,
    "t_end": 0.4,
    "dt": 0.005,
    "save_every": 20,
    "width": 1.5,
}


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    simulate(SETTINGS | {"record_noise": True}, folder, Team())
    return folder


def results(folder):
    table = np.genfromtxt(folder / "evaluation.csv", delimiter=",", names=True, dtype=None, encoding=None)
    return {row["method"]: row for row in table}


def test_stored_and_simulated_data_agree_and_split_by_trajectory(dataset):
    stored, simulated = learn.StoredData(dataset), learn.SimulatedData(SETTINGS)
    first, second = (data.transitions(np.arange(3, 9)) for data in (stored, simulated))
    assert all(gap(first[key], second[key]) < 1e-13 for key in ("before", "after", "increments", "areas"))
    seen = torch.cat([stored.batch(number)["before"] for number in range(8)])[:, 0]
    held = torch.cat([stored.trajectories(stored.splits[name])["u"] for name in ("test", "validation")])[..., 0]
    assert len(set(seen.tolist())) == 64 * 4
    assert not set(seen.tolist()) & set(held.ravel().tolist())


def test_the_recorded_noise_is_the_noise_that_drove_the_data(cli, tmp_path):
    cli("dataset --n 16 --samples 4 --t-end 0.25 --chunk 3 --out", tmp_path)
    data = learn.StoredData(tmp_path)
    assert learn.evaluate(learn.LocalTermSurrogate(data.physics), data)["model"].errors.max() < 1e-12


def test_the_learned_term_is_the_missing_quintic(cli, dataset, tmp_path):
    cli("surrogate train", dataset, "--solver-steps 5 --steps 250 --out", tmp_path)
    cli("surrogate evaluate", tmp_path, dataset, "--out", tmp_path / "again")
    found, intensity = results(tmp_path), torch.linspace(0, 2.5, 20).double()
    assert 10 * found["model"]["last_error"] < found["solver"]["last_error"]
    assert found["model"]["mass_drift"] < 1e-10
    assert results(tmp_path / "again")["model"]["last_error"] == found["model"]["last_error"]
    assert gap(learn.load_checkpoint(tmp_path).term(intensity), 0.3 * intensity**2) < 0.05


def test_the_neural_operators_import_leaves_the_warning_filters_alone(dataset):
    pytest.importorskip("neuralop")
    code = """
import sys, warnings, snls_torch.learn as learn
physics, build = learn.StoredData(sys.argv[1]).physics, learn.FNOSurrogate
warnings.filterwarnings("ignore", module="pytorch_lightning")
first = warnings.filters[0]
build(physics)
assert warnings.filters[0] == first
"""
    python("-c", code, dataset)


def test_the_neural_operator_beats_persistence_and_the_free_flow(cli, dataset, tmp_path):
    pytest.importorskip("neuralop")
    cli("surrogate train", dataset, "--model fno --keep-mass --steps 200 --out", tmp_path)
    found = results(tmp_path)
    assert 1.5 * found["model"]["last_error"] < min(found[name]["last_error"] for name in ("persistence", "free flow"))
    assert found["model"]["mass_drift"] < 1e-12
    assert isinstance(learn.load_checkpoint(tmp_path), learn.FNOSurrogate)


@pytest.mark.parametrize("precision", ["64", "bf16-mixed"])
@pytest.mark.parametrize("kind", ["LocalTermSurrogate", "FNOSurrogate"])
def test_other_precisions_train(dataset, kind, precision):
    if kind == "FNOSurrogate":
        pytest.importorskip("neuralop")
    data = learn.StoredData(dataset)
    module = getattr(learn, kind)(data.physics, steps=5, horizon=30)
    before = learn.evaluate(module, data)["model"].errors[1]
    metrics = learn.train(module, data, precision=precision, enable_progress_bar=False).logged_metrics
    assert learn.evaluate(module, data)["model"].errors[1] < 0.95 * before
    assert metrics["train/error"] < before


class CudaTransforms(TorchFunctionMode):
    """As on CUDA: autocast leaves their inputs alone, and nothing is promised for modes that no real field has."""

    def __init__(self):
        super().__init__()
        self.count = 0

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        name = getattr(function, "__name__", "")
        if not name.startswith("fft_"):
            return function(*arguments, **keywords or {})
        with torch.autocast("cpu", enabled=False):
            result = function(*arguments, **keywords or {})
        if name.startswith("fft_irfft"):
            modes = torch.arange(arguments[0].shape[-1])
            is_real = 2 * modes % result.shape[-1] == 0
            result = result + arguments[0].imag[..., is_real].sum(-1, keepdim=True)
        self.count += 1
        return result


@pytest.mark.parametrize("kind", ["LocalTermSurrogate", "CoarseSurrogate", "FNOSurrogate"])
def test_mixed_precision_under_the_rules_of_cuda(kind):
    if kind == "FNOSurrogate":
        pytest.importorskip("neuralop")
    data = learn.SimulatedData({"n": 16, "samples": 4, "dt": 0.01, "t_end": 0.04, "save_every": 4, "dtype": "float32"})
    model = getattr(learn, kind)(data.physics)
    batch = data.pairs(range(2))
    inputs = batch["before"], batch["increments"], batch["areas"]
    expected = model(*inputs)
    with torch.autocast("cpu", torch.bfloat16):
        on_the_cpu = model(*inputs)
        with CudaTransforms() as transforms:
            found = model(*inputs)
    assert transforms.count or kind == "LocalTermSurrogate"  # whose transforms are all in a kernel
    assert torch.equal(found, on_the_cpu)
    assert gap(found, expected) < (1e-2 if kind == "FNOSurrogate" else 1e-6)
    found.abs().sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())


@given(st.integers(4, 33), st.integers(2, 24))
def test_the_spectral_layer_is_the_library_s_on_the_cpu(n, modes):
    pytest.importorskip("neuralop")
    from snls_torch.learn.surrogates.spectral_layer import SpectralConv, SpectralLayer

    ours = SpectralLayer(2, 3, (modes,))
    theirs = copy.deepcopy(ours)
    x = torch.randn(5, 2, n)
    found, expected = ours(x), SpectralConv.forward(theirs, x)
    assert gap(found, expected) < 1e-5
    (found.square().sum() + expected.square().sum()).backward()
    assert gap(ours.weight.tensor.grad, theirs.weight.tensor.grad) < 1e-5


@pytest.mark.parametrize("precision", ["bf16-true", "16-true"])
def test_a_precision_that_would_round_the_equation_is_refused(cli, dataset, tmp_path, precision):
    cli("surrogate train", dataset, f"--steps 1 --precision {precision} --out", tmp_path, fails="would round")


def test_a_plain_run_is_no_data_set(cli, tmp_path):
    cli("simulate --n 8 --t-end 0.01 --out", tmp_path)
    cli("surrogate train", tmp_path, "--out", tmp_path / "model", fails="snls dataset")


@pytest.mark.parametrize("cast", [torch.nn.Module.double, lambda m: m.to(torch.float64), lambda m: m.to(torch.float32)])
def test_a_cast_keeps_the_operator_s_complex_weights(cast):
    pytest.importorskip("neuralop")
    data = learn.SimulatedData({"n": 32, "samples": 4, "dt": 0.01, "t_end": 0.04, "save_every": 4})
    model, batch = learn.FNOSurrogate(data.physics), data.pairs(range(1))
    expected = model(batch["before"], batch["increments"], batch["areas"])
    cast(torch.nn.Sequential(model))
    assert torch.equal(model(batch["before"], batch["increments"], batch["areas"]), expected)


ROUGH = {"n": 128, "initial": "rough", "kappa": 0.02, "scheme": "gauss-splitting", "dt": 0.002, "save_every": 120}


def test_the_coarse_surrogate_beats_the_solver_on_twice_its_points_and_keeps_the_mass(cli, tmp_path):
    flags = [f"--{key.replace('_', '-')} {value}" for key, value in ROUGH.items()]
    cli("dataset", *flags, "--samples 40 --t-end 0.24 --out", tmp_path / "data")
    cli("surrogate train", tmp_path / "data", "--model coarse --batch-size 8 --steps 60 --out", tmp_path)
    data, found, model = (
        learn.StoredData(tmp_path / "data"),
        results(tmp_path)["model"],
        learn.load_checkpoint(tmp_path),
    )
    assert (model.points, model.steps, found["mass_drift"] < 1e-12) == (32, 10, True)
    assert found["last_error"] < 0.95 * learn.evaluate(learn.CoarseSurrogate(data.physics), data)["model"].errors[-1]
    after = data.pairs(data.splits["test"])["after"]
    lost = torch.fft.fft(after)[:, 32:-32].norm(dim=-1) / torch.fft.fft(after).norm(
        dim=-1
    )  # by any scheme on 64 points
    assert found["last_error"] < 0.5 * lost.mean()


@settings(max_examples=6)
@given(st.integers(4, 16), st.booleans(), st.integers(0, 99))
def test_the_coarse_surrogate_keeps_the_mass_whatever_it_has_learned(points, is_basis, seed):
    data = learn.SimulatedData({"n": 16, "samples": 3, "t_end": 0.04, "dt": 0.01, "save_every": 4, "quintic": 0.2})
    physics = data.physics | {"potential": np.cos(np.arange(16)).tolist()}
    if is_basis:
        physics = {"settings": physics["settings"] | {"noise": "basis"}, "basis": np.eye(16)[:3].tolist()}
    model, batch = learn.CoarseSurrogate(physics, points=points), data.pairs(range(3))
    torch.manual_seed(seed)
    for parameter in model.parameters():
        parameter.data.normal_()
    after = model(batch["before"], batch["increments"], batch["areas"])
    assert gap(after.norm(dim=-1), batch["before"].norm(dim=-1)) < 1e-13 < 1e-3 < gap(after, batch["before"])


def test_the_coarse_surrogate_refuses_a_noise_that_changes_the_mass():
    data = learn.SimulatedData({"n": 16, "samples": 3, "t_end": 0.01, "noise": "additive"})
    with pytest.raises(ValueError, match="keeps the mass, which this data's noise changes"):
        learn.CoarseSurrogate(data.physics)
