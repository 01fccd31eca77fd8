import dataclasses

import numpy as np
import pytest

import snls_torch as snls
from experiments.benchmarks import dimensions
from experiments.benchmarks.fibre_peer import SampledRaman, gnlse
from experiments.common import column, groups, read_csv
from experiments.learning import inverse
from experiments.optics.design import design
from experiments.optics.jitter import jitter
from experiments.optics.supercontinuum import FIBRE
from experiments.paper import __main__ as paper
from tests.support import gap, slope


def test_the_quick_convergence_experiment_has_the_right_slopes(tmp_path, monkeypatch):
    paper.main(tmp_path, quick=True, only=["strong"])
    lines = {
        (data, name): line
        for data, rows in groups(read_csv(tmp_path / "strong.csv"), "data").items()
        for name, line in groups(rows, "scheme").items()
    }
    for data in ("H1", "H10"):
        assert slope(column(lines[data, "midpoint"], "dt"), column(lines[data, "midpoint"], "error")) == pytest.approx(
            1, abs=0.15
        )
    assert (column(lines["H1", "Crank-Nicolson"], "error") > 20 * column(lines["H1", "midpoint"], "error")).all()
    (tmp_path / "strong.png").unlink()
    monkeypatch.setitem(paper.EXPERIMENTS, "strong", (None, paper.EXPERIMENTS["strong"][1]))
    paper.main(tmp_path, quick=True, only=["strong"])  # drawn again, but not run again
    assert (tmp_path / "strong.png").exists()


def test_the_quick_study_of_waves_has_order_2(tmp_path):
    paper.main(tmp_path, quick=True, only=["wave"])
    line = groups(groups(read_csv(tmp_path / "wave.csv"), "case")["no noise, T = 4"], "scheme")["Strang"]
    assert slope(column(line, "dt"), column(line, "error")) == pytest.approx(2, abs=0.15)


def test_the_initial_state_is_found_from_intensities():
    assert inverse.initial_state(150)[0][0]["error"] < 0.02


def test_lam_and_the_potential_are_found():
    assert max(inverse.coefficients(40)[0][0].values()) < 0.02


def test_the_control_steers_unseen_paths():
    (result,) = inverse.control(15)[0]
    assert result["fidelity without control"] < 0.5 < 0.9 < result["fidelity"]


def test_amplified_solitons_jitter_by_the_law_of_gordon_and_haus():
    rows = jitter(80, 1)[0]
    assert all(abs(row["jitter"] - row["law"]) < 3 * row["error"] for row in rows)
    assert rows[1]["jitter"] > 2 * rows[0]["jitter"]  # a random walk would give the root of 2


def test_a_shaper_is_designed_by_gradient():
    (row,) = design(40)[0]
    assert row["error"] < row["error without the shaper"] / 5


@pytest.mark.parametrize("exact", [True, False])
def test_the_start_of_the_supercontinuum_equals_that_of_gnlse(exact):
    pytest.importorskip("gnlse")
    grid = snls.optics.window(1024, 1.6)
    equation = dataclasses.replace(FIBRE, raman=exact or SampledRaman()).equation(grid)

    def fields(power):
        pulse = snls.optics.sech(grid, power=power, width=0.0284)
        return gnlse(FIBRE, grid, pulse, 0.02, 1e-9, exact)(), snls.solve(equation, pulse, 0.02, 1e-5).final

    assert gap(*fields(2e3)) < 1e-6
    # A stronger pulse reaches the Nyquist mode, to which the two give opposite signs of k.
    modes = [np.delete(np.fft.fft(np.asarray(u)), 512) for u in fields(3e3)]
    assert gap(*modes) < 1e-6


def test_the_peers_do_the_same_work():
    pytest.importorskip("jax")
    pytest.importorskip("torchsde")
    from experiments.benchmarks import jax_peers, peers, sde_peer
    from experiments.benchmarks.workload import Workload

    work = Workload(16, 2, 1e-3, 10)
    w, ours = work.fields(work.record().increments), work.solve().final
    assert gap(peers.eager_midpoint(work.u0, work.dt)(work.u0, w), ours) < 1e-11
    assert gap(np.array(jax_peers.jax_midpoint(work.dt)(work.u0.numpy(), w.numpy())), ours) < 1e-11
    assert gap(sde_peer.torchsde_solve(work.u0, w, work.dt, "heun"), ours) < 1e-3
    splitting = work.solve(scheme=snls.GaussSplitting()).final
    assert gap(sde_peer.torchsde_solve(work.u0, w, work.dt, "heun", "collocation"), splitting) < 1e-3
    strang = work.final(scheme=snls.Strang())
    assert gap(np.array(jax_peers.jax_strang(work.dt)(work.u0.numpy(), w.numpy())), strang) < 1e-13
    assert gap(peers.eager_strang(work.u0, work.dt)(work.u0, w), strang) < 1e-13


def test_the_other_peers_do_the_same_work():
    for module in ("sionna", "optic", "exponax"):
        pytest.importorskip(module)
    from experiments.benchmarks import other_peers

    manakov, kdv = snls.CoupledSNLS(snls.Grid(32, 20.0), -1.0), snls.KdV(snls.Grid(16))
    u, v = snls.initial.smooth(manakov, 1.0, 2), snls.initial.rough(kdv, 1.5, 2)
    strang = snls.solve(manakov, u, 0.5, 0.01, snls.Strang()).final
    assert gap(other_peers.sionna(manakov, u, 0.5, 50, "double")(), strang) < 1e-12
    assert gap(other_peers.opticommpy(manakov, u, 0.5, 50, 1e-8)(), strang) < 1e-3
    assert gap(other_peers.exponax(kdv, v, 0.01, 100, 4, True)(), snls.solve(kdv, v, 0.01, 1e-6).final) < 1e-7


@pytest.mark.parametrize(("module", "peer"), [("jax", "under_jax"), ("pygpe", "in_pygpe")])
def test_the_peers_in_two_dimensions_do_the_same_work(module, peer):
    pytest.importorskip(module)
    work = *dimensions.condensate((16, 12)), 5
    assert gap(np.array(getattr(dimensions, peer)(*work)()), dimensions.ours(*work, backend="torch")) < 1e-13
