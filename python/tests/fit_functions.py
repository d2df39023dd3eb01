"""Model functions as laboratories write them, each with its points, its true parameters and a start."""

import math
from math import exp, sqrt

import lmfit
import numpy as np
import scipy.fft
from scipy import integrate, interpolate, optimize, special, stats

X = np.linspace(0.1, 6, 60)
PEAK = X, [2, 3, 0.7], [1.5, 2.7, 1]
OMEGA = np.geomspace(1, 1e5, 40)
TIMES = np.arange(64) * 0.2


def guarded_width(x, height, centre, width):
    return height / (1 + ((x - centre) / max(width, 1e-12)) ** 2)


def filled_baseline(x, slope, level):
    y = np.empty_like(slope * x)
    y.fill(level)
    return y + slope * x


def impedance(x, series, parallel, capacitance):
    z = series + parallel / (1 + 1j * x * parallel * capacitance)
    return np.hstack([z.real, z.imag])


def filter_gain(x, gain, resonance, damping):
    s = 1j * x / resonance
    return np.abs(gain / (s * s + damping * s + 1))


def diffusion_impedance(x, resistance, time, exponent):
    root = np.sqrt(1j * x * time)
    z = resistance * np.tanh(root) / root
    z += 1 / (1 + (1j * x * time) ** exponent)
    return np.concatenate([np.log(np.abs(z)), np.angle(z)])


def delayed_input(x, transfer, washout, delay):
    plasma = np.interp(x - delay, x, x * np.exp(-2 * x))
    return 20 * transfer * np.convolve(plasma, np.exp(-washout * x))[: len(x)] * (x[1] - x[0])


def late_rise(x, height, onset, time):
    y = height * (1 - np.exp(-(((x - onset) / time) ** 2)))
    y[x < onset] = 0
    return y


def two_sided(x, height, centre, width):
    y = np.zeros_like(x)
    left = x < centre
    y[left] = np.exp(-(((x[left] - centre) / width) ** 2))
    y[~left] += 1 / (1 + ((x[~left] - centre) / width) ** 2)
    return height * y


def joined_pieces(x, height, knee, rate):
    return np.concatenate([height + 0 * x[x < knee], height * np.exp(-rate * (x[x >= knee] - knee) ** 2)])


def reconvolved(x, height, lifetime):
    response = np.fft.rfft(np.exp(-(((x - 1) / 0.2) ** 2)))
    return height * np.fft.irfft(response * np.fft.rfft(np.exp(-x / lifetime)))


def shifted_by_phase(x, height, shift):
    phase = np.exp(-2j * np.pi * scipy.fft.fftfreq(len(x), 0.2) * shift)
    return height * scipy.fft.ifft(scipy.fft.fft(np.exp(-((x - 5) ** 2))) * phase).real


def broken_line(x, knee, level, left, right):
    return np.piecewise(x, [x < knee], [lambda u: level + left * (u - knee), lambda u: level + right * (u - knee)])


def blurred_decay(x, height, onset, width, lifetime):
    tail = np.exp(width**2 / (2 * lifetime**2) - (x - onset) / lifetime)
    return height / 2 * tail * special.erfc((width / lifetime - (x - onset) / width) / np.sqrt(2))


def oscillator(t, height, frequency, damping):
    if damping < 0:
        raise ValueError("the damping is negative")
    if damping < 1:
        return height * np.exp(-damping * frequency * t) * np.cos(frequency * sqrt(1 - damping**2) * t)
    return height * np.exp(-damping * frequency * t) * np.cosh(frequency * math.sqrt(damping**2 - 1) * t)


def clamped_in_try(x, height, lifetime):
    try:
        lifetime = lifetime if lifetime > 1 else 1.0
    except Exception:
        lifetime = 2.0
    return height * np.exp(-x / lifetime)


@np.vectorize
def scalar_onset(x, height, onset, time):
    return 0.0 if x < onset else height * (1 - exp(-(((x - onset) / time) ** 2)))


def normalised(x, area, centre, width):
    shape = np.exp(-(np.abs((x - centre) / width) ** 3))
    return area * shape / np.trapezoid(shape, x) + integrate.cumulative_trapezoid(shape, x, initial=0)


