"""The flags of the wider NLS, and what a run shows of it."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import snls_torch as snls
from snls_torch import terms
from tests.support import arrays_in, assert_same_run, gap

SMALL = "simulate --points 16 --samples 3 --dt 0.01 --t-end 0.1 --save-every 4 --seed 7 --initial smooth"
GRID = snls.Grid(16)
CONFIG = """
lam: -2
lam_profile: [[0.02, 1], [0.06, 0.5]]
dispersion: [0, 0, 1, 1e-1]
damping: [0.1, 0, 0.02]
source: drive.csv
nonlinearity: [0, 0.3, 0, -0.1]
quintic: 0.2
raman: {fraction: 0.2, tau1: 0.3, tau2: 0.5}
self-steepening: 0.05
calculus: Ito
kappa: 0.3
further_noises:
  - {noise: additive-complex, kappa: 0.1, spectrum: "white:2"}
dispersion_noise: 0.05
"""


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def widest():
    noise = [snls.RealNoise(kappa=0.3, calculus="ito"), snls.AdditiveNoise(snls.spectra.White(2), 0.1, complex=True)]
    further = [terms.Damping(lambda k: 0.1 + 0.02 * k**2), terms.Source(GRID.x.cos() + 2j)]
    further += [terms.Nonlinearity(lambda r: 0.3 * r + 0.2 * r**2 - 0.1 * r**3), terms.Raman(0.2, 0.3, 0.5)]
    return snls.SNLS(
        GRID,
        lambda t: -2 * np.interp(t, [0.02, 0.06], [1, 0.5]),
        [*noise, snls.DispersionNoise(0.05)],
        dispersion=lambda k: k**2 + 0.1 * k**3,
        terms=[*further, terms.SelfSteepening(0.05)],
    )


def test_a_config_gives_every_term_and_its_run_is_extended_and_repeated_bit_for_bit(cli):
    np.savetxt("drive.csv", np.c_[GRID.x, GRID.x.cos(), 2 + 0 * GRID.x], delimiter=",", header="x,re,im")
    Path("a.yaml").write_text(CONFIG)
    assert "steps of etdrk4 at n = 16, fused" in cli(SMALL, "--config a.yaml --record-noise --out whole")
    run, u = arrays_in("whole"), snls.initial.smooth(GRID, samples=3, seed=7)
    for path in (snls.BrownianPath(7), snls.RecordedPath(run["increments"], 0.01, run["areas"])):
        solution = snls.solve(widest(), u, 0.1, 0.01, path=path, save_at=run["t"], backend="torch")
        assert gap(run["u"], solution.u) < 1e-13
    assert all(gap(run[key], x) < 1e-12 for key, x in snls.invariants(solution.u, widest(), solution.t).items())
    cli(SMALL, "--config a.yaml --record-noise --out a --t-end 0.04")
    Path("drive.csv").unlink()
    cli("simulate --out a --resume --t-end 0.1")
    cli("simulate --config a/run.h5 --out b")
    assert_same_run("a", "whole")
    assert_same_run("b", "whole")
    cli("simulate --out a --resume --damping 1", fails="damping was")
    cli("surrogate train a --out c", fails="does not model another dispersion or .* Raman")


@pytest.mark.parametrize(
    ("flags", "drifts", "laws", "means"),
    [
        ("", {"mass"}, set(), {"energy"}),
        ("--damping 0.5 --calculus ito", set(), {"mass"}, {"mass"}),
        ("--damping 0.5 --noise additive --dispersion -2", set(), set(), {"mass"}),
        ("--damping [0,0,0.1] --noise none", set(), set(), set()),
        ("--noise none --source 1+2i --nonlinearity [0,1,1]", {"energy"}, set(), {"energy"}),
        (
            "--noise none --dispersion-noise 0.1 --raman 0.2,0.3,0.5 --self-steepening 0.05",
            {"photon_number"},
            set(),
            set(),
        ),
        (
            "--equation manakov --noise none --damping 0.5 --raman [0.2,0.3,0.5] --self-steepening 0.05",
            set(),
            {"photon_number"},
            {"photon_number"},
        ),
    ],
)
def test_monitoring_shows_a_drift_only_of_what_is_conserved(cli, flags, drifts, laws, means):
    printed, events = cli(SMALL, flags, "--dt 0.005 --backend torch --out a"), EventAccumulator("a").Reload()
    for pattern, names in (("drift/(.*)", drifts), ("law_error/(.*)", laws), ("mean/(.*)_exact_law", means)):
        found = [match for tag in events.Tags()["scalars"] if (match := re.fullmatch(pattern, tag))]
        assert {match[1] for match in found} == names
        assert "mean" in pattern or all(event.value < 1e-2 for match in found for event in events.Scalars(match[0]))
    shown = [
        {x.replace(" ", "_") for x in re.findall(f"^(?:relative )?(.*) {word}", printed, re.M)}
        for word in ("drift", "against")
    ]
    assert shown == [drifts, laws]
    assert all(float(x) < 1e-5 for x in re.findall(r"(?:relative error|(?:mass|number) drift:) (\S+)", printed))


def test_a_run_of_format_4_keeps_its_terms_and_its_seed_still_gives_its_states():
    stored, u = (
        snls.load_run(Path(__file__).parents[1] / "fixtures" / "format-4" / "terms"),
        snls.initial.smooth(GRID, seed=11),
    )
    solution = snls.solve(widest(), u, 0.04, 0.01, path=snls.BrownianPath(11), save_at=stored.t, backend="torch")
    assert gap(solution.u, stored.u[0]) < 1e-12
    assert isinstance(stored.scheme, snls.ExponentialRK4)
    assert torch.equal(stored.final, stored.u[:, -1])


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--dispersion 1+2j", r"dispersion cannot be '1\+2j'.*It takes: The d of"),
        ("--dispersion [0,0,nan]", "dispersion cannot be .*finite"),
        ("--damping 0,1", "damping cannot be '0,1'"),
        ("--raman 0.18", r"raman cannot be .*\[fraction, tau1, tau2\]"),
        ("--raman [0.18,0.0122,0.032]", "cannot resolve the Raman response"),
        ("--self-steepening 1", "frequencies pass zero"),
        ("--self-steepening 0.01 --scheme averaged", r"SNLS with SelfSteepening. Use .*\(etdrk4\)"),
        ("--source nan", "source is not finite"),
        ("--source missing.csv", "missing.csv"),
        ("--lam-profile [[1,1],[0,2]]", "times of lam_profile must increase"),
        ("--further-noises [{noise:\treal,kapa:\t1}]", "kapa: extra inputs"),
        ("--further-noises [{noise:\treal,spectrum:\ta.csv}]", "further noise takes power-law"),
        ("--noise none --calculus ito", "Ito calculus is for the main noise"),
        ("--equation kdv --damping 1", "kdv has no damping. That is for nls or manakov"),
        ("--equation wave --dispersion-noise 1", "Wave cannot take DispersionNoise"),
    ],
)
def test_what_does_not_fit_is_refused_before_anything_is_written(cli, flags, cause):
    cli(SMALL, *[Path(word.replace("\t", " ")) for word in flags.split(" ")], "--out a", fails=cause)
    assert not Path("a").exists()
