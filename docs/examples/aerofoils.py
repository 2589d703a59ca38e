"""Potential flow round an aerofoil and its flap, by a panel method with a Kutta condition at each trailing edge.

The unknowns are the panels' circulations, which make the stream function constant on each body. The two constants and
the two Kutta conditions are a border. The bodies are the images of two circles under conformal maps. These keep
circulation, so the exact lift is that of the circles, where the method of images gives it.
"""

import sys
import time

import numpy as np

import nsform

n = 2 * (int(sys.argv[1]) // 2) if len(sys.argv) > 1 else 2**14
stream = np.exp(0.1j)
centres, edges = np.array([-0.08 + 0.06j, 1.62 - 0.42j]), np.array([1, 1.95 - 0.62j])  # the circles pass through these
radii = abs(edges - centres)


def sharpened(z, edge, inside, power=1.9):
    """The map of Karman and Trefftz, which makes a corner at `edge`."""
    ratio = ((z - edge) / (z - inside)) ** power
    return (edge + inside) / 2 + power * (edge - inside) / 2 * (1 + ratio) / (1 - ratio)


def aerofoils(z):
    first = sharpened(np.r_[z.ravel(), edges[1], centres[1] - 0.85 * (edges[1] - centres[1])], edges[0], -1)
    return sharpened(first[:-2], *first[-2:]).reshape(z.shape)


def exact_circulations():
    """Those that make both edges stagnation points. Each image in one circle has its own in the other."""
    free, per_vortex = np.full(2, stream.conjugate()), 1 / (edges[:, None] - centres)
    for k in range(2):
        dipole, place, pair = stream * radii[k] ** 2, centres[k], np.array([centres[k], np.inf])
        for step in range(1, 200):
            free -= dipole / (edges - place) ** 2
            centre, radius = centres[(k + step) % 2], radii[(k + step) % 2]
            dipole = -np.conj(dipole / (place - centre) ** 2) * radius**2
            pair = centre + radius**2 / np.conj(pair - centre)
            place = pair[0]
            per_vortex[:, k] += (-1) ** step * (1 / (edges - pair[0]) - 1 / (edges - pair[1]))
    arm = edges - centres
    return np.linalg.solve((arm[:, None] * per_vortex).real / (2 * np.pi), (arm * free).imag)


circles = centres[:, None] + (edges - centres)[:, None] * np.exp(2j * np.pi * np.linspace(0, 1, n // 2 + 1))
circles[:, 0] = circles[:, -1] = edges
corners = aerofoils(circles)
middle, half = (corners[:, 1:] + corners[:, :-1]).ravel() / 2, np.diff(corners).ravel() / 2


def stream_function(i, j):
    """At the middle of panel i, of a unit circulation that is spread over panel j."""
    offset = middle[i] - middle[j]
    t = half[j] / offset
    return (1 - np.log(abs(offset**2 - half[j] ** 2)) / 2 - (np.arctanh(t) / t).real) / (2 * np.pi)


body = np.repeat(np.eye(2), n // 2, axis=0)
kutta = np.zeros((2, n))  # the flow leaves both sides of an edge at one speed
for row, last_panels in zip(kutta, [[0, n // 2 - 1], [n // 2, n - 1]], strict=True):
    row[last_panels] = abs(half[last_panels[::-1]]) / abs(half[last_panels]).sum()

start = time.perf_counter()
points, diagonal = np.c_[middle.real, middle.imag], (1 - np.log(abs(half))) / (2 * np.pi)
A = nsform.from_entries(stream_function, n, points=points, diagonal=diagonal, tol=1e-10)
solution = nsform.solve(nsform.bordered(A, -body, kutta), np.r_[-(middle / stream).imag, 0, 0])
seconds = time.perf_counter() - start

circulations, exact = solution[:n] @ body, exact_circulations()
error = abs(circulations / exact - 1).max()
print(f"n = {n:,}: circulations {circulations.round(5)}, error {error:.1e}, time {seconds:.2f} s")
assert error < 1e-7 + (20 / n) ** 2
