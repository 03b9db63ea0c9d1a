"""The likelihood and the criteria of the paper in plain SciPy, to check the package against."""

import numpy as np
from scipy import special, stats


def log_densities(y, eta, nu):
    mu, phi = special.expit(eta), special.expit(nu) ** -2 - 1
    return stats.beta.logpdf(y, mu * phi, special.expit(-eta) * phi)


def scores(y, X, Z, params):
    """(n, k): each row's score under logit links."""
    eta, nu = X @ params[: X.shape[1]], Z @ params[X.shape[1] :]
    mu, rest, sigma = special.expit(eta), special.expit(-eta), special.expit(nu)
    phi = sigma**-2 - 1
    excess_a = np.log(y) - special.digamma(mu * phi) + special.digamma(phi)
    excess_b = np.log1p(-y) - special.digamma(rest * phi) + special.digamma(phi)
    by_eta = phi * (excess_a - excess_b) * mu * rest
    by_nu = (mu * excess_a + rest * excess_b) * -2 * (1 - sigma) / sigma**2
    return np.hstack([X * by_eta[:, None], Z * by_nu[:, None]])


def left_to_gain(y, X, Z, params):
    """What a step of BHHH would add to ℓ: the size of the gradient, on a scale free of the columns' units."""
    rows = scores(y, X, Z, params)
    return (np.linalg.qr(rows)[0].sum(0) ** 2).sum() / 2


def criteria(y, X, Z, params, llnull):
    n, r, s = len(y), X.shape[1], Z.shape[1]
    k, eta, nu = r + s, X @ params[:r], Z @ params[r:]
    mu, sigma, llf, log_n = special.expit(eta), special.expit(nu), log_densities(y, eta, nu).sum(), np.log(n)
    spread = np.abs(y - mu) / np.sqrt(mu * (1 - mu))
    u_fc = 1 - np.corrcoef(special.logit(y), eta)[0, 1] ** 2 if r > 1 else 1
    u_lr, u_mu = np.exp(2 * (llnull - llf) / n), ((y - mu) ** 2).mean() / y.var()
    u_sigma = ((spread - sigma) ** 2).mean() / spread.var()

    def over(denominator):
        return (n - 1) / denominator if denominator > 0 else np.nan

    def r2_d(alpha, lam, delta):
        return alpha * (1 - u_mu * over(n - lam * r)) + (1 - alpha) * (1 - u_sigma * over(n - delta * s))

    def r2_lrw(alpha, delta):
        return 1 - u_lr * over(n - (1 + alpha) * r - (1 - alpha) * s) ** delta

    values = {}
    for name, cost in (("AIC", 2), ("SIC", log_n), ("HQ", 2 * np.log(log_n))):
        values |= {name: -2 * llf + cost * k, f"{name}c": -2 * llf + cost * k * n / (n - k - 1)}
    values |= {"R2_FC": 1 - u_fc * over(n - k), "R2_LR": 1 - u_lr * over(n - k)}
    values["R2_HS"] = 1 - u_mu * over(n - log_n * k)
    for j, arguments in enumerate(
        [(0.4, log_n, log_n), (0.6, log_n, log_n), (0.6, log_n, 1), (0.5, log_n, 1)]
    ):
        values[f"R2_D{j + 1}"] = r2_d(*arguments)
    for j, arguments in enumerate([(0, 3), (0, 2), (0, 1.5), (0.4, 1), (0.4, 2)]):
        values[f"R2_LRw{j + 1}"] = r2_lrw(*arguments)
    return values


def all_masks(m):
    """Every pair of subsets of m columns, each with its intercept."""
    bits = (np.arange(4**m)[:, None] >> np.arange(2 * m) & 1).astype(bool)
    return np.insert(bits, [0, m], True, axis=1)


def arrays(data):
    """y, and the other columns behind an intercept."""
    return data["y"].to_numpy(), np.column_stack([np.ones(len(data)), data.drop(columns="y")])