TRACED = {
    "max": (guarded_width, *PEAK),
    "float": (lambda x, a, centre, width: a * np.exp(-(((x - float(centre)) / width) ** 2)), *PEAK),
    "fill": (filled_baseline, X, [2, 1.5], [1, 1]),
    "if": (oscillator, X, [2, 3, 0.2], [1.5, 2.7, 0.3]),
    "if, across the branch": (oscillator, X, [2, 1, 1.5], [1.5, 1, 0.9]),
    "if in try": (clamped_in_try, X, [2, 1.5], [1.8, 1.3]),
    "vectorize": (scalar_onset, *PEAK),
    "impedance": (impedance, OMEGA, [10, 100, 1e-5], [8, 80, 2e-5]),
    "modulus": (filter_gain, *PEAK),
    "complex powers": (diffusion_impedance, OMEGA, [3, 1e-2, 0.8], [2, 2e-2, 0.7]),
    "interp": (delayed_input, np.arange(60) / 12, [2, 0.6, 0.21], [1, 0.4, 0.19]),
    "interp of parameters": (lambda x, *p: np.interp(x, [1, 2, 5], p, right=0), *PEAK),
    "assignment by a mask": (late_rise, *PEAK),
    "reading by a mask": (two_sided, *PEAK),
    "pieces": (joined_pieces, *PEAK),
    "piecewise": (broken_line, np.arange(15.0), [6.5, 4, 0.5, 2], [6.3, 3, 1, 1.5]),
    "rfft": (reconvolved, TIMES, [3, 2], [2, 1.5]),
    "scipy.fft": (shifted_by_phase, TIMES, [3, 0.7], [2, 0.5]),
    "integrals": (normalised, *PEAK),
    "erfc": (blurred_decay, np.linspace(-2, 10, 120), [3, 0.5, 0.3, 2], [2.5, 0.4, 0.4, 1.5]),
    "voigt": (lambda x, a, c, s, g: a * special.voigt_profile(x - c, s, g), X, [3, 3, 0.7, 0.5], [2.5, 2.9, 0.6, 0.6]),
    "airy disc": (lambda x, a, k: a * (2 * special.j1(k * x) / (k * x)) ** 2, X, [2, 1.5], [1.5, 1.2]),
    "norm": (lambda x, count, mean, spread: count * stats.norm.pdf(x, mean, spread), *PEAK),
    "frozen": (lambda x, count, mean, spread: count * stats.norm(mean, scale=spread).cdf(x), *PEAK),
    "binomial": (lambda k, count, p: count * stats.binom.pmf(k, 14, p), np.arange(15.0), [5, 0.4], [4, 0.3]),
    "isclose": (lambda x, a, k: np.where(np.isclose(k * x, 0), a, a * np.sin(k * x) / (k * x)), X, [2, 1.5], [1, 1.4]),
    "a package's module": (lambda x, a, k: lmfit.lineshapes.exponential(x, a, k), X, [2, 1.5], [1, 1]),
    "poisson": (lambda k, count, mean: count * stats.poisson.pmf(k, mean), np.arange(15.0), [5, 4], [4, 3]),
}


def logistic_growth(x, capacity, rate):
    return integrate.odeint(lambda y, t: rate * y * (1 - y / capacity), 0.1, x, rtol=1e-11, atol=1e-11)[:, 0]


def coarse_growth(x, capacity, rate):
    return integrate.solve_ivp(lambda t, y: rate * y * (1 - y / capacity), (0, 6), [0.1], t_eval=x).y[0]


def binding(x, total, constant):
    return [optimize.brentq(lambda b, x=own: (total - b) * (x - b) - constant * b, 0, min(total, own)) for own in x]


UNTRACED = {
    "odeint": (logistic_growth, X, [2, 1.2], [1.5, 1]),
    "solve_ivp": (coarse_growth, X, [2, 1.2], [1.5, 1]),
    "brentq": (binding, X[::3], [2, 0.5], [1.5, 1]),
    "spline": (lambda x, a, shift: a * interpolate.CubicSpline(X, np.sin(X))(x - shift), X, [2, 0.3], [1.5, 0]),
    "a test at each point": (
        lambda x, a, knee: [a if own < knee else a - (own - knee) ** 2 for own in x],
        X,
        [2, 3],
        [1, 2],
    ),
}
