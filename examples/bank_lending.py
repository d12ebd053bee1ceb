"""Vossmeyer's (2015) study of emergency loans to banks, at its full size and on simulated data.

Each of 1,794 banks may apply for a loan, may be approved, and then lends in one of three regimes.
The five censored equations have 99 parameters. The script takes about a minute.
"""

import warnings

import numpy as np
import pandas as pd

import smbayes as smb

# Close to the published estimates. The regressors are invented.
# fmt: off
SLOPES = {
    "apply": {
        "age": 0.002, "capital": 1.478, "loans": 0.265, "bonds": -0.497, "cash": -1.74,
        "deposits": 0.273, "bond_dept": 0.115, "savings_dept": -0.046, "trust_dept": 0.042,
        "pop32": -0.95, "town_share": 0.178, "district6": 0.138, "district7": 0.341,
        "district8": 0.337,
    },
    "approve": {
        "capital": 1.447, "loans": 0.325, "bonds": -0.549, "cash": -1.608, "deposits": 0.197,
        "aba": -0.028, "national": -0.056, "democrat": 0, "factories": 0, "cropland": -0.31,
        "pop32": -1.494, "county_share": 0.116, "district6": 0.068, "district7": 0.244,
        "district8": 0.329,
    },
    "declined": {
        "age": -0.003, "capital": 8.458, "loans": -0.737, "cash": -0.262, "assets": 0.227,
        "correspondents": -0.107, "out_of_state": 0.154, "national": 0.707, "state": 0.435,
        "wholesale": 0.005, "factories": -0.004, "cropland": -0.34, "pop35": -0.511,
        "town_share": 0.442, "district6": 0.241, "district7": 0.271, "district8": 0.124,
        "apply": 1.155,
    },
    "approved": {
        "age": -0.001, "capital": 3.436, "loans": -0.086, "cash": 0.913, "assets": 0.184,
        "correspondents": 0.06, "out_of_state": 0.014, "national": -0.077, "state": -0.044,
        "wholesale": 0.003, "factories": -0.001, "cropland": 0.572, "pop35": -3.56,
        "town_share": 0, "district6": -0.05, "district7": -0.282, "district8": -0.277,
        "apply": -1.028, "approve": 1.46,
    },
    "nonapplicant": {
        "age": -0.001, "capital": 1.694, "loans": 0.06, "cash": -0.121, "assets": 0.261,
        "correspondents": 0.023, "out_of_state": 0.009, "national": -0.048, "state": -0.01,
        "wholesale": 0, "factories": 0, "cropland": 0.289, "pop35": -5.412, "town_share": -0.019,
        "district6": 0.155, "district7": 0.002, "district8": 0.157,
    },
}
# fmt: on
COVARIANCE = np.array(
    [
        [1.17, 1.33, -0.83, -1.05, -0.04],
        [1.33, 1.64, -0.97, -1.28, 0],
        [-0.83, -0.97, 0.93, 0, 0],
        [-1.05, -1.28, 0, 1.2, 0],
        [-0.04, 0, 0, 0, 0.11],
    ]
)


