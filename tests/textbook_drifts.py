"""Twenty drifts as textbooks and the galleries of other packages would have them.

They were written before the recorder of plain drifts, and must not be adapted to it. Each function
returns the number of unknowns and the drift. States near 1 are valid for all of them.
"""

import numpy as np
import scipy.fft
import scipy.sparse as sp
from scipy import ndimage
from scipy.sparse.linalg import splu
from scipy.special import expit


def gray_scott(n=12, Du=0.16, Dv=0.08, F=0.035, k=0.065):
    def laplacian(a):
        return np.roll(a, 1, 0) + np.roll(a, -1, 0) + np.roll(a, 1, 1) + np.roll(a, -1, 1) - 4 * a

    def drift(t, X):
        u, v = X.reshape(2, n, n, -1)
        reaction = u * v**2
        du = Du * laplacian(u) - reaction + F * (1 - u)
        dv = Dv * laplacian(v) + reaction - (F + k) * v
        return np.stack([du, dv]).reshape(X.shape)

    return 2 * n * n, drift


def brusselator(n=40, alpha=0.02):
    """With the source that Hairer and Wanner switch on at t = 1.1."""
    x = np.arange(1, n + 1)[:, None] / (n + 1)

    def second(a, wall):
        return np.diff(np.pad(a, ((1, 1), (0, 0)), constant_values=wall), 2, axis=0) * (n + 1) ** 2

    def drift(t, X):
        u, v = np.split(X, 2)
        du = 1 + u**2 * v - 4 * u + alpha * second(u, 1.0)
        dv = 3 * u - u**2 * v + alpha * second(v, 3.0)
        if t >= 1.1:
            du += 5.0 * (abs(x - 0.3) < 0.1)
        return np.concatenate([du, dv])

    return 2 * n, drift


def kuramoto_sivashinsky(n=64, length=32 * np.pi):
    k = 2 * np.pi * np.fft.rfftfreq(n, length / n)[:, None]

    def drift(t, u):
        rhs = (k**2 - k**4) * np.fft.rfft(u, axis=0) - 0.5j * k * np.fft.rfft(u**2, axis=0)
        return np.fft.irfft(rhs, n, axis=0)

    return n, drift


def korteweg_de_vries(n=64, delta=0.022):
    """Zabusky and Kruskal's differences, with ghost points."""
    h = 2 / n

    def drift(t, u):
        w = np.r_[u[-2:], u, u[:2]]
        advection = (w[3:-1] + w[2:-2] + w[1:-3]) * (w[3:-1] - w[1:-3]) / (6 * h)
        dispersion = (w[4:] - 2 * w[3:-1] + 2 * w[1:-3] - w[:-4]) / (2 * h**3)
        return -advection - delta**2 * dispersion

    return n, drift


class CahnHilliard:
    def __init__(self, n=12, gamma=0.01):
        k = np.pi * np.arange(n)
        self.n, self.gamma, self.symbol = n, gamma, -(k[:, None] ** 2 + k**2)

    def laplace(self, c):
        modes = scipy.fft.dctn(c, axes=(0, 1), norm="ortho")
        return scipy.fft.idctn(self.symbol[..., None] * modes, axes=(0, 1), norm="ortho")

    def evolution_rate(self, t, X):
        c = X.reshape(self.n, self.n, X.shape[1])
        mu = c**3 - c - self.gamma * self.laplace(c)
        return self.laplace(mu).reshape(self.n**2, -1)


def cahn_hilliard():
    return 144, CahnHilliard().evolution_rate


def ginzburg_landau(n=48, b=0.5, c=-1.76):
    k = np.fft.fftfreq(n, 1 / n)[:, None] / 8

    def drift(t, X):
        A = X[:n] + 1j * X[n:]
        A_xx = np.fft.ifft(-(k**2) * np.fft.fft(A, axis=0), axis=0)
        dA = A + (1 + 1j * b) * A_xx - (1 + 1j * c) * np.abs(A) ** 2 * A
        return np.vstack([dA.real, dA.imag])

    return 2 * n, drift


