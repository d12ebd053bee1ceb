"""A curved posterior with two modes: the oxygen demand regression in Basturk (2010, section 4.4).

The six observations are from Marske (1967). Quadrature gives a marginal likelihood of 12.79e-10.
"""

import numpy as np

import smbayes as smb

DAYS = np.array([1, 2, 3, 4, 5, 7])
DEMAND = np.array([8.3, 10.3, 19, 16, 15.6, 19.8])
BOUNDS = {"level": (-20, 50), "rate": (-2, 6), "sigma": (0, 20)}
LOG_PRIOR = -np.log(70 * 8 * 20)  # flat between the bounds


def log_posterior(points: np.ndarray) -> np.ndarray:
    """Return the log likelihood plus the log prior of each row of parameters."""
    level, rate, sigma = points.T[:, :, None]
    errors = (DEMAND - level * (1 - np.exp(-rate * DAYS))) / sigma
    return LOG_PRIOR - (errors**2 / 2 + np.log(sigma * np.sqrt(2 * np.pi))).sum(axis=1)


model = smb.custom(log_posterior, {"level": 19, "rate": 0.5, "sigma": 2}, BOUNDS, vectorized=True)

if __name__ == "__main__":
    res = model.fit(seed=1)
    print(res.summary())
    evidence = res.marginal_likelihood(draws=100_000)
    print(f"{evidence}\nMarginal likelihood: {1e10 * np.exp(evidence.value):.2f}e-10")