def regressors(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Return balance sheets, charters and the places where the banks are."""
    assets = rng.lognormal(-1, 1.4, n)
    district, charter = rng.choice(4, n, p=[0.35, 0.3, 0.3, 0.05]), rng.random(n)
    population = rng.lognormal(-4.9 + 0.6 * np.log(assets), 1.1)
    correspondents = 1 + rng.poisson(1.6, n)
    shares = {"bond_dept": 0.12, "savings_dept": 0.6, "trust_dept": 0.23, "aba": 0.6}
    columns = {
        "age": rng.gamma(3, 8.5, n),
        "assets": assets,
        "capital": assets * rng.lognormal(-2.4, 0.4, n),
        "loans": assets * rng.beta(6, 5, n),
        "bonds": assets * rng.beta(2, 7, n),
        "cash": rng.beta(2.5, 14, n),
        "deposits": rng.beta(10, 4, n),
        "correspondents": correspondents,
        "out_of_state": rng.binomial(correspondents, 0.57),
        "national": 1 * (charter < 0.19),
        "state": 1 * (charter > 0.25),
        "wholesale": rng.lognormal(2.8, 1, n),
        "democrat": 100 * rng.beta(4, 2, n),
        "factories": rng.lognormal(3.1, 1, n),
        "cropland": rng.gamma(4, 0.025, n),
        "pop32": population,
        "pop35": population * rng.lognormal(0, 0.05, n),
        "county_share": rng.beta(1, 3.5, n),
        "town_share": rng.beta(1.4, 0.6, n),
    }
    columns |= {name: rng.binomial(1, share, n) for name, share in shares.items()}
    return pd.DataFrame(columns | {f"district{6 + k}": 1 * (district == k) for k in range(3)})


def simulate(rng: np.random.Generator, n: int = 1794) -> pd.DataFrame:
    """Return 886 banks that do not apply, 108 that are declined and 800 that are approved."""
    banks = regressors(rng, n)
    errors = rng.multivariate_normal([0, 0], COVARIANCE[:2, :2], n)

    def index(label: str) -> pd.Series:
        return banks[list(SLOPES[label])] @ pd.Series(SLOPES[label])

    def error(j: int, given: int) -> np.ndarray:
        slopes = np.linalg.solve(COVARIANCE[:given, :given], COVARIANCE[:given, j])
        sd = np.sqrt(COVARIANCE[j, j] - slopes @ COVARIANCE[:given, j])
        return errors[:, :given] @ slopes + rng.normal(0, sd, n)

    latent = index("apply") + errors[:, 0]
    banks["apply"] = (latent - latent.quantile(886 / 1794)).clip(lower=0)
    latent = (index("approve") + errors[:, 1]).where(banks["apply"] > 0)
    banks["approve"] = (latent - latent.quantile(108 / 908)).clip(lower=0)
    lend = np.select(
        [banks["approve"] == 0, banks["approve"] > 0],
        [-0.947 + index("declined") + error(2, 2), 0.369 + index("approved") + error(3, 2)],
        -0.206 + index("nonapplicant") + error(4, 1),
    )
    return banks.assign(lend=np.maximum(lend, 0))


def formula(*without: str) -> str:
    """Return the five equations, less some regressors."""
    terms = {label: " + ".join(x for x in own if x not in without) for label, own in SLOPES.items()}
    return """
          tobit(apply) ~ {apply}
        | tobit(approve) ~ {approve}                   if apply > 0
        | declined:     tobit(lend) ~ {declined}       if approve == 0
        | approved:     tobit(lend) ~ {approved}       if approve > 0
        | nonapplicant: tobit(lend) ~ {nonapplicant}   if apply == 0
    """.format(**terms)


# The study's errors of applying and approval have a correlation of 0.96, so this is no fault.
warnings.filterwarnings("ignore", r"rho\(apply,approve\) is heaped near 1")

banks = simulate(np.random.default_rng(2))
res = smb.system(formula(), banks).fit(seed=1)
print(res.summary())

print("\nCovariate effects on the amount applied for, and on the lending of non-applicants")
print(res.margins(dydx=["capital", "cash"], equation="apply").summary())
print(res.margins(dydx=["capital", "cash"], equation="nonapplicant").summary())

print("\nTreatment effects on approved banks, had they received nothing")
print(res.counterfactual({"approve": 0}, "approved").summary())
print(res.counterfactual({"approve": 0}, "approved", "prob").summary())

others = {
    "no selection": smb.system(formula(), banks, cov="independent"),
    "no districts": smb.system(formula("district6", "district7", "district8"), banks),
    "no county economy": smb.system(formula("wholesale", "factories", "democrat"), banks),
}
fits = {"full": res} | {name: model.fit(seed=1) for name, model in others.items()}
print("\nSpecifications")
print(smb.compare(fits).table[["log_ml", "nse", "log_bf", "prob"]].round(3))

print("\nThe coefficient of an approved dollar:")
print(f"  in truth      {SLOPES['approved']['approve']:.3f}")
for name in ("full", "no selection"):
    low, high = fits[name].conf_int().loc["approved.approve"]
    print(f"  {name:<13} {fits[name].params['approved.approve']:.3f}  [{low:.3f}, {high:.3f}]")
