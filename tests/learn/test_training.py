import importlib.util
import signal
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.environments import SLURMEnvironment
from pytorch_lightning.strategies import DDPStrategy
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from snls_torch import learn
from snls_torch.learn.base.cluster import placed
from snls_torch.learn.surrogates.surrogate import Surrogate
from tests.learn import ddp_worker
from tests.support import gap, python


def scalars(folder, tag):
    return [event.value for event in EventAccumulator(str(folder)).Reload().Scalars(tag)]


def weights(folder):
    return torch.cat([parameter.detach().ravel() for parameter in learn.load_checkpoint(folder).parameters()])


def test_two_processes_give_the_gradients_models_and_logs_of_one(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cli("dataset --n 8 --samples 20 --quintic 0.3 --t-end 0.08 --save-every 4 --dt 0.01 --out data")
    commands = {
        "noise": "learn-noise data --learn quintic --steps 3",
        "term": "surrogate train data --steps 3",
        "coarse": "surrogate train data --model coarse --steps 3",
    }
    if importlib.util.find_spec("neuralop"):
        commands["fno"] = "surrogate train data --model fno --steps 3"
    lines = [f"{command} --out {{}}/{name}" for name, command in commands.items()]
    lines.append("surrogate train data --steps 5 --resume --out {}/term")
    printed = python(ddp_worker.__file__, "gradients.pt", *(line.format("two") for line in lines), timeout=400).stdout
    assert printed.count("saved two") == len(lines)  # by one process

    shared, (alone, _) = torch.load("gradients.pt"), ddp_worker.gradients()
    assert len(alone) == 7
    assert max(gap(*pair) for pair in zip(shared, alone, strict=True)) < 1e-11

    for line in lines:
        cli(line.format("one"))
    for name in commands:
        one, two = Path("one", name), Path("two", name)
        assert gap(weights(two), weights(one)) < (1e-3 if name == "fno" else 1e-8)
        for tag in {"noise": ["train/loss"], "fno": ["train/error", "drift/mass"]}.get(name, ["train/error"]):
            assert scalars(two, tag) == pytest.approx(scalars(one, tag), rel=1e-4)
    assert 0 < scalars("two/term", "drift/mass")[0] < 1e-12
    assert gap(*(np.loadtxt(f"{name}/noise/spectrum.csv", delimiter=",", skiprows=1) for name in ("two", "one"))) < 1e-6


@pytest.mark.parametrize("stop", [3, 5])
@pytest.mark.parametrize("around_a_layer", [None, ddp_worker.AroundALayer, ddp_worker.AroundOtherLayers])
def test_resumed_training_goes_on_as_if_never_stopped(tmp_path, around_a_layer, stop):
    """A pass over the data has 5 batches."""

    def trained(steps, checkpoint=None):
        module = around_a_layer() if around_a_layer else learn.NoiseLearner(16, horizon=12)
        trainer = pl.Trainer(
            max_steps=steps, logger=False, enable_checkpointing=False, enable_progress_bar=False, accelerator="cpu"
        )
        trainer.fit(module, ddp_worker.snapshots(), ckpt_path=checkpoint, weights_only=True)
        trainer.save_checkpoint(tmp_path / "a.ckpt", weights_only=False)
        return next(module.parameters())

    whole = trained(12)
    assert not torch.equal(trained(stop), whole)
    assert torch.equal(trained(12, tmp_path / "a.ckpt"), whole)


def test_train_resumes_from_its_folder_and_refuses_changes(tmp_path):
    def trained(out, seed=0, **options):
        module = learn.NoiseLearner(16, horizon=8, seed=seed)
        learn.train(module, ddp_worker.snapshots(), out, resume=True, enable_progress_bar=False, **options)
        return module.covariance_model.log_phi

    trained(tmp_path, max_steps=3)
    assert torch.equal(trained(tmp_path), trained(None))
    with pytest.raises(ValueError, match="seed changed"):
        trained(tmp_path, seed=1)


@pytest.mark.parametrize("precision", ["64-true", "bf16-mixed"])
def test_the_solver_keeps_its_precision_under_any_trainer(precision):
    assert all(
        torch.equal(*pair)
        for pair in zip(ddp_worker.gradients(precision=precision)[0], ddp_worker.gradients()[0], strict=True)
    )


def test_the_monitor_logs_the_drift_itself(tmp_path):
    learn.train(ddp_worker.AroundALayer(), ddp_worker.snapshots(), tmp_path, enable_progress_bar=False)
    events = EventAccumulator(str(tmp_path)).Reload()
    assert 0 < events.Scalars("drift/mass")[0].value < 1e-12
    assert "drift/energy" not in events.Tags()["scalars"]  # the noise changes it


class Doubling(Surrogate):
    """It makes the mass 4 times what it was, and has its own name for the state."""

    def __init__(self, physics, call):
        super().__init__(physics, None, 0.0, 1)
        self.factor = torch.nn.Parameter(torch.tensor(2.0))
        self.route = call

    def forward(self, state):
        return self.factor * state

    def training_step(self, batch):
        return self.route(self, batch["before"]).abs().mean()


@pytest.mark.parametrize(
    "call",
    [
        lambda model, u: model(state=u),
        lambda model, u: model.forward(u),
        lambda model, u: torch.utils.checkpoint.checkpoint(model, u, use_reentrant=False),
        lambda model, u: torch.compile(model, backend="eager")(u),
        lambda model, u: model(u) + torch.vmap(model)(u),
    ],
    ids=["keyword", "forward", "checkpoint", "compile", "vmap"],
)
def test_the_monitor_sees_any_call_and_leaves_the_model_as_it_was(call):
    data = learn.SimulatedData({"n": 8, "samples": 4, "t_end": 0.01, "dt": 0.01, "backend": "torch"}, batch_size=2)
    model = Doubling(data.physics, call)
    assert learn.train(model, data, enable_progress_bar=False).logged_metrics["drift/mass"] == pytest.approx(3)
    assert "forward" not in vars(model)


ONE_TASK = {"SLURM_NTASKS": "1"}
TWO_TASKS = {
    "SLURM_NTASKS": "2",
    "SLURM_NTASKS_PER_NODE": "2",
    "SLURM_PROCID": "0",
    "SLURM_LOCALID": "0",
    "SLURM_NODEID": "0",
}


def enter_job(monkeypatch, variables):
    for name, value in {"SLURM_JOB_NAME": "fit", **variables}.items():
        monkeypatch.setenv(name, value)


def leave_another_job_s_checkpoint(*folders):
    trainer = learn.train(learn.NoiseLearner(16, horizon=2, seed=1), ddp_worker.snapshots(), enable_progress_bar=False)
    for folder in folders:
        trainer.save_checkpoint(Path(folder, "hpc_ckpt_1.ckpt"), weights_only=False)


@pytest.mark.parametrize("out", [None, ".", "out"])
@pytest.mark.parametrize("job", [ONE_TASK, TWO_TASKS, ONE_TASK | {"TORCHELASTIC_RUN_ID": "a"}])
def test_under_slurm_another_job_s_checkpoint_is_not_resumed(tmp_path, monkeypatch, job, out):
    def trained(out):
        module = learn.NoiseLearner(16, horizon=2)
        learn.train(module, ddp_worker.snapshots(), out, resume=True, enable_progress_bar=False)
        return module.covariance_model.log_phi

    monkeypatch.chdir(tmp_path)
    leave_another_job_s_checkpoint(".", "out")
    expected = trained(None)
    enter_job(monkeypatch, job)
    assert torch.equal(trained(out), expected)


def test_under_slurm_a_root_of_the_user_s_with_such_a_checkpoint_is_refused(tmp_path, monkeypatch):
    leave_another_job_s_checkpoint(tmp_path)
    enter_job(monkeypatch, ONE_TASK)
    with pytest.raises(ValueError, match=r"would resume .*hpc_ckpt_1\.ckpt"):
        learn.train(learn.NoiseLearner(16, horizon=2), ddp_worker.snapshots(), default_root_dir=tmp_path)


@pytest.mark.skipif(not hasattr(signal, "SIGUSR1"), reason="SLURM's signal does not exist here")
def test_under_slurm_lightning_does_not_requeue_unless_it_is_told_to(monkeypatch):
    class Handlers(pl.Callback):
        def on_train_start(self, *_):
            self.handler = signal.getsignal(signal.SIGUSR1)

    def takes_the_signal(**options):
        watcher = Handlers()
        learn.train(learn.NoiseLearner(16, horizon=1), ddp_worker.snapshots(), callbacks=[watcher], **options)
        return watcher.handler != signal.getsignal(signal.SIGUSR1)

    enter_job(monkeypatch, TWO_TASKS)
    assert not takes_the_signal()
    assert takes_the_signal(plugins=SLURMEnvironment())
    own = SLURMEnvironment()
    trainer = pl.Trainer(**placed({"strategy": DDPStrategy(cluster_environment=own), "accelerator": "cpu"}))
    assert trainer.strategy.cluster_environment is own