def burgers_rusanov(n=50):
    def drift(t, u):
        u = np.pad(u, ((1, 1), (0, 0)), mode="edge")
        f = 0.5 * u**2
        speed = np.maximum(np.abs(u[:-1]), np.abs(u[1:]))
        flux = 0.5 * (f[:-1] + f[1:]) - 0.5 * speed * (u[1:] - u[:-1])
        return -(flux[1:] - flux[:-1]) * n

    return n, drift


def shallow_water(n=40, g=9.81):
    def drift(t, X):
        q = X.reshape(2, n, -1)
        h, hu = q
        f = np.array([hu, hu**2 / h + 0.5 * g * h**2])
        c = np.abs(hu / h) + np.sqrt(g * h)
        a = np.maximum(c, np.roll(c, -1, axis=0))
        F = 0.5 * (f + np.roll(f, -1, axis=1)) - 0.5 * a * (np.roll(q, -1, axis=1) - q)
        return (-n * (F - np.roll(F, 1, axis=1))).reshape(2 * n, -1)

    return 2 * n, drift


def buckley_leverett(n=50, a=0.5):
    """MUSCL with the minmod limiter, and an inflow at the left."""

    def minmod(p, q):
        return np.where(p * q > 0, np.sign(p) * np.minimum(abs(p), abs(q)), 0.0)

    def drift(t, s):
        slope = np.zeros_like(s)
        slope[1:-1] = minmod(s[1:-1] - s[:-2], s[2:] - s[1:-1])
        left = s + 0.5 * slope
        flux = np.empty((n + 1, s.shape[1]))
        flux[0] = 1.0
        flux[1:] = left**2 / (left**2 + a * (1 - left) ** 2)
        return -np.diff(flux, axis=0) * n

    return n, drift


def porous_medium(n=40, m=2):
    dx = 1 / n

    def drift(t, u):
        D = m * u ** (m - 1)
        flux = -0.5 * (D[1:] + D[:-1]) * (u[1:] - u[:-1]) / dx
        dudt = np.zeros(u.shape)
        dudt[:-1] -= flux / dx
        dudt[1:] += flux / dx
        return dudt

    return n, drift


def hodgkin_huxley(n=20):
    cable = sp.diags([1, -2, 1], [-1, 0, 1], shape=(n, n), dtype=float).tocsr()

    def drift(t, X):
        V, m, h, k = X[:n], X[n : 2 * n], X[2 * n : 3 * n], X[3 * n :]
        stimulus = np.zeros((n, 1))
        stimulus[0] = 10 * (0.5 < t < 1.5)
        dX = np.empty_like(X)
        ions = 120 * m**3 * h * (V - 115) + 36 * k**4 * (V + 12) + 0.3 * (V - 10.6)
        dX[:n] = cable.dot(V) + stimulus - ions
        dX[n : 2 * n] = 0.1 * (25 - V) / np.expm1((25 - V) / 10) * (1 - m) - 4 * np.exp(-V / 18) * m
        dX[2 * n : 3 * n] = 0.07 * np.exp(-V / 20) * (1 - h) - h / (np.exp((30 - V) / 10) + 1)
        dX[3 * n :] = 0.01 * (10 - V) / np.expm1((10 - V) / 10) * (1 - k) - np.exp(-V / 80) * k / 8
        return dX

    return 4 * n, drift


def kuramoto(n=16, K=1.5):
    rng = np.random.default_rng(0)
    omega, links = rng.normal(size=n), 1.0 * (rng.random((n, n)) < 0.4)

    def drift(t, theta):
        pull = np.einsum("ij,ijn->in", links, np.sin(theta[None, :] - theta[:, None]))
        return omega[:, None] + K / n * pull

    return n, drift


def amari_field(n=48):
    x = np.linspace(-10, 10, n)
    distance = np.abs(np.subtract.outer(x, x))
    W = (1 - distance) * np.exp(-distance) * (x[1] - x[0])

    def drift(t, u):
        return -u + W.dot(expit(20 * (u - 0.95))) + np.exp(-((x[:, None] - 2 * t) ** 2))

    return n, drift


