"""The paper's experiments, on the data that we have."""

from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.special import ndtri

import fwerapprox
from tests import reference
from validation.simulation import genotypes

FIGURE = Path(__file__).parent.parent / "docs" / "images" / "ar1.png"


def test_the_ar1_figure(request, tmp_path):
    rhos, figure = [*np.arange(0, 0.9, 0.1), 0.85, 0.9, 0.93, 0.95], Figure((6, 3.8), 110)
    axes, worst = figure.add_subplot(xlabel="ρ", ylabel="α_loc × 10⁴"), {}
    for order, label in {
        100: "joint",
        4: "order 4",
        3: "order 3",
        2: "order 2",
        1: "Šidák",
    }.items():
        ours = [
            fwerapprox.curve_from_matrix(reference.ar1(100, r), order).alpha_loc() for r in rhos
        ]
        sidak = [1 - 0.95**0.01] * len(rhos)
        exact = [reference.ar1_alpha_loc(100, r, order) for r in rhos] if order > 1 else sidak
        [line] = axes.plot(rhos, 1e4 * np.array(exact), label=label, linewidth=1)
        axes.plot(rhos, 1e4 * np.array(ours), ".", color=line.get_color())
        worst[order] = np.abs(np.divide(ours, exact) - 1).max()
    axes.legend(title="lines: exact; dots: fwerapprox", frameon=False)
    path = FIGURE if request.config.getoption("--write-docs") else tmp_path / "ar1.png"
    figure.savefig(path, bbox_inches="tight", metadata={"Software": None})
    print(worst)
    assert max(worst[2], worst[3]) < 1e-4 and max(worst.values()) < 0.005


@pytest.mark.slow
def test_table_2(studies, tmp_path, publish):
    """A normal trait, so that the normal model and the permutations describe the same null."""
    columns, held = [], []
    for chromosome in (21, 22):
        inputs = studies("eur", "PHENO", False, chr=chromosome, pheno_quantile_normalize=True)
        result = fwerapprox.run(inputs, tmp_path / "o")
        maxt = fwerapprox.maxt(inputs, tmp_path / "o", permutations=500_000).maxt["t_scale"]
        names = {"Bonferroni": "bonferroni", "order 1 (Šidák)": "order_1", "order 2": "order_2"}
        names |= {"order 3": "order_3", "default": result.method}
        levels = {label: result.methods[name].alpha_loc for label, name in names.items()}
        low, high = maxt["alpha_loc_ci"]
        levels |= {"maxT, lower": low, "maxT": maxt["alpha_loc"], "maxT, upper": high}
        columns.append([f"{1e6 * a:.2f} | {a / levels['Bonferroni']:.2f}" for a in levels.values()])
        held.append(levels["order 3"] < low and 0.97 * low < result.alpha_loc < high)
    head = ["method", "chromosome 21: α_loc × 10⁶", "ratio", "chromosome 22: α_loc × 10⁶", "ratio"]
    publish("table-2", head, zip(levels, *columns, strict=True))
    assert all(held)


@pytest.mark.slow
def test_the_first_1000_markers_against_genz_bretz(studies, peer, tmp_path, publish):
    bfile = studies("eur", "PHENO").bfile
    g = genotypes(bfile)[:, np.loadtxt(f"{bfile}.bim", int, usecols=0) == 22]
    r = np.corrcoef(g[:, g.std(axis=0) > 0][:, :1000].T)
    levels = {k: fwerapprox.curve_from_matrix(r, k).alpha_loc() for k in (1, 2, 3, 4, 1000)}
    # 379 samples give a singular matrix, whose integral is rough. A ridge of 1e-6 mends that.
    ((r + 1e-6 * np.eye(1000)) / (1 + 1e-6)).tofile(tmp_path / "r")
    program = """
        set.seed(1)
        r <- matrix(readBin("r", "double", 1e6), 1000)
        for (c in as.numeric(commandArgs(TRUE))) {
            method <- mvtnorm::GenzBretz(maxpts = 200000, abseps = 1e-4)
            p <- mvtnorm::pmvnorm(rep(-c, 1000), rep(c, 1000), corr = r, algorithm = method)
            cat(1 - p, attr(p, "error"), "\\n")
        }
    """
    (tmp_path / "p.R").write_text(program)
    done = peer("Rscript", "p.R", *(-ndtri(level / 2) for level in levels.values()))
    fwer, error = np.loadtxt(done.stdout.splitlines(), unpack=True)
    rows = zip(levels.items(), fwer, error, strict=True)
    rows = ([k, f"{1e5 * level:.2f}", f"{p:.4f} ± {e:.4f}"] for (k, level), p, e in rows)
    publish("genz-bretz", ["order", "α_loc × 10⁵", "its FWER by Genz–Bretz"], rows)
    assert np.all(fwer[:-1] < 0.05) and abs(fwer[-1] - 0.05) < error[-1] + 0.05 * 0.009
