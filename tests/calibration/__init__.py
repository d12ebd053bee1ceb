"""Simulation-based calibration (Talts et al. 2018) of every family and sampler."""

from tests.calibration import families, linked, nested, systems

# Each design, and the methods that it is fitted by.
PLANS = {
    systems.every_kind: ["auto", "gibbs"],
    systems.regimes: ["auto", "gibbs"],
    systems.treatment: ["auto", "gibbs", "armh"],
    systems.four_probits: ["auto"],
    systems.sparse_levels: ["auto"],
    systems.latent: ["auto"],
    systems.linear_loop: ["auto"],
    systems.binary_loop: ["auto"],
    systems.direct: ["auto"],
    systems.panel: ["auto", "gibbs"],
    systems.heavy_tails: ["auto"],
    systems.two_normals: ["auto"],
    systems.imputed: ["auto"],
    systems.choice: ["auto", "gibbs"],
    systems.logit_choice: ["auto"],
    systems.custom: ["auto"],
    families.mixture: ["auto"],
    families.panel_mixture: ["auto"],
    families.clubs: ["auto"],
    families.probit_clubs: ["auto"],
    families.pooled_clubs: ["auto"],
    families.dynamic_selection: ["auto"],
    families.two_selections: ["auto"],
    families.merton: ["auto"],
    families.matching: ["auto"],
    families.binary_matching: ["auto"],
    families.crowded_matching: ["auto"],
}
RUNS = {f"{d.__name__}-{m}": (d, m) for d, methods in PLANS.items() for m in methods}
RUNS |= {
    f"{name}-auto": (design, "auto") for name, design in (linked.DESIGNS | nested.DESIGNS).items()
}
