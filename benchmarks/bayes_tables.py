"""Doğan and Taşpınar's Tables 2 and 3: all five algorithms on one data set of their design."""

import argparse
import warnings

import pandas as pd

import spsel
from benchmarks.common import RUNS, markdown
from spsel.bayes.samplers.diagnostics import summarize

# Four chains together keep the paper's 50,000 draws and drop its 10,000.
SAMPLING = {"chains": 4, "warmup": 2500, "draws": 12_500, "prior": "paper", "progress": False}
COLUMNS = {
    "mean": "Mean",
    "sd": "Std. dev.",
    "r_hat": "GR",
    "ac1": "AC(1)",
    "ac2": "AC(2)",
    "ac3": "AC(3)",
    "inefficiency": "IF",
}


def paper_names(params: pd.DataFrame, algorithm: int) -> pd.DataFrame:
    tau, variance = params["error", "tau"], params["error", "sigma"] ** 2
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
    path = RUNS / f"bayes-tables-{rho}-{algorithm}-{imputation}.csv"
    if not path.exists():
        simulation = spsel.simulate.dogan_taspinar(rho_selection=rho, rho_outcome=rho)
        fit = simulation.model().fit(
            "bayes", algorithm=algorithm, imputation=imputation, seed=algorithm, **SAMPLING
        )
        draws = paper_names(fit.draws, algorithm)
        by_chain = draws.to_numpy().reshape(SAMPLING["chains"], -1, draws.shape[1])
        table = summarize(by_chain, [("", name) for name in draws]).droplevel(0)
        table["truth"] = paper_names(simulation.truth.to_frame().T, algorithm).iloc[0]
        table.to_csv(path)
    return pd.read_csv(path, index_col=0)


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    warnings.simplefilter("ignore", spsel.SpecificationWarning)
    RUNS.mkdir(exist_ok=True)
    for rho in (0.1, 0.4):
        rows = []
        for algorithm in range(1, 6):
            table = posterior(rho, algorithm, "exact")
            table["printed"] = posterior(rho, algorithm, "marginal")["mean"]
            for name, row in table.iterrows():
                figures = [f"{row[column]:.3f}" for column in ("truth", *COLUMNS, "printed")]
                figures[-2] = f"{row['inefficiency']:.1f}"
                rows.append([algorithm, name, *figures])
        print(f"λ = ρ = {rho}\n")
        header = ["Algorithm", "Parameter", "Truth", *COLUMNS.values(), "Mean, printed step"]
        print(markdown(header, rows))


if __name__ == "__main__":
    main()
