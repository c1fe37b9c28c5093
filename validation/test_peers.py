"""Our numbers beside those of PLINK and R, and the files that those programs really write."""

import csv
import tarfile
from collections import Counter
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pytest

import fwerapprox
from fwerapprox import Inputs, Settings
from tests.toy import KG20, KG20_TABLE, TRAITS, columns_of, kg20_inputs, write_rows
from validation.simulation import genotypes

BOLT_EXAMPLES = "/usr/share/doc/bolt-lmm/examples/examples.tar.xz"
ORDER_3 = Settings(order=3)
PLINK1 = ("plink1.9", "--bfile", KG20, "--keep-allele-order", "--allow-no-sex", "--out", "p")
PLINK2 = ("plink2", "--bfile", KG20, "--out", "p")
COVARIATES = ("--covar", KG20_TABLE, "--covar-name", "age,sex,site")
STATUS = ("--pheno", KG20_TABLE, "--pheno-name", "case", "--1")
QUANT = ("--pheno", KG20_TABLE, "--pheno-name", "quant")


def read_columns(path, **wanted):
    head, *rows = (line.split() for line in path.read_text().splitlines())
    rows = [row for row in rows if all(row[head.index(k)] == v for k, v in wanted.items())]
    return dict(zip(head, np.transpose(rows), strict=True))


def digits_off(ours, printed):
    """How far each value is from the printed one, in units of its last digit."""
    digits = max(len(Decimal(text).as_tuple().digits) for text in printed)
    theirs = printed.astype(float)
    unit = 10.0 ** (np.floor(np.log10(np.maximum(np.abs(theirs), 1e-3))) - digits + 1)
    return np.abs(ours - theirs) / unit


def run(inputs, folder):
    return fwerapprox.run(inputs, folder / "o", settings=ORDER_3), columns_of(folder / "o")


def test_z_squared_is_plinks_trend_test(peer, tmp_path):
    peer(*PLINK1, *STATUS, "--model", "trend-only")
    theirs = read_columns(tmp_path / "p.model", TEST="TREND")
    _, ours = run(replace(kg20_inputs("binomial"), covar=(), covar_name=()), tmp_path)
    assert digits_off(ours["z"] ** 2, theirs["CHISQ"]).max() < 0.51


def test_least_squares_equals_plink2_to_its_printed_digits(peer, tmp_path):
    peer(*PLINK2, *QUANT, *COVARIATES, "--glm", "hide-covar", "omit-ref")
    theirs = read_columns(tmp_path / "p.quant.glm.linear")
    result, ours = run(kg20_inputs(), tmp_path)
    assert result.tail == "t" and np.all(theirs["A1"] == ours["effect_allele"])
    for name in ("beta", "se", "p"):
        # Rounding alone gives a half.
        assert digits_off(ours[name], theirs[name.upper()]).max() < 0.6


@pytest.mark.parametrize("family", TRAITS)
def test_z_is_statmods_score_test(family, peer, tmp_path):
    genotypes(KG20).T.tofile(tmp_path / "g")
    program = f"""
        d <- read.delim(commandArgs(TRUE)[1])
        g <- matrix(readBin("g", "double", 1e7), nrow(d))
        fit <- glm({TRAITS[family]} ~ age + sex + site, {family}, d, epsilon = 1e-14)
        fit <- update(fit, start = coef(fit))  # so that the weights are those of the final fit
        cat(format(statmod::glm.scoretest(fit, g), digits = 12))
    """
    (tmp_path / "z.R").write_text(program)
    theirs = np.array(peer("Rscript", "z.R", KG20_TABLE).stdout.split(), float)
    fwerapprox.run(kg20_inputs(family), tmp_path / "o", settings=Settings(order=1, pvalue="normal"))
    np.testing.assert_allclose(columns_of(tmp_path / "o")["z"], theirs, rtol=0, atol=1e-5)