def keller_segel(n=40, chi=3.0):
    G = n * sp.diags([-1.0, 1.0], [0, 1], shape=(n - 1, n)).tocsr()
    helmholtz = splu((sp.identity(n) + G.T @ G).tocsc())

    def drift(t, rho):
        velocity = chi * (G @ helmholtz.solve(rho))
        upwind = np.where(velocity > 0, rho[:-1], rho[1:])
        return G.T @ (velocity * upwind - G @ rho)

    return n, drift


def fermi_pasta_ulam(n=32, alpha=0.25):
    def drift(t, y):
        q, p = y[:n], y[n:]
        stretch = np.diff(q, axis=0, prepend=0, append=0)
        force = stretch + alpha * stretch**2
        return np.concatenate((p, np.diff(force, axis=0)))

    return 2 * n, drift


def seasonal_sir(n=20, gamma=0.2):
    contacts = np.random.default_rng(1).random((n, n)) / n

    def drift(t, y):
        S, sick, R = np.array_split(y, 3)
        beta = 0.5 * (1 + 0.2 * np.cos(2 * np.pi * t))
        infections = beta * S * np.dot(contacts, sick / (S + sick + R))
        return np.vstack((-infections, infections - gamma * sick, gamma * sick))

    return 3 * n, drift


def kardar_parisi_zhang(n=10, nu=0.5, lam=1.0):
    def drift(t, X):
        h = X.reshape(n, n, -1)
        hx, hy = np.gradient(h, 1 / n, axis=(0, 1))
        curvature = ndimage.convolve1d(h, [1, -2, 1], axis=0) + ndimage.convolve1d(h, [1, -2, 1], 1)
        return (nu * n**2 * curvature + lam / 2 * (hx**2 + hy**2)).reshape(n * n, -1)

    return n * n, drift


def barotropic_vorticity(n=12, beta=2.0):
    kx, ky = np.meshgrid(np.fft.fftfreq(n, 1 / n), np.fft.rfftfreq(n, 1 / n), indexing="ij")
    k2 = kx**2 + ky**2
    k2[0, 0] = 1.0
    dealias = (abs(kx) < n / 3) & (abs(ky) < n / 3)

    def drift(t, X):
        zeta = scipy.fft.rfft2(X.T.reshape(-1, n, n))
        psi = -zeta / k2
        u, v = scipy.fft.irfft2(-1j * ky * psi), scipy.fft.irfft2(1j * kx * psi)
        jacobian = u * scipy.fft.irfft2(1j * kx * zeta) + v * scipy.fft.irfft2(1j * ky * zeta)
        rate = -dealias.astype(float) * scipy.fft.rfft2(jacobian) - beta * 1j * kx * psi
        return scipy.fft.irfft2(rate).reshape(-1, n * n).T

    return n * n, drift


def replicator(n=40):
    payoff = np.random.default_rng(2).normal(size=(n, n))

    def drift(t, x):
        fitness = payoff @ x
        return x * (fitness - np.sum(x * fitness, axis=0))

    return n, drift


def lorenz96_by_loop(n=40, F=8.0):
    def drift(t, x):
        d = np.zeros_like(x)
        for i in range(n):
            d[i] = (x[(i + 1) % n] - x[i - 2]) * x[i - 1] - x[i] + F
        return d

    return n, drift


TEXTBOOK = (
    *(gray_scott, brusselator, kuramoto_sivashinsky, korteweg_de_vries, cahn_hilliard),
    *(ginzburg_landau, burgers_rusanov, shallow_water, buckley_leverett, porous_medium),
    *(hodgkin_huxley, kuramoto, amari_field, keller_segel, fermi_pasta_ulam, seasonal_sir),
    *(kardar_parisi_zhang, barotropic_vorticity, replicator, lorenz96_by_loop),
)
