"""The schemes as their definitions state them: O(n^3) sums, with every time integral taken by quadrature."""

import copy

import numpy as np
import scipy.linalg

POINTS, WEIGHTS = np.polynomial.legendre.leggauss(60)
POINTS, WEIGHTS = (POINTS + 1) / 2, WEIGHTS / 2
GAUSS = 0.5 + np.array([-1, 1]) * 3**0.5 / 6


def fft(u):
    return np.fft.fft(u, norm="forward")


def ifft(v):
    return np.fft.ifft(v, norm="forward")


def lagrange(nodes, s):
    return [np.prod([(s - b) / (a - b) for b in nodes if b != a] or [1 + 0 * s], axis=0) for a in nodes]


def whole(s):
    return 1 + 0 * s


def converge(update, point):
    for _ in range(300):
        point, previous = update(point), point
        if abs(point - previous).max() < 1e-15:
            return point
    raise AssertionError("the reference did not converge")


class Sums:
    """`source` is to additive noise what the `noise` of each step is to multiplicative."""

    def __init__(self, grid, dt, source=lambda f: 0):
        n, self.dt, self.k, self.source = grid.n, dt, grid.k.numpy(), source
        modes = np.fft.fftfreq(n, 1 / n).round().astype(int)
        m, m1, m2 = np.meshgrid(modes, modes, modes, indexing="ij")
        inside = np.isin(m + m1 - m2, modes)
        self.quartets = [index[inside] for index in (m, m1, m2, m + m1 - m2)]
        k, k1, k2, k3 = (self.k[index] for index in self.quartets)
        self.outer, self.inner = -2 * dt * (k * k1)[:, None], 2 * dt * (k2 * k3)[:, None]

    def flow(self, v, share=1.0):
        return np.exp(-1j * share * self.dt * self.k**2) * v

    def cubic(self, weight, v):
        m, m1, m2, m3 = self.quartets
        total = np.zeros_like(v)
        np.add.at(total, m, weight * v[m1].conj() * v[m2] * v[m3])
        return total

    def resonance_weight(self, nodes=(0.0,), q=lambda s: 1, c=1.0):
        s = c * POINTS
        exact = [np.exp(1j * phase * s) for phase in (self.outer, self.inner)]
        fitted = [
            sum(np.exp(1j * phase * node) * ell for node, ell in zip(nodes, lagrange(nodes, s), strict=True))
            for phase in (self.outer, self.inner)
        ]
        return (exact[0] * fitted[1] + exact[1] * fitted[0] - fitted[0] * fitted[1]) @ (c * WEIGHTS * q(s))

    def averaged_weight(self):
        return (np.exp(1j * self.outer * POINTS) @ WEIGHTS) * (np.exp(1j * self.inner * POINTS) @ WEIGHTS)

    def coupling(self):
        d = 1 - np.sinc(self.dt * np.outer(self.k, self.k) / np.pi) ** 2
        return 2 * d - np.diag(np.diag(d))

    def felt(self, density):
        return density

    def kick(self, v, noise, share, node, strength=0.0):
        angle, push = noise(share), -0.5j * self.source(share)
        u = ifft(self.flow(v, node)) + push
        u = u * np.exp(-1j * (angle + strength * self.felt(abs(u) ** 2) * np.exp(np.imag(angle))))
        return self.flow(fft(u + push), -node)

    def forced(self, noise, share, z):
        return fft(noise(share) * ifft(z) + self.source(share))

    # Each step takes modes, lam dt and the fields int f(s/dt) dW as a function of f. It leaves out the free flow.

    def midpoint(self, v, strength, noise):
        weight = self.resonance_weight()
        stage = converge(lambda z: v - 0.5j * (strength * self.cubic(weight, z) + self.forced(noise, whole, z)), v)
        return 2 * stage - v

    def averaged(self, v, strength, noise):
        def rotate(v):
            return v * np.exp(-0.5j * strength * self.coupling() @ abs(v) ** 2)

        first, second = (lambda s, r=r: lagrange(GAUSS, s)[r] for r in range(2))
        v, weight = rotate(self.kick(v, noise, first, GAUSS[0])), self.averaged_weight()
        v = 2 * converge(lambda z: v - 0.5j * strength * self.cubic(weight, z), v) - v
        return self.kick(rotate(v), noise, second, GAUSS[1])

    def splitting(self, nodes, v, strength, noise):
        for r, node in enumerate(nodes):
            v = self.kick(v, noise, lambda s, r=r: lagrange(nodes, s)[r], node, strength / len(nodes))
        return v

    def strang(self, *arguments):
        return self.splitting((0.5,), *arguments)

    def gauss_splitting(self, *arguments):
        return self.splitting(tuple(GAUSS), *arguments)

    def blanes_moan(self, v, strength, noise):
        """The noise is projected on the lines, and sampled at the nodes."""
        a, b = [0.0792036964311957, 0.353172906049774, -0.0420650803577195], [0.209515106613362, -0.143851773179818]
        b.append(0.5 - sum(b))
        for node, weight in zip(np.cumsum([*a, 1 - 2 * sum(a), *a[:0:-1]]), [*b, *b[::-1]], strict=True):
            share = lambda s, c=node, w=weight: w * (1 + 3 * (2 * c - 1) * (2 * s - 1))  # noqa: E731
            v = self.kick(v, noise, share, node, weight * strength)
        return v

    def _explicit(self, a, b, v, strength, noise):
        """Four stages at 0, 1/2, 1/2 and 1, between kicks at the ends. The coefficients are multipliers."""
        first, second = (lambda s, r=r: lagrange(GAUSS, s)[r] for r in range(2))
        v, rates = self.kick(v, noise, first, 0.0), []
        for node, row in zip((0, 0.5, 0.5, 1), a, strict=True):
            u = ifft(self.flow(v, node) + sum(x * rate for x, rate in zip(row, rates, strict=True)))
            rates.append(-1j * strength * fft(self.felt(abs(u) ** 2) * u))
        return self.kick(v + self.flow(sum(x * rate for x, rate in zip(b, rates, strict=True)), -1), noise, second, 1.0)

    def rk4ip(self, *arguments):
        half = self.flow(1, 0.5)
        a, b = [[], [half / 2], [0, 1 / 2], [0, 0, half]], [half**2 / 6, half / 3, half / 3, 1 / 6]
        return self._explicit(a, b, *arguments)

    def etdrk4(self, *arguments):
        def phi(share):
            flows = np.array([self.flow(1, share * (1 - s)) for s in POINTS]).T
            return flows @ WEIGHTS, flows @ (POINTS * WEIGHTS), flows @ (POINTS**2 / 2 * WEIGHTS)

        (q1, q2, _), (p1, p2, p3) = phi(0.5), phi(1.0)
        a, middle = [[], [q1 / 2], [q1 / 2 - q2, q2], [p1 - 2 * p2, 0, 2 * p2]], 2 * p2 - 4 * p3
        return self._explicit(a, [p1 - 3 * p2 + 4 * p3, middle, middle, 4 * p3 - p2], *arguments)

    def crank_nicolson(self, v, strength, noise):
        m, m1, m2, m3 = self.quartets
        half = 0.5j * self.dt * self.k**2

        def update(new):
            middle, cubic = (v + new) / 2, np.zeros_like(v)
            np.add.at(cubic, m, (v[m1].conj() * v[m2] + new[m1].conj() * new[m2]) / 2 * middle[m3])
            return ((1 - half) * v - 1j * (strength * cubic + self.forced(noise, whole, middle))) / (1 + half)

        return self.flow(converge(update, v), -1)

    def runge_kutta(self, tableau, v, strength, noise):
        nodes = tableau.nodes
        qs = [np.polynomial.Polynomial(integral.weight) for integral in tableau.integrals]
        weights = [self.resonance_weight(nodes, q) for q in qs]
        shares = [[lambda s, q=q, j=j: q(s) * lagrange(nodes, s)[j] for j in range(len(nodes))] for q in qs]

        def forced(fs, z):
            return sum(self.flow(self.forced(noise, f, self.flow(z, g)), -g) for f, g in zip(fs, nodes, strict=True))

        def combine(a, a_noise, stages):
            drift = np.array([self.cubic(weight, z) for weight, z in zip(weights, stages, strict=True)])
            shake = np.array([forced(fs, z) for fs, z in zip(shares, stages, strict=True)])
            return v - 1j * (strength * a @ drift + a_noise @ shake)

        stages = converge(lambda z: combine(tableau.a, tableau.a_noise, z), np.array([v] * len(qs)))
        return combine(tableau.b, tableau.b_noise, stages)


