"""Time a logit fit on a long panel, with absorbed effects and without.

python scripts/benchmark_effects.py [--rows 1000000]
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import mpecblp as blp

PRODUCTS, IN_MARKET = 5000, 200


def panel(rows: int) -> pd.DataFrame:
    """`mixed` products are sold anywhere, and `passing` ones for a few markets in a row."""
    rng = np.random.default_rng(0)
    t, place = np.divmod(np.arange(rows), IN_MARKET)
    data = pd.DataFrame({"t": t, "mixed": rng.integers(PRODUCTS, size=rows)})
    data["passing"] = (t + place) // 100 * IN_MARKET + place
    data["store"] = rng.integers(1000, size=rows)
    data[["x", "w", "xi"]] = rng.normal(size=(rows, 3))
    data["p"] = 3 + 0.5 * data.w + 0.2 * data.xi
    utility = np.exp(data.x - data.p + 0.3 * data.xi - 3)
    return data.assign(s=utility / (1 + utility.groupby(t).transform("sum")))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--rows", type=int, default=1_000_000)
    products = blp.Products(panel(parser.parse_args().rows), market="t", share="s", price="p")
    warnings.simplefilter("ignore", blp.ModelWarning)
    seconds = {}
    effects = {
        "None": [],
        "Markets and products": ["t", "mixed"],
        "Markets, and products that last for at most 100 of them": ["t", "passing"],
        "Markets, products and stores": ["t", "mixed", "store"],
    }
    for name, absorb in effects.items():
        began = time.perf_counter()
        blp.Model(products, blp.Demand("x + p", instruments="w", absorb=absorb)).fit(threads=1)
        seconds[name] = time.perf_counter() - began
    table = pd.DataFrame({"Seconds": seconds}).rename_axis("Effects")
    print(blp.table(table.assign(Ratio=table.Seconds / seconds["None"]), digits=1).to_markdown())


if __name__ == "__main__":
    main()