def test_maxt_agrees_with_plinks(peer, tmp_path):
    """The largest gap between the two null distributions passes a Kolmogorov test at 0.001."""
    count = 20_000
    peer(*PLINK1, *STATUS, "--model", "trend-only", f"mperm={count}", "--mperm-save", "--seed", 1)
    maxima = np.loadtxt(tmp_path / "p.mperm.dump.best")[1:, 1]
    inputs = replace(kg20_inputs("binomial"), covar=(), covar_name=())
    result = fwerapprox.maxt(inputs, tmp_path / "o", permutations=count)
    theirs = read_columns(tmp_path / "p.model.trend.mperm")["EMP2"].astype(float)
    gap = np.abs(columns_of(tmp_path / "o")["p_fwer"] - theirs).max()
    beyond = np.mean(maxima >= result.z_threshold**2)
    print(f"largest gap of adjusted p {gap:.4f}; {beyond:.4f} of PLINK's maxima pass our threshold")
    assert gap < 1.95 * np.sqrt(2 / count)
    assert abs(beyond - 0.05) < 3.29 * np.sqrt(2 * 0.05 * 0.95 / count)


@pytest.mark.parametrize("plink", [PLINK1, PLINK2], ids=["plink1.9", "plink2"])
def test_principal_components_as_plink_writes_them(plink, peer, tmp_path):
    peer(*plink, "--pca", 3)
    rows = [line.split() for line in (tmp_path / "p.eigenvec").read_text().splitlines()][-503:]
    result, ours = run(
        replace(kg20_inputs(), covar=tmp_path / "p.eigenvec", covar_name=()), tmp_path
    )
    y, components = np.loadtxt(KG20_TABLE, skiprows=1, usecols=2), np.array(rows)[:, -3:]
    expected = fwerapprox.score_test(genotypes(KG20), y, components.astype(float))
    assert len(result.covariates) == 3
    np.testing.assert_allclose(ours["z"], expected.z, atol=1e-5)


def assert_is_kg20(inputs, folder, family="gaussian"):
    (result, ours), (clean, expected) = run(inputs, folder), run(kg20_inputs(family), folder)
    assert result.alpha_loc == pytest.approx(clean.alpha_loc, rel=1e-6) and result.n_samples == 503
    signs = np.where(ours["effect_allele"] == expected["effect_allele"], 1, -1)
    np.testing.assert_allclose(ours["z"] * signs, expected["z"], atol=1e-5)


@pytest.mark.parametrize("program", ["plink1.9", "plink2"])
def test_filesets_and_covariates_as_plink_writes_them(program, peer, tmp_path):
    with KG20_TABLE.open() as file:  # PLINK 1.9 takes no words as covariates.
        rows = list(csv.DictReader(file, delimiter="\t"))
    sites = sorted({row["site"] for row in rows})[1:]
    cells = (
        [*map(r.get, ("FID", "IID", "age", "sex")), *(int(r["site"] == s) for s in sites)]
        for r in rows
    )
    numeric = write_rows(tmp_path / "c", [["FID", "IID", "age", "gender", *sites], *cells])
    covariates = COVARIATES if program == "plink2" else ("--covar", numeric, "--allow-no-sex")
    for job in ("--make-bed", "--write-covar"):
        peer(program, "--bfile", KG20, *STATUS, *covariates, job, "--out", "p")
    assert_is_kg20(Inputs(bfile=tmp_path / "p", covar=tmp_path / "p.cov"), tmp_path, "binomial")


def test_a_psam_is_a_phenotype_table(peer, tmp_path):
    peer(*PLINK2, *QUANT, "--make-just-psam")
    assert_is_kg20(replace(kg20_inputs(), pheno=tmp_path / "p.psam", pheno_name=None), tmp_path)


