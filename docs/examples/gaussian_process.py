"""Gaussian-process regression on irregular time stamps, with its log-likelihood.

The covariance is exponential, so the process is Markov, and a Kalman filter gives the exact answer to compare
with. nsform makes no use of that: any other smooth kernel could take its place.

tol is relative to the covariance's 2-norm, which is the variance times the number of times within a correlation
length on either side. The solution depends on the noise variance, which is far smaller, so tol is chosen to
keep the absolute error at a millionth of that.
"""

import math
import sys
import time

import numpy as np

import nsform

n = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
DAY = 86_400.0
START, SPAN, LENGTH, NOISE = 1.7e9, 365 * DAY, 7 * DAY, 0.01


def covariance(s, t):
    return np.exp(-abs(s - t) / LENGTH)


def signal(t):
    return np.sin((t - START) / (10 * DAY))


def kalman(times, values):
    """The log-likelihood, and the posterior mean at the last time."""
    order = np.argsort(times)
    decays = covariance(np.diff(times[order], prepend=-np.inf), 0)
    mean = variance = total = 0.0
    for decay, value in zip(decays.tolist(), values[order].tolist(), strict=True):
        mean, variance = decay * mean, 1 - decay**2 * (1 - variance)
        spread = variance + NOISE
        total -= (math.log(2 * math.pi * spread) + (value - mean) ** 2 / spread) / 2
        mean, variance = mean + variance / spread * (value - mean), variance * NOISE / spread
    return total, mean


rng = np.random.default_rng(0)
times = np.round(START + SPAN * rng.random(n))  # whole seconds: unsorted, and some repeated
values = signal(times) + math.sqrt(NOISE) * rng.standard_normal(n)
new_times = np.linspace(times.min(), times.max(), 2000)
tol = 1e-6 * NOISE / (2 * n * LENGTH / SPAN)

start = time.perf_counter()
K = nsform.from_kernel(covariance, times, diagonal=1 + NOISE, tol=tol)
factors = nsform.factorize(K)
weights = factors.solve(values)
likelihood = -(values @ weights + factors.slogdet().logabsdet + n * math.log(2 * math.pi)) / 2
prediction = nsform.from_kernel(covariance, new_times, times, tol=tol) @ weights
seconds = time.perf_counter() - start

exact_likelihood, exact_last = kalman(times, values)
error, mean_error = abs(likelihood / exact_likelihood - 1), abs(prediction[-1] - exact_last)
print(f"log-likelihood {likelihood:.4f}; the mean is within {np.std(prediction - signal(new_times)):.3f} of the signal")
print(
    f"n = {n:,}, tol {tol:.0e}: error {error:.1e} in the log-likelihood and {mean_error:.1e} in the mean, "
    f"time {seconds:.2f} s, memory {(K.nbytes + factors.nbytes) / 1e6:.0f} MB"
)
assert error < 1e-7 and mean_error < 1e-5
