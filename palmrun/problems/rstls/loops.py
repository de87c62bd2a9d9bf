"""The compiled iterations on a `Diagonal` problem.

With u fixed, components do not interact, so all the inner steps up to the next u-step run on one
tile while it is in the cache. For a = |h|² + ridge and the minimiser x* = h̄y/a, a step is
x⁺ = w − α(w − x*), and F = F* + Σ a|x − x*|², which has no cancellation.
"""

import math

import numpy as np

from palmrun.core.arrays import Array
from palmrun.jit.compiler import compiled
from palmrun.jit.rows import solve_definite

TILE = 512
OBJECTIVE, MOVED, DISTANCE = range(3)  # the columns of `sums`; the last two are squared
OUTER, INNER = range(2)  # the entries of `cursor`


@compiled
def plan(
    cursor: Array, t: float, s: int, r: int, cut: int, weights: Array, completed: Array
) -> float:
    """Fill in FISTA's weight after each of the next steps, and the outer iterations that are
    complete by then. A weight of −1 ends an inner loop, as the `cut`-th step does. Return t."""
    for j in range(len(weights)):
        cursor[INNER] += 1
        if cursor[INNER] >= s + (1 << min(cursor[OUTER] // r, 61)) - 1 or j + 1 == cut:
            cursor[OUTER] += 1
            cursor[INNER], t, weights[j] = 0, 1.0, -1.0
        else:
            before, t = t, (1 + math.sqrt(1 + 4 * t * t)) / 2
            weights[j] = (before - 1) / t
        completed[j] = cursor[OUTER]
    return t


@compiled
def _three_rows(symbols: Array, i: int, part: int, lo: int, hi: int) -> tuple[Array, Array, Array]:
    """Return a tile of Aᵢ and of the next two, since loads, not sums, limit the speed.

    Past the end, the last one is repeated.
    """
    second, third = min(i + 2, len(symbols) - 1), min(i + 3, len(symbols) - 1)
    return symbols[i + 1, part, lo:hi], symbols[second, part, lo:hi], symbols[third, part, lo:hi]


@compiled
def set_symbol(symbols: Array, u: Array, ridge: Array, h: Array, a: Array) -> tuple[float, float]:
    """Form h(u) and a. Return the least and the largest a."""
    for lo in range(0, len(a), TILE):
        hi = min(lo + TILE, len(a))
        bend, floor = a[lo:hi], ridge[lo:hi]
        for part in range(len(h)):
            total = h[part, lo:hi]
            before = symbols[0, part, lo:hi]
            for k in range(len(total)):
                total[k] = before[k]
            for i in range(0, len(u), 3):
                s0, s1, s2 = _three_rows(symbols, i, part, lo, hi)
                u0 = u[i]
                u1, u2 = u[i + 1] if i + 1 < len(u) else 0.0, u[i + 2] if i + 2 < len(u) else 0.0
                for k in range(len(total)):
                    total[k] += u0 * s0[k] + u1 * s1[k] + u2 * s2[k]
            for k in range(len(total)):
                bend[k] = (bend[k] if part else floor[k]) + total[k] * total[k]
    bits = a.view(np.int64)  # ordered like the numbers, and only integer extremes vectorise
    least = most = bits[0]
    for k in range(len(bits)):
        least, most = min(least, bits[k]), max(most, bits[k])
    extremes = np.array([least, most]).view(np.float64)
    return extremes[0], extremes[1]


@compiled
def _minimiser(h: Array, y: Array, part: int, lo: int, inverse: Array, out: Array) -> None:
    """Write one part of h̄y/a."""
    hi = lo + len(out)
    real, same = h[0, lo:hi], y[part, lo:hi]
    if len(h) == 1:
        for k in range(len(out)):
            out[k] = real[k] * same[k] * inverse[k]
    else:
        imaginary, other, sign = h[1, lo:hi], y[1 - part, lo:hi], 1.0 - 2.0 * part
        for k in range(len(out)):
            out[k] = (real[k] * same[k] + sign * imaginary[k] * other[k]) * inverse[k]


@compiled
def image_steps(
    data: tuple[Array, Array, Array, Array],
    points: tuple[Array, Array, Array],
    band: tuple[int, int],
    step: tuple[float, float],
    weights: Array,
    sums: Array,
) -> None:
    """Take one step per weight on a band of components, and add each step's measures to `sums`.

    `data` is (y, ridge, h, a) and `points` is (x, w, anchor); an empty anchor is not measured.
    `step` is (c, 0) for α = a/c, or (c, 1) for the proximal α = a/(a + c).
    """
    (y, ridge, h, a), (x, w, anchor) = data, points
    scratch, lowest = np.empty((3, TILE)), 0.0
    for lo in range(band[0], band[1], TILE):
        hi = min(lo + TILE, band[1])
        inverse, alpha, goal = scratch[0, : hi - lo], scratch[1, : hi - lo], scratch[2, : hi - lo]
        bend, floor, length = a[lo:hi], ridge[lo:hi], 1 / step[0]
        for k in range(hi - lo):
            inverse[k] = 1 / bend[k]
            alpha[k] = bend[k] * length
        if step[1]:
            for k in range(hi - lo):
                alpha[k] = bend[k] / (bend[k] + step[0])
        for channel in range(len(y)):
            for part in range(len(h)):
                _minimiser(h, y[channel], part, lo, inverse, goal)
                seen = y[channel, part, lo:hi]
                now = x[channel, part, lo:hi]
                ahead = w[channel, part, lo:hi]
                for k in range(hi - lo):
                    lowest += seen[k] * seen[k] * floor[k] * inverse[k]
                for j in range(len(weights)):
                    weight, excess, moved = weights[j], 0.0, 0.0
                    for k in range(hi - lo):
                        point = ahead[k] - alpha[k] * (ahead[k] - goal[k])
                        change, error = point - now[k], point - goal[k]
                        now[k], ahead[k] = point, point + weight * change
                        excess += bend[k] * error * error
                        moved += change * change
                    sums[j, OBJECTIVE] += excess
                    sums[j, MOVED] += moved
                    if anchor.size:
                        sums[j, DISTANCE] += _squared_distance(now, anchor[channel, part, lo:hi])
    for j in range(len(weights)):
        sums[j, OBJECTIVE] += lowest


@compiled
def _squared_distance(a: Array, b: Array) -> float:
    total = 0.0
    for k in range(len(a)):
        total += (a[k] - b[k]) * (a[k] - b[k])
    return total


@compiled
def kernel_products(symbols: Array, h: Array, y: Array, x: Array) -> tuple[Array, Array]:
    """Return the lower triangle of BᵀB, and Bᵀ(b − A(u)z)."""
    count, size = len(symbols) - 1, x.shape[2]
    gram = np.zeros((count + 2, count + 2))
    pull = np.zeros(count + 2)
    scratch = np.empty((3, TILE))
    for lo in range(0, size, TILE):
        hi = min(lo + TILE, size)
        energy, along, across = scratch[0], scratch[1], scratch[2]
        for k in range(hi - lo):
            energy[k] = along[k] = across[k] = 0.0
        for channel in range(len(x)):  # |x|² and x̄(y − hx)
            xr, yr, hr = x[channel, 0, lo:hi], y[channel, 0, lo:hi], h[0, lo:hi]
            if len(h) == 1:
                for k in range(hi - lo):
                    energy[k] += xr[k] * xr[k]
                    along[k] += xr[k] * (yr[k] - hr[k] * xr[k])
                continue
            xi, yi, hm = x[channel, 1, lo:hi], y[channel, 1, lo:hi], h[1, lo:hi]
            for k in range(hi - lo):
                real = yr[k] - (hr[k] * xr[k] - hm[k] * xi[k])
                imaginary = yi[k] - (hr[k] * xi[k] + hm[k] * xr[k])
                energy[k] += xr[k] * xr[k] + xi[k] * xi[k]
                along[k] += xr[k] * real + xi[k] * imaginary
                across[k] += xr[k] * imaginary - xi[k] * real
        for part in range(len(h)):
            for i in range(0, len(symbols) - 1, 3):
                rows = _three_rows(symbols, i, part, lo, hi)
                _add_own_block(rows, energy[: hi - lo], scratch[1 + part], i, gram, pull)
                for j in range(0, i, 3):
                    columns = _three_rows(symbols, j, part, lo, hi)
                    _add_cross_block(rows, columns, energy[: hi - lo], gram[i:, j:])
    return gram[:count, :count].copy(), pull[:count].copy()


@compiled
def _add_own_block(
    rows: tuple[Array, Array, Array], energy: Array, cross: Array, i: int, gram: Array, pull: Array
) -> None:
    a, b, c = rows
    aa = ba = bb = ca = cb = cc = pull_a = pull_b = pull_c = 0.0
    for k in range(len(energy)):
        ea, eb, ec = energy[k] * a[k], energy[k] * b[k], energy[k] * c[k]
        aa, ba, bb = aa + ea * a[k], ba + eb * a[k], bb + eb * b[k]
        ca, cb, cc = ca + ec * a[k], cb + ec * b[k], cc + ec * c[k]
        pull_a += a[k] * cross[k]
        pull_b += b[k] * cross[k]
        pull_c += c[k] * cross[k]
    for place, total in enumerate((aa, 0.0, 0.0, ba, bb, 0.0, ca, cb, cc)):
        gram[i + place // 3, i + place % 3] += total
    for place, total in enumerate((pull_a, pull_b, pull_c)):
        pull[i + place] += total


@compiled
def _add_cross_block(
    rows: tuple[Array, Array, Array], columns: tuple[Array, Array, Array], energy: Array, out: Array
) -> None:
    (a, b, c), (p, q, r) = rows, columns
    ap = aq = ar = bp = bq = br = cp = cq = cr = 0.0
    for k in range(len(energy)):
        ea, eb, ec = energy[k] * a[k], energy[k] * b[k], energy[k] * c[k]
        ap, aq, ar = ap + ea * p[k], aq + ea * q[k], ar + ea * r[k]
        bp, bq, br = bp + eb * p[k], bq + eb * q[k], br + eb * r[k]
        cp, cq, cr = cp + ec * p[k], cq + ec * q[k], cr + ec * r[k]
    for place, total in enumerate((ap, aq, ar, bp, bq, br, cp, cq, cr)):
        out[place // 3, place % 3] += total


@compiled
def kernel_step(
    gram: Array, pull: Array, u: Array, kappa: float, gamma: float, weight: float
) -> tuple[float, float]:
    """Update u: exactly, with a proximal weight, or if gamma is not 0 by a gradient step.

    Return the fall in F and the squared length of the step.
    """
    for i in range(len(u)):
        gram[i, i] += kappa
        pull[i] -= kappa * u[i]
        for j in range(i):
            gram[j, i] = gram[i, j]
    if gamma:
        change = pull / (gamma * np.linalg.eigvalsh(gram)[-1])
    else:
        change = solve_definite(gram, weight / 2, pull)
    fall = moved = 0.0
    for i in range(len(u)):
        u[i] += change[i]
        moved += change[i] * change[i]
        fall += 2 * change[i] * pull[i]
        for j in range(len(u)):
            fall -= change[i] * gram[i, j] * change[j]
    return fall, moved


@compiled
def momenta(planned: Array, solver: int, least: float, most: float) -> Array:
    """Return the weights of AG (0), V-AG (1) or none (2). An inner loop's last step has none."""
    root = math.sqrt(most / least)
    weights = np.zeros(len(planned))
    for j in range(len(planned)):
        if planned[j] >= 0 and solver < 2:
            weights[j] = (root - 1) / (root + 1) if solver else planned[j]
    return weights


@compiled
def alternate(
    symbols: Array,
    data: tuple[Array, Array, Array, Array],
    points: tuple[Array, Array, Array],
    u: Array,
    rule: tuple[int, float, float, float],
    kappa: float,
    planned: Array,
    sums: Array,
) -> None:
    """Run the planned steps, with a u-step wherever an inner loop ends.

    `rule` is the inner solver, γ on z, γ on u and the proximal weight; a γ of 0 means "exact".
    """
    (y, ridge, h, a), (solver, gamma_z, gamma_u, weight) = data, rule
    first = 0
    for last in range(len(planned)):
        if planned[last] >= 0 and last + 1 < len(planned):
            continue
        least, most = set_symbol(symbols, u, ridge, h, a)
        step = (gamma_z * most, 0.0) if gamma_z else (weight / 2, 1.0)
        weights = momenta(planned[first : last + 1], solver, least, most)
        rows = sums[first:]
        image_steps(data, points, (0, len(a)), step, weights, rows)
        constant = kappa * np.sum(u * u)
        for j in range(len(weights)):
            rows[j, OBJECTIVE] += constant
        if planned[last] < 0:
            gram, pull = kernel_products(symbols, h, y, points[0])
            fall, moved = kernel_step(gram, pull, u, kappa, gamma_u, weight)
            sums[last, OBJECTIVE] -= fall
            sums[last, MOVED] += moved
        first = last + 1