@pytest.mark.parametrize(
    "call",
    [
        "write.csv(d, 't')",
        "write.csv(d, 't', row.names = FALSE)",
        "write.csv2(d, 't')",
        "write.table(d, 't')",
        "write.table(d, 't', sep = '\\t', quote = FALSE)",
        "write.table(d, 't', sep = '\\t', col.names = NA)",
        "write.csv(data.frame(d[-(1:2)], row.names = d$IID), 't')",
    ],
)
def test_tables_as_r_writes_them(call, peer, tmp_path):
    program = f"d <- read.delim(commandArgs(TRUE)[1])[-(4:5)]; {call}"
    (tmp_path / "w.R").write_text(program)
    peer("Rscript", "w.R", KG20_TABLE)
    table = tmp_path / "t"
    assert_is_kg20(replace(kg20_inputs(), pheno=table, covar=table, covar_name=()), tmp_path)


def assert_adjusted(path, inputs, name, columns, folder, **wanted):
    """Every p-value of the file is in our table, beside the same variant."""
    result = fwerapprox.adjust(path, inputs, folder / "o", settings=ORDER_3)
    ours, theirs = columns_of(folder / "o"), read_columns(path, **wanted)
    rows = zip(*map(theirs.get, columns), strict=True)
    expected = [(variant, int(place), float(p)) for variant, place, p in rows]
    found = zip(ours["id"], ours["pos"], ours["p"], strict=True)
    assert result.sumstats["format"] == name and result.n_variants == len(expected)
    assert sorted(found) == sorted(expected)
    return result


@pytest.mark.parametrize(
    ("flags", "file"),
    [
        ((*QUANT, "--glm"), "p.quant.glm.linear"),
        ((*STATUS, "--glm", "hide-covar"), "p.case.glm.logistic.hybrid"),
    ],
)
def test_adjust_reads_plink2(flags, file, peer, tmp_path):
    peer(*PLINK2, *COVARIATES, *flags)
    read = tmp_path / file, Inputs(bfile=KG20), "plink2", ("ID", "POS", "P"), tmp_path
    result = assert_adjusted(*read, TEST="ADD")
    assert (result.n_variants, result.sumstats["independent"]) == (9838, 0)
    assert round(result.methods["order_2"].ratio, 3) == 1.251


@pytest.mark.parametrize(
    ("flags", "file"),
    [
        ((*QUANT, "--linear"), "p.assoc.linear"),
        ((*QUANT, "--assoc"), "p.qassoc"),
        ((*STATUS, "--assoc"), "p.assoc"),
    ],
)
def test_adjust_reads_plink1(flags, file, peer, tmp_path):
    peer(*PLINK1, *flags)
    read = tmp_path / file, Inputs(bfile=KG20), "PLINK 1.9", ("SNP", "BP", "P"), tmp_path
    # Without alleles, variants that share their position and ID cannot be told apart.
    places = Counter(map(tuple, np.loadtxt(f"{KG20}.bim", str, usecols=(1, 3))))
    unsure = sum(count for count in places.values() if count > 1) * (file == "p.qassoc")
    assert assert_adjusted(*read).sumstats["independent"] == unsure


def test_adjust_reads_gemma(peer, tmp_path):
    peer(*PLINK1, *QUANT, "--make-bed")
    peer("gemma", "-bfile", "p", "-lm", 4, "-o", "g")
    path, columns = tmp_path / "output" / "g.assoc.txt", ("rs", "ps", "p_wald")
    result = assert_adjusted(path, Inputs(bfile=KG20), "GEMMA", columns, tmp_path)
    assert result.sumstats["independent"] == 0


def test_adjust_reads_bolt_lmm(tmp_path):
    with tarfile.open(BOLT_EXAMPLES) as archive:
        for name in ("example.stats", "EUR_subset.bed", "EUR_subset.bim", "EUR_subset.fam"):
            (tmp_path / name).write_bytes(archive.extractfile(name).read())
    inputs, columns = Inputs(bfile=tmp_path / "EUR_subset"), ("SNP", "BP", "P_BOLT_LMM")
    result = assert_adjusted(tmp_path / "example.stats", inputs, "BOLT-LMM", columns, tmp_path)
    assert result.sumstats["matched"] >= result.n_variants - 1  # One is heterozygous in everyone.