def noise_integrals(grid, noise, record):
    """f -> int f(s/dt) dW(s, x) over the first step of a record, for polynomials f of degree up to 2."""
    n, x = grid.n, grid.x.numpy()

    def field(motions):
        if hasattr(noise, "basis"):
            real = [motions[0].real, *(2**0.5 * part for z in motions[1:] for part in (z.real, z.imag))]
            return np.array(real[: len(noise.basis)]) @ noise.basis.numpy()
        modes = np.arange(-((n - 1) // 2), (n + 1) // 2)
        both = (
            motions[modes] if noise.is_complex else np.where(modes < 0, motions[abs(modes)].conj(), motions[abs(modes)])
        )
        return noise.phi.numpy()[abs(modes)] * both @ np.exp(1j * grid.dk * np.outer(modes, x))

    fields = [field(record.moment(m)[0].numpy()) / record.dt**m for m in range(3)]
    s = np.array([0.0, 0.5, 1.0])
    return lambda f: np.polynomial.polynomial.polyfit(s, f(s), 2) @ fields


class CoupledSums(Sums):
    """For modes (fields, n) and a matrix of couplings."""

    def __init__(self, grid, dt, source, matrix):
        super().__init__(grid, dt, source)
        self.matrix = matrix

    def cubic(self, weight, v):
        m, m1, m2, m3 = self.quartets
        total = np.zeros_like(v)
        for (a, b), factor in np.ndenumerate(self.matrix):
            np.add.at(total[a], m, factor * weight * v[b, m1].conj() * v[b, m2] * v[a, m3])
        return total

    def felt(self, density):
        return self.matrix @ density

    def averaged(self, v, strength, noise):
        """What averaging takes from the quartets with k2 = k1 or k3 = k1 is given back: by a rotation if it is one."""
        m, m1, m2, m3 = self.quartets
        weight = self.averaged_weight()
        lost = 1 - weight.real

        def rotate(v):
            rates = np.zeros(v.shape)
            for (a, b), factor in np.ndenumerate(self.matrix):
                np.add.at(rates[a], m, factor * lost * ((m2 == m1) | ((m3 == m1) & (a == b))) * abs(v[b, m1]) ** 2)
            return v * np.exp(-0.5j * strength * rates)

        def exchange(z):
            others = copy.copy(self)
            others.matrix = self.matrix - np.diag(np.diag(self.matrix))
            return others.cubic(lost * (m3 == m1) * (m2 != m1), z)

        first, second = (lambda s, r=r: lagrange(GAUSS, s)[r] for r in range(2))
        v = rotate(self.kick(v, noise, first, GAUSS[0]))
        v = 2 * converge(lambda z: v - 0.5j * strength * (self.cubic(weight, z) + exchange(z)), v) - v
        return self.kick(rotate(v), noise, second, GAUSS[1])


class KdVSums(Sums):
    def __init__(self, grid, dt, source):
        modes = np.arange(-((grid.n - 1) // 2), (grid.n + 1) // 2)
        self.dt, self.source, self.k = dt, source, np.zeros(grid.n)
        self.k[modes] = grid.dk * modes
        self.triads = np.array([(a + b, a, b) for a in modes for b in modes if a + b in modes]).T

    def flow(self, v, share=1.0):
        return np.exp(1j * share * self.dt * self.k**3) * v

    def reflect(self, v, strength, weight):
        def update(z):
            total = np.zeros_like(z)
            np.add.at(total, self.triads[0], weight * z[self.triads[1]] * z[self.triads[2]])
            return v - 0.25j * strength * self.k * total

        return 2 * converge(update, v) - v

    def midpoint(self, v, strength, noise):
        k, k1, k2 = self.k[self.triads]
        weight = np.exp(1j * self.dt * np.outer(k1**3 + k2**3 - k**3, POINTS)) @ WEIGHTS
        push = fft(self.source(whole) + 0 * self.k) / 2
        return self.reflect(v + push, strength, weight) + self.flow(push, -1)

    def kick(self, v, noise, share, node, strength=0.0):
        push = fft(self.source(share) + 0 * self.k) / 2
        return self.flow(self.reflect(self.flow(v, node) + push, strength, 1) + push, -node)


class WaveSums(Sums):
    def __init__(self, grid, dt, source, mass):
        self.dt, self.source = dt, source
        self.generators = np.array([[[0, 1], [-(k**2) - mass**2, 0]] for k in grid.k.tolist()])

    def flow(self, v, share=1.0):
        return np.einsum("kab,bk->ak", scipy.linalg.expm(share * self.dt * self.generators), v)

    def kick(self, v, noise, share, node, strength=0.0):
        u, p = ifft(self.flow(v, node))
        return self.flow(fft([u, p - strength * u**3 + noise(share) * u + self.source(share)]), -node)


def polarized(v, k, increments):
    """The modes (2, n) after exp(-i k sigma . increments)."""
    sigma = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    return np.einsum("kab,bk->ak", scipy.linalg.expm(-1j * k[:, None, None] * np.tensordot(increments, sigma, 1)), v)
