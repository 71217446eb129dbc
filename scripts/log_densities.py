"""Writes tests/fixtures/log-densities.csv: textbook log densities and their derivatives, by mpmath.

Run: scripts/with-python .ci/requirements.txt scripts/log_densities.py

A row has a formula in a, b and c, then y, the arguments, log p, its gradient and the lower triangle of
its Hessian. Every y and argument is exact in f32, unless it is too large for one.
"""

import csv
import struct
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path

import mpmath as mp

mp.mp.dps = 160
Case = tuple[str, float, list[float]]


def times_log(count: mp.mpf, value: mp.mpf) -> mp.mpf:
    return count * mp.log(value) if count else mp.mpf(0)


def poisson(y: mp.mpf, rate: mp.mpf) -> mp.mpf:
    return times_log(y, rate) - rate - mp.loggamma(y + 1)


def negative_binomial(y: mp.mpf, mean: mp.mpf, size: mp.mpf) -> mp.mpf:
    ways = mp.loggamma(y + size) - mp.loggamma(size) - mp.loggamma(y + 1)
    return ways - size * mp.log1p(mean / size) + times_log(y, mean / (mean + size))


def binomial(y: mp.mpf, n: mp.mpf, p: mp.mpf, q: mp.mpf) -> mp.mpf:
    return mp.loggamma(n + 1) - mp.loggamma(y + 1) - mp.loggamma(n - y + 1) + times_log(y, p) + times_log(n - y, q)


def student_t(y: mp.mpf, df: mp.mpf, mean: mp.mpf, scale: mp.mpf) -> mp.mpf:
    area = mp.loggamma(df / 2) - mp.loggamma((df + 1) / 2) + mp.log(mp.sqrt(mp.pi * df) * scale)
    return -area - (df + 1) / 2 * mp.log1p(((y - mean) / scale) ** 2 / df)


DENSITIES: dict[str, Callable[..., mp.mpf]] = {
    "poisson(a)": poisson,
    "poisson(exp(a))": lambda y, a: poisson(y, mp.exp(a)),
    "negative_binomial(a, b)": negative_binomial,
    "binomial(a, b)": lambda y, a, b: binomial(y, a, b, 1 - b),
    "binomial(a, logit = b)": lambda y, a, b: binomial(y, a, mp.sigmoid(b), mp.sigmoid(-b)),
    "bernoulli(a)": lambda y, a: binomial(y, 1, a, 1 - a),
    "bernoulli(logit = a)": lambda y, a: binomial(y, 1, mp.sigmoid(a), mp.sigmoid(-a)),
    "student_t(a, b, c)": student_t,
    "normal(a, b)": lambda y, a, b: mp.log(mp.npdf(y, a, b)),
}


def counts(mean: float, variance: float, most: float = 1.6e7) -> list[float]:
    """0, the mean, and counts 3 sds above it and 12 below."""
    near = (round(mean + sds * variance**0.5) for sds in (0, 3, -12))
    return sorted({0, *(min(max(y, 1), most) for y in near)})


def cases() -> Iterator[Case]:
    for rate in (1e-20, 0.3, 7, 1e3, 1e5, 1e7):
        for y in counts(rate, rate):
            yield "poisson(a)", y, [rate]
            yield "poisson(exp(a))", y, [float(mp.log(rate))]
    sizes = (1e-6, 0.5, 10, 1e4, 1e8, 1e15, 1e30, 1e60)
    for mean, size in product((1e-3, 7, 1e4, 1e7), sizes):
        for y in counts(mean, mean + mean**2 / size):
            yield "negative_binomial(a, b)", y, [mean, size]
    for n, p in [*product((9, 1e4, 1e7), (1e-7, 0.3, 0.9, 1 - 2e-7)), (1e10, 1e-3), (1e15, 1e-12)]:
        for y in counts(n * p, n * p * (1 - p), min(n, 1.6e7)):
            yield "binomial(a, b)", y, [n, p]
            yield "binomial(a, logit = b)", y, [n, float(mp.log(p / (1 - p)))]
    for y, logit in product((0, 2, 5), (-200, -70, 0, 200)):
        yield "binomial(a, logit = b)", y, [5, logit]
    for y, (p, logit) in product((0, 1), ((1e-20, -200), (0.3, 0), (1 - 2e-7, 15))):
        yield "bernoulli(a)", y, [p]
        yield "bernoulli(logit = a)", y, [logit]
    for y, mean, scale in ((1, 1, 1), (2, 0, 1), (0.97, 1, 1e-3), (1e7, 9_999_000, 400), (1e7, 3, 2)):
        yield "normal(a, b)", y, [mean, scale]
        for df in sizes:
            yield "student_t(a, b, c)", y, [df, mean, scale]
    edges: list[Case] = [
        ("poisson(a)", 0, [0]),
        ("negative_binomial(a, b)", 0, [0, 3]),
        ("negative_binomial(a, b)", 0, [1e30, 1e-6]),
        ("negative_binomial(a, b)", 5, [1e30, 0.5]),
        ("negative_binomial(a, b)", 1_001_000, [1e6, 1e8]),
        ("negative_binomial(a, b)", 10_003_000, [1e7, 10]),
        ("binomial(a, b)", 0, [9, 0]),
        ("bernoulli(a)", 0, [0]),
        ("bernoulli(a)", 1, [1]),
    ]
    yield from edges


def in_f32(value: float) -> float:
    return value if value > 1e38 else float(struct.unpack("f", struct.pack("f", value))[0])


def row(formula: str, y: float, arguments: list[float]) -> list[str]:
    y, arguments = in_f32(y), [in_f32(argument) for argument in arguments]
    places = range(len(arguments))

    def derivative(*by: int) -> str:
        orders = [by.count(place) for place in places]
        value = mp.diff(lambda *point: DENSITIES[formula](mp.mpf(y), *point), [mp.mpf(a) for a in arguments], orders)
        return f"{float(mp.chop(value, 1e-100)):.{10 if by else 13}g}"

    hessian = [derivative(i, j) for i in places for j in range(i + 1)]
    point = [repr(value).removesuffix(".0") for value in (y, *arguments)]
    return [formula, *point, derivative(), *map(derivative, places), *hessian]


if __name__ == "__main__":
    with open(Path(__file__).parents[1] / "tests/fixtures/log-densities.csv", "w", newline="") as file:
        rows = [row(*case) for case in sorted(cases(), key=lambda case: case[0])]
        csv.writer(file, delimiter=";", lineterminator="\n").writerows(rows)
