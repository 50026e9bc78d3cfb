"""Dense transcriptions of the equations. They use NumPy and SciPy, and nothing of the product."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
from scipy.integrate import solve_ivp


def _normals(seed, purpose, step, count, particles, *more):
    block = max(1, min(8192, 32768 // count))
    keys = (
        np.random.SeedSequence(seed, spawn_key=(purpose, step, n, *more)) for n in range(particles)
    )
    parts = [
        np.random.Generator(np.random.SFC64(key)).standard_normal((block, count))
        for key, _ in zip(keys, range(0, particles, block), strict=False)
    ]
    return np.vstack(parts)[:particles].T


def increments(seed, step, count, particles, dt):
    """ΔW, m×M, as docs/file-format.md defines it."""
    return np.sqrt(dt) * _normals(seed, 0, step, count, particles)


def kick(b, dW):
    return np.einsum("iqn,qn->in", b, dW)


def rule(name, A, E, dt):
    """S, L⁻¹, and the matrix that is counted in the drift."""
    identity = np.eye(len(A))
    if name == "explicit":
        return identity, la.inv(E), A
    if name == "exponential":
        Z = dt * la.solve(E, A)
        return la.expm(Z), la.solve(Z, la.expm(Z) - identity) @ la.inv(E), 0 * A
    theta = {"trapezoidal": 0.5, "implicit-euler": 1.0}[name]
    inverse = la.inv(E - theta * dt * A)
    return inverse @ (E + (1 - theta) * dt * A), inverse, 0 * A


def halves(seed, step, dW, dt):
    """The increments of the half-step shadows, from those of their particles."""
    bent = _normals(seed, 10, step, *dW.shape) * np.sqrt(dt) / 2
    return dW / 2 + bent, dW / 2 - bent


def march(X, A, E, f, b, name, dt, path):
    """Steps of length dt with these increments."""
    S, inverse, explicit = rule(name, A, E, dt)
    for step, dW in enumerate(path):
        t = step * dt
        X = S @ X + inverse @ ((explicit @ X + f(t, X)) * dt + kick(b(t, X), dW))
    return X


def full_order(X, A, E, f, b, name, dt, steps, seed):
    count = b(0, X).shape[1]
    path = (increments(seed, step, count, X.shape[1], dt) for step in range(steps))
    return march(X, A, E, f, b, name, dt, path)


def derivative(b, X, V):
    """Σ_q Db_q[V[:, q]] by a complex step, which has no cancellation."""
    return sum(b(X + 1e-30j * V[:, q])[:, q].imag for q in range(V.shape[1])) / 1e-30


def family_step(U, Y, a, b, dW, dt, scheme, theta=1.0, centred=False):
    """X after a step of §2.3 (forward) or §2.6 (staggered), for values a (d×M) and b (d×m×M)."""
    M, Q = Y.shape[1], np.eye(U.shape[1]) - U.T @ U
    advanced = Y + U @ (a * dt + kick(b, dW))
    T = Y if scheme == "forward" else advanced
    if centred:
        T = T - T.mean(axis=1, keepdims=True)
    if scheme == "splitting":
        right = T @ (a * dt + kick(b, dW)).T / M
    else:
        right = (T @ a.T + theta * U @ np.einsum("iqn,jqn->ij", b, b)) * dt / M
    return (U + la.solve(T @ T.T / M, right) @ Q).T @ advanced


def factors(X, rank):
    U = la.svd(X, full_matrices=False)[0][:, :rank].T
    return U, U @ X


@dataclass
class Affine:
    """dX = A X dt + Σ_q (N[q] X + B[:, q]) dW_q, whose moment equations close."""

    A: np.ndarray
    N: np.ndarray
    B: np.ndarray

    def moments(self, formulation, X0, rank, end):
        """Mean and covariance under a formulation, from the equations of z = [Y; 1]."""
        d, k, offset = len(X0), rank, np.zeros(len(X0))
        if formulation == "three-term":
            offset = X0.mean(axis=1)
        U, Y = factors(X0 - offset[:, None], k)
        z = np.vstack([Y, np.ones(Y.shape[1])])

        def unpack(v):
            return v[: d * (k + 1)].reshape(d, k + 1), v[d * (k + 1) :].reshape(k + 1, k + 1)

        def rates(t, v):
            return np.concatenate([r.ravel() for r in self._rates(formulation, *unpack(v))])

        start = np.concatenate([np.c_[U.T, offset].ravel(), (z @ z.T / z.shape[1]).ravel()])
        G, S = unpack(solve_ivp(rates, (0, end), start, rtol=1e-9, atol=1e-11).y[:, -1])
        mean = G @ S[:, -1]
        return mean, G @ S @ G.T - np.outer(mean, mean)

    def _rates(self, formulation, G, S):
        """For X = G z and S = E[z zᵀ]. The drift is F z, and b_q is H[q] z."""
        U, last = G[:, :-1].T, np.eye(len(S))[-1]
        Q, C = np.eye(len(G)) - U.T @ U, S[:-1, :-1]
        H = [N @ G + np.outer(b, last) for N, b in zip(self.N, self.B.T, strict=True)]
        F, bb = self.A @ G, sum(h @ S @ h.T for h in H)
        d_offset, extra, Yz = np.zeros(len(G)), 0.0, S[:-1]
        if formulation == "stratonovich":
            F = F - 0.5 * sum(N @ Q @ h for N, h in zip(self.N, H, strict=True))
        if formulation == "three-term":
            d_offset = F @ S[:, -1]
            F = F - np.outer(d_offset, last)
        if formulation == "mean-covariance":
            Yz = Yz - np.outer(S[:-1, -1], S[-1])
            C = Yz[:, :-1]
        if formulation == "stratonovich-printed":
            F = F - 0.5 * sum(N @ h for N, h in zip(self.N, H, strict=True))
            dU = la.solve(C, Yz @ F.T) + 0.5 * U @ bb
            for h in H:
                Yb = Yz @ h.T
                dU = dU + U @ Yb.T @ la.solve(C, Yb)
                residual = h - Yb.T @ la.solve(C, np.eye(len(S))[:-1])
                extra = extra + 0.5 * la.solve(C, Yb) @ Q @ residual
        else:
            theta = {"do": 0.0, "stratonovich": 0.5}.get(formulation, 1.0)
            dU = la.solve(C, Yz @ F.T + theta * U @ bb)
        D, *J = (np.vstack([m, 0 * last]) for m in (U @ F + extra, *(U @ h for h in H)))
        dS = D @ S + S @ D.T + sum(j @ S @ j.T for j in J)
        return np.c_[(dU @ Q).T, d_offset], dS


def tangent(X, Z, rank):
    """The projection of Z onto the tangent space of the matrices of this rank at X."""
    left, _, right = la.svd(X, full_matrices=False)
    inside = left[:, :rank] @ (left[:, :rank].T @ Z)
    return inside + (Z - inside) @ right[:rank].T @ right[:rank]


def particle_drift_by_differences(X, a, b, rank):
    """The Itô drift of dX = P_X[ã dt + b ∘ dW], from each field of one particle and one noise."""
    values, h = b(X), 1e-5
    drift = tangent(X, a(X) - 0.5 * derivative(b, X, values), rank)
    for q, i in np.ndindex(values.shape[1:]):

        def field(Z, q=q, i=i):
            return tangent(Z, np.outer(b(Z)[:, q, i], np.eye(X.shape[1])[i]), rank)

        drift += 0.5 * (field(X + h * field(X)) - field(X - h * field(X))) / (2 * h)
    return drift


def particle_drift(X, a, b, rank):
    """The same in closed form, as in docs/mathematics.md."""
    (U, Y), M, values = factors(X, rank), X.shape[1], b(X)
    w = la.solve(Y @ Y.T / M, Y)
    free = 1 - np.sum(Y * w, axis=0) / M
    beta = np.einsum("ki,iqn->kqn", U, values)
    n = values - np.einsum("ki,kqn->iqn", U, beta)
    Z = (np.einsum("iqn,kn,kqn->in", n, w, beta) + 0.5 * np.sum(n**2, (0, 1)) * (U.T @ w)) / M
    return (
        tangent(X, a(X) - 0.5 * free * derivative(b, X, n), rank)
        + 0.5 * np.einsum("n,iqn,kqn->ik", free, n, beta) / M @ w
        + Z
        - Z @ Y.T / M @ w
    )


def covariance(X):
    return np.cov(X, bias=True)


def relative(X, Z):
    return np.linalg.norm(X - Z) / np.linalg.norm(Z)


def pathwise(X, Z):
    """The distance of the particles, relative to the spread of Z."""
    return np.linalg.norm(X - Z) / np.linalg.norm(Z - Z.mean(axis=1, keepdims=True))


def bridged(seed, step, count, particles, dt, primes):
    """A step's ΔW, split by these primes in turn, as docs/file-format.md defines it."""
    parts = [increments(seed, step, count, particles, dt)]
    for prime in primes:
        pieces = len(parts) * prime
        z = np.array([_normals(seed, 8, step, count, particles, pieces, j) for j in range(pieces)])
        z = z.reshape(len(parts), prime, count, particles)
        noise = (z - z.mean(axis=1, keepdims=True)) * np.sqrt(dt / pieces)
        parts = (np.array(parts)[:, None] / prime + noise).reshape(pieces, count, particles)
    return parts
