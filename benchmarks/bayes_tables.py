"""Doğan and Taşpınar's Tables 2 and 3: all five algorithms on one data set of their design."""

from functools import partial

import pandas as pd

import spsel
from benchmarks import harness
from spsel.bayes.samplers.diagnostics import summarize

RHOS = (0.1, 0.4)
ALGORITHMS = range(1, 6)
# Four chains together keep the paper's 50,000 draws and drop its 10,000.
SAMPLING = {"chains": 4, "warmup": 2500, "draws": 12_500, "prior": "paper", "progress": False}
HEADINGS = {
    "truth": "Truth",
    "mean": "Mean",
    "sd": "Std. dev.",
    "r_hat": "GR",
    "ac1": "AC(1)",
    "ac2": "AC(2)",
    "ac3": "AC(3)",
}


def in_paper_terms(params: pd.DataFrame, algorithm: int) -> pd.DataFrame:
    """Turn columns of spsel's parameters into those that the paper reports for an algorithm."""
    tau = params["error", "tau"]
    variance = params["error", "sigma"] ** 2
    return pd.DataFrame(
        {
            "λ": params["spatial", "rho_selection"],
            "ρ": params["spatial", "rho_outcome"],
            "σ₁₂": tau,
            **({"ξ²": variance - tau**2} if algorithm in (2, 3) else {"σ₂²": variance}),
            "β₁": params["selection", "Intercept"],
            "β₂": params["selection", "x1"],
            "δ₁": params["outcome", "Intercept"],
            "δ₂": params["outcome", "x2"],
        }
    )


def posterior(rho: float, algorithm: int, imputation: str) -> pd.DataFrame:
    """Summarise one algorithm's draws, with a row for each of the paper's parameters."""
    simulation = spsel.simulate.dogan_taspinar(rho_selection=rho, rho_outcome=rho)
    fit = simulation.model().fit(
        "bayes", algorithm=algorithm, imputation=imputation, seed=algorithm, **SAMPLING
    )
    draws = in_paper_terms(fit.draws, algorithm)
    by_chain = draws.to_numpy().reshape(SAMPLING["chains"], -1, draws.shape[1])
    summary = summarize(by_chain, [("", name) for name in draws]).droplevel(0)
    summary["truth"] = in_paper_terms(simulation.truth.to_frame().T, algorithm).iloc[0]
    return summary


def both_imputations(rho: float, algorithm: int) -> harness.Figures:
    """Return by parameter the exact sampler's summary, and the mean under the printed step."""
    summary = posterior(rho, algorithm, "exact")
    summary["printed"] = posterior(rho, algorithm, "marginal")["mean"]
    return summary.to_dict("index")


def rows(results: dict[str, harness.Figures]) -> harness.Rows:
    """Yield a row for each parameter of each algorithm."""
    for case, parameters in results.items():
        for name, summary in parameters.items():
            yield {
                "λ = ρ, and algorithm": case,
                "Parameter": name,
                **{heading: f"{summary[key]:.3f}" for key, heading in HEADINGS.items()},
                "IF": f"{summary['inefficiency']:.1f}",
                "Mean, printed step": f"{summary['printed']:.3f}",
            }


STUDY = harness.Once(
    name="bayes-tables",
    cases={
        f"{rho}, {algorithm}": partial(both_imputations, rho, algorithm)
        for rho in RHOS
        for algorithm in ALGORITHMS
    },
    tables={"Doğan and Taşpınar's Tables 2 and 3": rows},
)

if __name__ == "__main__":
    harness.main(__doc__, STUDY)
