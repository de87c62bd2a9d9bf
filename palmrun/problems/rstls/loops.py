"""The compiled iterations on a `DiagonalProblem`.

With u fixed, the components are independent, so all the inner steps up to the next u-step run on
one tile while it is in the cache. For the curvature a = |h|² + ridge and the minimiser x* = h̄y/a, a
step from the extrapolated point w is x⁺ = w − α(w − x*). The objective is evaluated as
F* + Σ a|x − x*|², which has no cancellation.
"""

import math

import numpy as np

from palmrun.core.arrays import Array
from palmrun.jit.compiler import compiled
from palmrun.jit.rows import solve_definite

TILE = 512  # components
OBJECTIVE, MOVED, DISTANCE = range(3)  # the columns of `sums`; the last two are squared
OUTER, INNER = range(2)  # the entries of `counters`


@compiled
def plan_steps(
    counters: Array, t: float, s: int, r: int, remaining: int, weights: Array, completed: Array
) -> float:
    """Plan the next steps, advance the `counters`, and return FISTA's new t.

    `weights` receives FISTA's momentum weight after each step, or −1 if the step ends an inner
    loop, as step number `remaining` always does. `completed` receives the number of outer
    iterations that are complete after each step.
    """
    for j in range(len(weights)):
        counters[INNER] += 1
        inner_length = s + (1 << min(counters[OUTER] // r, 61)) - 1
        if counters[INNER] >= inner_length or j + 1 == remaining:
            counters[OUTER] += 1
            counters[INNER] = 0
            t = 1.0
            weights[j] = -1.0
        else:
            previous_t = t
            t = (1 + math.sqrt(1 + 4 * t * t)) / 2
            weights[j] = (previous_t - 1) / t
        completed[j] = counters[OUTER]
    return t


@compiled
def _slice_three_symbols(
    symbols: Array, i: int, part: int, lo: int, hi: int
) -> tuple[Array, Array, Array]:
    """Return a tile of Aᵢ and of the next two, since memory loads, not arithmetic, limit the speed.

    Past the end, the last one is repeated.
    """
    second = min(i + 2, len(symbols) - 1)
    third = min(i + 3, len(symbols) - 1)
    return symbols[i + 1, part, lo:hi], symbols[second, part, lo:hi], symbols[third, part, lo:hi]


@compiled
def update_symbol(
    symbols: Array, u: Array, ridge: Array, h: Array, a: Array
) -> tuple[float, float]:
    """Compute h(u) and the curvature a in place. Return the minimum and the maximum of a."""
    for lo in range(0, len(a), TILE):
        hi = min(lo + TILE, len(a))
        a_tile = a[lo:hi]
        ridge_tile = ridge[lo:hi]
        for part in range(len(h)):
            h_tile = h[part, lo:hi]
            observed = symbols[0, part, lo:hi]
            for k in range(len(h_tile)):
                h_tile[k] = observed[k]
            for i in range(0, len(u), 3):
                s0, s1, s2 = _slice_three_symbols(symbols, i, part, lo, hi)
                u0 = u[i]
                u1 = u[i + 1] if i + 1 < len(u) else 0.0
                u2 = u[i + 2] if i + 2 < len(u) else 0.0
                for k in range(len(h_tile)):
                    h_tile[k] += u0 * s0[k] + u1 * s1[k] + u2 * s2[k]
            for k in range(len(h_tile)):
                a_tile[k] = (a_tile[k] if part else ridge_tile[k]) + h_tile[k] * h_tile[k]
    # The bits of positive floats are ordered like them, and only integer min and max vectorise.
    bits = a.view(np.int64)
    smallest = largest = bits[0]
    for k in range(len(bits)):
        smallest = min(smallest, bits[k])
        largest = max(largest, bits[k])
    extremes = np.array([smallest, largest]).view(np.float64)
    return extremes[0], extremes[1]


@compiled
def _write_minimiser(h: Array, y: Array, part: int, lo: int, inverse: Array, out: Array) -> None:
    """Write the real or the imaginary part of h̄y/a to `out`, given `inverse` = 1/a."""
    hi = lo + len(out)
    h_real = h[0, lo:hi]
    y_same = y[part, lo:hi]
    if len(h) == 1:
        for k in range(len(out)):
            out[k] = h_real[k] * y_same[k] * inverse[k]
    else:
        h_imag = h[1, lo:hi]
        y_other = y[1 - part, lo:hi]
        sign = 1.0 - 2.0 * part
        for k in range(len(out)):
            out[k] = (h_real[k] * y_same[k] + sign * h_imag[k] * y_other[k]) * inverse[k]


@compiled
def take_z_steps(
    data: tuple[Array, Array, Array, Array],
    points: tuple[Array, Array, Array],
    band: tuple[int, int],
    step: tuple[float, float],
    weights: Array,
    sums: Array,
) -> None:
    """Take one step for each momentum weight on a band of components, and accumulate `sums`.

    `data` is (y, ridge, h, a) and `points` is (x, w, anchor). If the anchor is empty, no distance
    is measured. `step` is (c, 0) for α = a/c, or (c, 1) for the proximal α = a/(a + c).
    """
    y, ridge, h, a = data
    x, w, anchor = points
    scratch = np.empty((3, TILE))
    minimum = 0.0
    for lo in range(band[0], band[1], TILE):
        hi = min(lo + TILE, band[1])
        inverse = scratch[0, : hi - lo]
        alpha = scratch[1, : hi - lo]
        minimiser = scratch[2, : hi - lo]
        a_tile = a[lo:hi]
        ridge_tile = ridge[lo:hi]
        step_size = 1 / step[0]
        for k in range(hi - lo):
            inverse[k] = 1 / a_tile[k]
            alpha[k] = a_tile[k] * step_size
        if step[1]:
            for k in range(hi - lo):
                alpha[k] = a_tile[k] / (a_tile[k] + step[0])
        for channel in range(len(y)):
            for part in range(len(h)):
                _write_minimiser(h, y[channel], part, lo, inverse, minimiser)
                y_tile = y[channel, part, lo:hi]
                x_tile = x[channel, part, lo:hi]
                w_tile = w[channel, part, lo:hi]
                for k in range(hi - lo):
                    minimum += y_tile[k] * y_tile[k] * ridge_tile[k] * inverse[k]
                for j in range(len(weights)):
                    weight = weights[j]
                    excess = 0.0
                    moved = 0.0
                    for k in range(hi - lo):
                        point = w_tile[k] - alpha[k] * (w_tile[k] - minimiser[k])
                        change = point - x_tile[k]
                        error = point - minimiser[k]
                        x_tile[k] = point
                        w_tile[k] = point + weight * change
                        excess += a_tile[k] * error * error
                        moved += change * change
                    sums[j, OBJECTIVE] += excess
                    sums[j, MOVED] += moved
                    if anchor.size:
                        sums[j, DISTANCE] += _squared_distance(x_tile, anchor[channel, part, lo:hi])
    for j in range(len(weights)):
        sums[j, OBJECTIVE] += minimum


@compiled
def _squared_distance(a: Array, b: Array) -> float:
    total = 0.0
    for k in range(len(a)):
        total += (a[k] - b[k]) * (a[k] - b[k])
    return total


@compiled
def form_u_system(symbols: Array, h: Array, y: Array, x: Array) -> tuple[Array, Array]:
    """Return the lower triangle of BᵀB, and Bᵀ(b − A(u)z)."""
    count = len(symbols) - 1
    size = x.shape[2]
    gram = np.zeros((count + 2, count + 2))  # padded, since it is filled in blocks of three
    rhs = np.zeros(count + 2)
    scratch = np.empty((3, TILE))
    for lo in range(0, size, TILE):
        hi = min(lo + TILE, size)
        energy = scratch[0]  # |x|²
        cross_real = scratch[1]  # the two parts of x̄(y − hx)
        cross_imag = scratch[2]
        for k in range(hi - lo):
            energy[k] = cross_real[k] = cross_imag[k] = 0.0
        for channel in range(len(x)):
            x_real = x[channel, 0, lo:hi]
            y_real = y[channel, 0, lo:hi]
            h_real = h[0, lo:hi]
            if len(h) == 1:
                for k in range(hi - lo):
                    energy[k] += x_real[k] * x_real[k]
                    cross_real[k] += x_real[k] * (y_real[k] - h_real[k] * x_real[k])
                continue
            x_imag = x[channel, 1, lo:hi]
            y_imag = y[channel, 1, lo:hi]
            h_imag = h[1, lo:hi]
            for k in range(hi - lo):
                residual_real = y_real[k] - (h_real[k] * x_real[k] - h_imag[k] * x_imag[k])
                residual_imag = y_imag[k] - (h_real[k] * x_imag[k] + h_imag[k] * x_real[k])
                energy[k] += x_real[k] * x_real[k] + x_imag[k] * x_imag[k]
                cross_real[k] += x_real[k] * residual_real + x_imag[k] * residual_imag
                cross_imag[k] += x_real[k] * residual_imag - x_imag[k] * residual_real
        for part in range(len(h)):
            for i in range(0, len(symbols) - 1, 3):
                rows = _slice_three_symbols(symbols, i, part, lo, hi)
                _add_diagonal_block(rows, energy[: hi - lo], scratch[1 + part], i, gram, rhs)
                for j in range(0, i, 3):
                    columns = _slice_three_symbols(symbols, j, part, lo, hi)
                    _add_off_diagonal_block(rows, columns, energy[: hi - lo], gram[i:, j:])
    return gram[:count, :count].copy(), rhs[:count].copy()


@compiled
def _add_diagonal_block(
    rows: tuple[Array, Array, Array], energy: Array, cross: Array, i: int, gram: Array, rhs: Array
) -> None:
    """Add a tile's terms to the 3×3 block of `gram` at (i, i), and to three entries of `rhs`."""
    a, b, c = rows
    aa = ba = bb = ca = cb = cc = rhs_a = rhs_b = rhs_c = 0.0
    for k in range(len(energy)):
        ea = energy[k] * a[k]
        eb = energy[k] * b[k]
        ec = energy[k] * c[k]
        aa += ea * a[k]
        ba += eb * a[k]
        bb += eb * b[k]
        ca += ec * a[k]
        cb += ec * b[k]
        cc += ec * c[k]
        rhs_a += a[k] * cross[k]
        rhs_b += b[k] * cross[k]
        rhs_c += c[k] * cross[k]
    for index, total in enumerate((aa, 0.0, 0.0, ba, bb, 0.0, ca, cb, cc)):
        gram[i + index // 3, i + index % 3] += total
    for index, total in enumerate((rhs_a, rhs_b, rhs_c)):
        rhs[i + index] += total


@compiled
def _add_off_diagonal_block(
    rows: tuple[Array, Array, Array], columns: tuple[Array, Array, Array], energy: Array, out: Array
) -> None:
    """Add a tile's terms to the leading 3×3 block of `out`."""
    a, b, c = rows
    p, q, r = columns
    ap = aq = ar = bp = bq = br = cp = cq = cr = 0.0
    for k in range(len(energy)):
        ea = energy[k] * a[k]
        eb = energy[k] * b[k]
        ec = energy[k] * c[k]
        ap += ea * p[k]
        aq += ea * q[k]
        ar += ea * r[k]
        bp += eb * p[k]
        bq += eb * q[k]
        br += eb * r[k]
        cp += ec * p[k]
        cq += ec * q[k]
        cr += ec * r[k]
    for index, total in enumerate((ap, aq, ar, bp, bq, br, cp, cq, cr)):
        out[index // 3, index % 3] += total


@compiled
def take_u_step(
    gram: Array, rhs: Array, u: Array, kappa: float, gamma: float, weight: float
) -> tuple[float, float]:
    """Update u exactly, with a proximal `weight`, or by a gradient step if `gamma` is not 0.

    Return the decrease in F and the squared length of the step.
    """
    for i in range(len(u)):
        gram[i, i] += kappa
        rhs[i] -= kappa * u[i]
        for j in range(i):
            gram[j, i] = gram[i, j]
    if gamma:
        change = rhs / (gamma * np.linalg.eigvalsh(gram)[-1])
    else:
        change = solve_definite(gram, weight / 2, rhs)
    decrease = moved = 0.0
    for i in range(len(u)):
        u[i] += change[i]
        moved += change[i] * change[i]
        decrease += 2 * change[i] * rhs[i]
        for j in range(len(u)):
            decrease -= change[i] * gram[i, j] * change[j]
    return decrease, moved


@compiled
def momentum_weights(planned: Array, solver: int, min_a: float, max_a: float) -> Array:
    """Return the weights of AG (0), V-AG (1) or none (2). An inner loop's last step has none."""
    root = math.sqrt(max_a / min_a)
    weights = np.zeros(len(planned))
    for j in range(len(planned)):
        if planned[j] >= 0 and solver < 2:
            weights[j] = (root - 1) / (root + 1) if solver else planned[j]
    return weights


@compiled
def alternate_steps(
    symbols: Array,
    data: tuple[Array, Array, Array, Array],
    points: tuple[Array, Array, Array],
    u: Array,
    rule: tuple[int, float, float, float],
    kappa: float,
    planned: Array,
    sums: Array,
) -> None:
    """Run the planned z-steps, with a u-step wherever an inner loop ends.

    `rule` is the inner solver, γ on z, γ on u and the proximal weight. A γ of 0 means "exact".
    """
    y, ridge, h, a = data
    solver, gamma_z, gamma_u, weight = rule
    first = 0
    for last in range(len(planned)):
        if planned[last] >= 0 and last + 1 < len(planned):
            continue
        min_a, max_a = update_symbol(symbols, u, ridge, h, a)
        step = (gamma_z * max_a, 0.0) if gamma_z else (weight / 2, 1.0)
        weights = momentum_weights(planned[first : last + 1], solver, min_a, max_a)
        rows = sums[first:]
        take_z_steps(data, points, (0, len(a)), step, weights, rows)
        u_penalty = kappa * np.sum(u * u)
        for j in range(len(weights)):
            rows[j, OBJECTIVE] += u_penalty
        if planned[last] < 0:
            gram, rhs = form_u_system(symbols, h, y, points[0])
            decrease, moved = take_u_step(gram, rhs, u, kappa, gamma_u, weight)
            sums[last, OBJECTIVE] -= decrease
            sums[last, MOVED] += moved
        first = last + 1