def models(selection, criterion=None, **options):
    table = selection.table(criterion, **options)
    return list(zip(table["mean"], table["dispersion"], strict=True))


def one_step_loo(y, X, Z, params):
    """Σ log f(yᵢ) after one Newton step on the likelihood without row i, in the space of the coefficients."""
    scale = np.hstack([X, Z]).std(0) + 1

    def central(size):
        steps = size * np.diag(1 / scale)
        return (
            np.stack([scores(y, X, Z, params - h) - scores(y, X, Z, params + h) for h in steps], 1) / size / 2
        )

    # Richardson's extrapolation allows steps that are long enough for rounding not to show.
    information = (4 * central(1e-3) - central(2e-3)) / 3 * scale[:, None]
    moved = (
        params - np.linalg.solve(information.sum(0) - information, scores(y, X, Z, params)[..., None])[..., 0]
    )
    with np.errstate(all="ignore"):
        densities = log_densities(y, (X * moved[:, : X.shape[1]]).sum(1), (Z * moved[:, X.shape[1] :]).sum(1))
    return np.nan_to_num(densities, nan=-1e300, neginf=-1e300).sum()


def names(mask):
    """The terms of one of `all_masks`, as a table gives them."""
    return tuple(tuple(f"x{j}" for j in np.flatnonzero(side)[1:]) for side in mask.reshape(2, -1))


def laplace(y, X, Z, mean=1.0, dispersion=0.25, weights=None):
    """Under a prior of these scales: the mode, its covariance, and the log evidence."""
    w, r = np.ones(len(y)) if weights is None else weights, X.shape[1]
    centre = np.average(np.hstack([X, Z]), 0, w)
    spread = np.sqrt(np.average((np.hstack([X, Z]) - centre) ** 2, 0, w))
    centre[[0, r]], spread[[0, r]] = 0, 1
    X, Z = np.hsplit((np.hstack([X, Z]) - centre) / spread, [r])
    tau = np.r_[np.full(r, mean**-2.0), (np.maximum(1, np.abs(Z).max(0) / 3) / dispersion) ** 2]
    tau[[0, r]] = 0

    def information(theta):
        mu, sigma = special.expit(X @ theta[:r]), special.expit(Z @ theta[r:])
        phi = sigma**-2 - 1
        by_eta = np.hstack([X * (phi * mu * (1 - mu))[:, None], 0 * Z])
        by_nu = np.hstack([0 * X, Z * (-2 * (1 - sigma) / sigma**2)[:, None]])
        slopes = [by_eta + mu[:, None] * by_nu, (1 - mu)[:, None] * by_nu - by_eta, by_nu]
        curves = special.polygamma(1, [mu * phi, (1 - mu) * phi, phi]) * [[1], [1], [-1]] * w
        return sum((each.T * curve) @ each for each, curve in zip(slopes, curves, strict=True)) + np.diag(tau)

    theta = np.zeros(len(tau))
    theta[[0, r]] = special.logit([y.mean(), np.sqrt(y.var() / y.mean() / (1 - y.mean()))])
    for _ in range(2000):
        step = np.linalg.solve(information(theta), w @ scores(y, X, Z, theta) - tau * theta)
        theta += step / max(2, 4 * np.abs(step).max())
        if np.abs(step).max() < 1e-9:
            break
    value = w @ log_densities(y, X @ theta[:r], Z @ theta[r:]) - tau @ theta**2 / 2
    occam = np.log(tau[tau > 0]).sum() - np.linalg.slogdet(information(theta))[1] + 2 * np.log(2 * np.pi)
    to_user = np.diag(1 / spread)
    to_user[0, :r] -= (centre / spread)[:r]
    to_user[r, r:] -= (centre / spread)[r:]
    return to_user @ theta, to_user @ np.linalg.inv(information(theta)) @ to_user.T, value + occam / 2
