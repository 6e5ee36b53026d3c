"""Our lumpy figures at another level of noise than the σ = 320 that the paper states."""

import argparse
import tempfile

import eroc_lightning as eroc
from eroc_lightning.analysis.comparison import compare
from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.studies.scoring import rate

UTILITIES = (["utility.epsilon=200"], ["utility.epsilon=100"], ["utility=l1"])

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sigma", type=float, default=350)
    parser.add_argument("--size", type=int, default=2000, help="images of each class")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as chains:
        for utility in UTILITIES:
            settings = f"task.noise.sigma={options.sigma}", f"chain_cache={chains}", *utility
            lab = eroc.load_lab("task=lumpy", *settings)
            ideal = rate(lab, eroc.Mcmc, options.size)
            by_lambda = Ratings.of(ideal.columns["log_lambda"], ideal.present, ideal.utility)
            ratings = {"ideal": ideal, "ranked by Λ": by_lambda}
            if utility == ["utility=l1"]:
                ratings |= {
                    o.__name__: rate(lab, o, options.size) for o in (eroc.Slo, eroc.CenteredSlo)
                }
            entries = compare(ratings)["observers"]
            print(*utility, *(f"{n} {e['aeroc']:.3f} ± {e['se']:.3f};" for n, e in entries.items()))
            spread = entries["ideal"]["variance_of_u"]
            print(f"  variance of U(g) {spread['value']:.3f} ± {spread['se']:.3f}", flush=True)
