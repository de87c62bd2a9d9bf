"""Reference implementations in plain NumPy, against which the engine and kernels are tested."""

import numpy as np

from palmrun import L0, Partial, UnitColumns, as_iteration


class ThreeFactors:
    """H = ½‖A − X₁X₂X₃‖², with any three penalties."""

    def __init__(self, target, penalties, *, known_curvature=True):
        self.target = target
        self.penalties = penalties
        self.known_curvature = known_curvature

    def coupling(self, blocks):
        return 0.5 * np.sum((self.target - np.linalg.multi_dot(blocks)) ** 2)

    def objective(self, blocks):
        return self.coupling(blocks) + sum(
            f.value(x) for f, x in zip(self.penalties, blocks, strict=True)
        )

    def partial(self, index, blocks):
        rows, columns = self.target.shape
        left = np.linalg.multi_dot([np.eye(rows), np.eye(rows), *blocks[:index]])
        right = np.linalg.multi_dot([*blocks[index + 1 :], np.eye(columns), np.eye(columns)])
        hessian = np.kron(left.T @ left, right @ right.T)

        def minimise(centre, weight):
            """Exact for a `Ridge` or `Zero` penalty."""
            ridge = getattr(self.penalties[index], "weight", 0)
            system = hessian + (weight + ridge) * np.eye(len(hessian))
            rhs = left.T @ self.target @ right.T + weight * centre
            return np.linalg.solve(system, rhs.ravel()).reshape(centre.shape)

        return Partial(
            value=lambda x: 0.5 * np.sum((self.target - left @ x @ right) ** 2),
            gradient=lambda x: left.T @ (left @ x @ right - self.target) @ right.T,
            curvature=hessian if self.known_curvature else None,
            minimise=minimise,
        )


def three_factors(penalties, seed=0, scale=1.0, **options):
    """Return a `ThreeFactors` problem and a feasible start."""
    rng = np.random.default_rng(seed)
    problem = ThreeFactors(scale * rng.standard_normal((7, 6)), penalties, **options)
    draws = [np.cbrt(scale) * rng.standard_normal(shape) for shape in ((7, 4), (4, 3), (3, 6))]
    return problem, [f.prox(x, 1e-9) for f, x in zip(penalties, draws, strict=True)]


class DenseDictionary:
    """Bao et al.'s eq. 14 for the engine. The blocks are C, whole or by columns, then the atoms."""

    def __init__(self, signals, atom_count, penalty: L0, *, by_columns):
        self.signals = signals
        self.by_columns = by_columns
        self.code_blocks = atom_count if by_columns else 1
        self.penalties = [penalty] * self.code_blocks + [UnitColumns()] * atom_count

    def split(self, codes, atoms):
        return [*(codes.T if self.by_columns else [codes]), *atoms]

    def join(self, blocks):
        return np.column_stack(blocks[: self.code_blocks]), np.array(blocks[self.code_blocks :])

    def partial(self, index, blocks):
        codes, atoms = self.join(blocks)
        if index == 0 and not self.by_columns:
            return Partial(
                value=lambda c: 0.5 * np.sum((self.signals - c @ atoms) ** 2),
                gradient=lambda c: (c @ atoms - self.signals) @ atoms.T,
                curvature=atoms @ atoms.T,
            )
        j = index if index < self.code_blocks else index - self.code_blocks
        others = self.signals - codes @ atoms + np.outer(codes[:, j], atoms[j])
        if index < self.code_blocks:
            target = others
            fixed = atoms[j]
        else:
            target = others.T
            fixed = codes[:, j]
        energy = fixed @ fixed
        penalty = self.penalties[index]
        return Partial(
            value=lambda x: 0.5 * np.sum((target - np.outer(x, fixed)) ** 2),
            gradient=lambda x: energy * x - target @ fixed,
            curvature=energy,
            minimise=lambda v, w: penalty.prox(
                (target @ fixed + w * v) / (energy + w), 1 / (energy + w)
            ),
        )


def planted(count=300, n=12, m=20, seed=0, dtype=np.float64):
    """Return noisy sparse signals, and a perturbed copy of the atoms that made them."""
    rng = np.random.default_rng(seed)
    atoms = UnitColumns().prox(rng.standard_normal((n, m)), 1).T
    codes = 3 * rng.standard_normal((count, m)) * (rng.random((count, m)) < 0.12)
    signals = codes @ atoms + 0.1 * rng.standard_normal((count, n))
    start = UnitColumns().prox(atoms.T + 0.15 * rng.standard_normal((n, m)), 1).T
    return signals.astype(dtype), np.ascontiguousarray(start, dtype)


def omp(signals, atoms, target, limit):
    """Textbook OMP, with a least-squares solve at every step."""
    codes = np.zeros((len(signals), len(atoms)))
    for code, signal in zip(codes, signals, strict=True):
        support = []
        while np.linalg.norm(signal - code @ atoms) > target and len(support) < limit:
            support.append(np.argmax(np.abs(atoms @ (signal - code @ atoms))))
            code[support] = np.linalg.lstsq(atoms[support].T, signal)[0]
    return codes


