import pytest
import pytorch_lightning as pl
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from snls_torch import learn
from tests.learn import ddp_worker
from tests.support import gap, python


def test_two_processes_give_the_gradients_of_one(tmp_path):
    python(ddp_worker.__file__, tmp_path / "gradients.pt", timeout=300, cwd=tmp_path)
    shared, (alone, _) = torch.load(tmp_path / "gradients.pt"), ddp_worker.gradients()
    assert len(alone) == 7
    assert max(gap(*pair) for pair in zip(shared, alone, strict=True)) < 1e-11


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
