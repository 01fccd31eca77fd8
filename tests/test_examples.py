"""Each example runs as it stands, draws its picture, and shows what it says."""

import runpy

import matplotlib.pyplot as plt
import pytest
import torch

import snls_torch as snls
from experiments.quench import windings
from tests.support import ROOT, gap

EXAMPLES = sorted((ROOT / "examples").glob("*.py"))


def rough_long_run(energies, **_):
    splitting, resonance, law = (line.get_ydata()[-1] for line in energies.lines)
    return splitting > 100 * law and abs(resonance / law - 1) < 0.2


def supercontinuum(wavelength, decibels, **_):
    lit = wavelength[decibels[-1] > decibels[-1].max() - 30]
    return lit.max() > 2 * lit.min()


def fibre_link(power, **_):
    return not power[:, 0, 1].any() and power[:, -1, 1].sum() > 0.01 * power[:, -1].sum() and power[:, -1].amax() > 8


def kdv(u, **_):
    return (u[:, 50].amax(-1) > 2 * u[:, 0].max()).all() and u[:, 50].std(0).max() > 0.1


def quench(late, **_):
    return 0.7 < late.abs().square().mean() < 1 and 10 < windings(late).abs().sum() < 100


def learn_noise(fit, phi, **_):
    found = [fit.parameters[name].value for name in ("lam", "damping")]
    is_near = gap(fit.spectrum.phi[:16], phi[:16]) < 0.04 and gap(torch.stack(found), torch.tensor([1.5, 0.3])) < 0.01
    return is_near and not fit.goodness.faults


def inverse_design(unseen, wanted, **_):
    return gap(unseen[:, -1].mean(0), wanted) < 0.25 < 0.7 < gap(unseen[0, 0], wanted)


def own_equation(late, equation, **_):
    return isinstance(equation, snls.Equation) and 0.9 < late.abs().median() < 1 and windings(late).abs().sum() > 10


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_is_short_and_ends_in_its_picture(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    names = runpy.run_path(str(path))
    plt.close("all")
    assert plt.imread(f"{path.stem}.png").std() > 0.05
    assert globals()[path.stem](**names)
    assert len(path.read_text().splitlines()) < 60
    assert f"examples/{path.name}" in (ROOT / "README.md").read_text()