def alg2_step(signals, codes, atoms, *, lam, mu, weight, bound=np.inf):
    """One iteration of Algorithm 2, from eq. 16, 17 and 20."""
    moved = codes - (codes @ atoms - signals) @ atoms.T / mu
    codes = np.clip(np.where(np.abs(moved) > np.sqrt(2 * lam / mu), moved, 0), -bound, bound)
    atoms = atoms.copy()
    for j in range(len(atoms)):
        others = signals - codes @ atoms + np.outer(codes[:, j], atoms[j])
        rhs = codes[:, j] @ others + weight * atoms[j]
        atoms[j] = rhs / np.linalg.norm(rhs)
        codes[:, j] = np.where(codes[:, j] != 0, np.clip(others @ atoms[j], -bound, bound), 0)
    return codes, atoms


def ksvd_sweep(signals, codes, atoms, *, exact):
    """K-SVD's dictionary update, by a full SVD or by one power step."""
    codes = codes.copy()
    atoms = atoms.copy()
    for j in np.flatnonzero(codes.any(axis=0)):
        support = codes[:, j] != 0
        error = (signals - codes @ atoms + np.outer(codes[:, j], atoms[j]))[support]
        if exact:
            direction = np.linalg.svd(error)[2][0]
            direction *= np.sign(direction @ atoms[j])
        else:
            direction = codes[support, j] @ error
        atoms[j] = direction / np.linalg.norm(direction)
        codes[support, j] = error @ atoms[j]
    return codes, atoms


def check_gradient(partial, x, rng):
    """Compare directional derivatives with central differences."""
    for _ in range(3):
        step = 1e-5 * rng.standard_normal(x.shape)
        measured = (partial.value(x + step) - partial.value(x - step)) / 2
        np.testing.assert_allclose(np.vdot(partial.gradient(x), step), measured, 1e-5, 1e-11)


def descent_gap(partial, x, step, constant):
    """Return the slack in the descent lemma along `step`; it is negative if `constant` is wrong."""
    model = partial.value(x) + np.vdot(partial.gradient(x), step) + constant / 2 * np.sum(step**2)
    return model - partial.value(x + step)


def compose(blocks):
    """Return the sum of the outer products of the factors' columns."""
    axes = "abcdef"[: len(blocks)]
    return np.einsum(",".join(f"{axis}r" for axis in axes) + f"->{axes}", *blocks)


def column_sweep(x, gram, cross):
    """One HALS sweep."""
    x = x.copy()
    for k in np.flatnonzero(gram.diagonal()):
        x[:, k] = np.maximum(x[:, k] + (cross[:, k] - x @ gram[:, k]) / gram[k, k], 0)
    return x


def patch_distances(guide, top, left, size, window):
    """Squared distances from one patch to each in its window, which slides to stay inside."""
    patches = np.lib.stride_tricks.sliding_window_view(guide, (size, size), axis=(1, 2))
    ranges = []
    for corner, count in zip((top, left), patches.shape[1:3], strict=True):
        first = np.clip(corner - window // 2, 0, max(count - window, 0))
        ranges.append(range(first, min(first + window, count)))
    return {
        (y, x): np.sum((patches[:, y, x] - patches[:, top, left]) ** 2)
        for y in ranges[0]
        for x in ranges[1]
    }


def fitted_groups(noisy, pilot, level, groups, size, covariance, across_patches):
    """NL-Bayes or NL-Ridge on each group of corners. Return the sums and the counts by pixel."""
    total = np.zeros(noisy.shape)
    counts = np.zeros(noisy.shape[:2])
    for group in groups:
        windows = [np.s_[y : y + size, x : x + size] for y, x in group]
        z, x = (np.array([image[p].ravel() for p in windows], float) for image in (noisy, pilot))
        mean = z.mean(axis=0)
        x = x - x.mean(axis=0)
        noise = covariance * np.mean([level[p][size // 2, size // 2] for p in windows])
        if across_patches:
            gram = x @ np.linalg.solve(noise, x.T)
            fits = np.linalg.solve(gram + len(x) * np.eye(len(x)), gram @ (z - mean))
        else:
            prior = x.T @ x / len(x)
            fits = (z - mean) @ np.linalg.solve(prior + noise, prior)
        for window, fit in zip(windows, fits + mean, strict=True):
            total[window] += fit.reshape(size, size, -1)
            counts[window] += 1
    return total, counts


def users_palm(problem, start, gamma=1.1):
    """PALM as a user writes it."""

    def points(x):
        while True:
            yield x
            for i, penalty in enumerate(problem.penalties):
                H = problem.partial(i, x)
                step = 1 / (gamma * H.lipschitz(x[i]))
                x[i] = penalty.prox(x[i] - step * H.gradient(x[i]), step)

    return as_iteration(problem, points(list(start)))
