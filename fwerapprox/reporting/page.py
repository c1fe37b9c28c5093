"""The report's text and tables. Every value passes through `_text`, so names stay text."""

import base64
import html
from collections.abc import Iterable, Sequence
from typing import Any

from fwerapprox.journal import printable
from fwerapprox.reporting.points import LOCUS_GAP, Locus, Points
from fwerapprox.results.result import Result
from fwerapprox.results.text import format_p, method_rows, overview, realised_rows

_MOST_LOCI = 200
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_CAPTIONS = {
    "manhattan": "Manhattan plot",
    "loci": "The leading loci, close up",
    "hits": "The traits with the strongest hits",
    "traits": "Correlations of the traits",
    "qq": "QQ plot",
    "orders": "The threshold against the order",
    "correlations": "Correlations of neighbouring variants",
}
_TAILS = {
    "normal": "P-values came from the normal tail of the score test.",
    "t": "P-values came from the exact t tail of the score test.",
    "saddlepoint": "P-values were mid-p values from a double saddlepoint approximation.",
    "permutation_saddlepoint": "P-values came from a saddlepoint approximation to the permutation "
    "distribution of the score test.",
}
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 1050px; margin: 1.5rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.5rem; margin: 0 0 .8rem; } h2 { font-size: 1.1rem; margin: 1.6rem 0 .4rem; }
.methods, .warnings { margin: .8rem 0; padding: .7rem 1rem; border-left: 4px solid #27496d;
                      background: #f1f5f9; }
.warnings { border-color: #c2410c; background: #fff4ec; padding-left: 2rem; }
.pair { display: flex; flex-wrap: wrap; gap: 1rem; } .pair > * { flex: 1 1 320px; }
img { width: 100%; max-width: 100%; } .alone { max-width: 520px; }
.scroll { overflow-x: auto; } table { border-collapse: collapse; width: 100%; }
th, td { padding: .25rem .6rem; border-bottom: 1px solid #dde3ea; text-align: right;
         font-variant-numeric: tabular-nums; overflow-wrap: normal; }
th:first-child, td:first-child, .plain td { text-align: left; }
.plain td + td { overflow-wrap: anywhere; } .marked { background: #fff4ec; font-weight: 600; }
.note { color: #566170; font-size: .9rem; }
"""


def methods_sentence(result: Result) -> str:
    how = f"the order-{result.order} product approximation of Halle et al. (2016)"
    if result.maxt and result.alpha_loc_ci:
        what = "residuals (an approximation)" if result.maxt["approximate"] else "trait"
        how = f"{result.maxt['permutations']:,} Westfall–Young maxT permutations of the {what}"
    outcomes = {None: "", 0: " No variant was significant.", 1: " One variant was significant."}
    outcome = outcomes.get(
        hits := result.n_significant, f" {hits or 0:,} variants were significant."
    )
    tail = _TAILS.get(str(result.tail), "")
    if result.traits:
        how += f", jointly for {len(result.traits):,} traits"
        how += f" ({result.m_eff_traits:.1f} effective ones)"
        outcome = outcome.replace("variant", "association")
    if result.mixed:
        tail = (
            f"Relatedness was allowed for by a mixed model (h² = {result.mixed['h2']:.3f}). {tail}"
        )
    if result.variance == "modelled":
        tail = f"Samples were weighted by a log-linear model of the residual variance. {tail}"
    samples = f"{result.n_samples:,} samples"
    where = f", with correlations from {samples}," if result.sumstats else f" in {samples}"
    return (
        f"The familywise error rate over {result.n_variants:,} variants{where} was controlled at "
        f"{result.alpha:g} with {how}, as implemented in fwerapprox "
        f"{result.provenance['version']}, giving a significance "
        f"threshold of p ≤ {result.alpha_loc:.2e} ({result.m_eff:,.0f} effective tests; "
        f"{result.methods[result.method].ratio:.2f} times the Bonferroni level). {tail}{outcome}"
    )


def build_page(result: Result, points: Points | None, images: dict[str, bytes]) -> str:
    title = _text(f"fwerapprox report: {result.trait or result.job}")
    body = [f"<h1>{title}</h1>", f'<p class="methods">{_text(methods_sentence(result))}</p>']
    if result.warnings:
        items = "".join(f"<li>Warning: {_text(warning)}</li>" for warning in result.warnings)
        body.append(f'<ul class="warnings">{items}</ul>')
    figures = {name: _figure(name, image) for name, image in images.items()}
    if points is None:
        body.append(f'<div class="alone">{figures["orders"]}</div>')
    else:
        pair = f'<div class="pair">{figures["qq"]}{figures["orders"]}</div>'
        notes = ["Each point is a variant's smallest p over all traits."] * bool(result.traits)
        notes += [f"Only p ≤ {result.pfilter} was written, and is drawn."] * (
            result.pfilter is not None
        )
        body += [
            figures["manhattan"],
            *(f'<p class="note">{_text(each)}</p>' for each in notes),
            pair,
        ]
        body += [
            _loci(result, points.loci),
            *(figures.get(k, "") for k in ("loci", "hits", "correlations")),
        ]
        body += [f'<div class="alone">{figures["traits"]}</div>'] if "traits" in figures else []
    if result.traits:
        body.append(_traits(result, points.leads if points else {}))
    head, *rows = (row[:-1] for row in method_rows(result))
    body += ["<h2>Methods compared</h2>", _table(head, rows, [r[0] == result.method for r in rows])]
    if result.realised:
        head, *rows = realised_rows(result)
        body += [_text_tag("h2", f"Realised FWER over {result.replicates:,} null traits")]
        body += [_table(head, rows, [row[0] == "selected" for row in rows])]
    facts = overview(result) | {"Command": result.provenance["command"]}
    rows_of_facts = "".join(_row("td", pair) for pair in facts.items())
    body += ["<h2>Study</h2>", f'<table class="plain">{rows_of_facts}</table>']
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"<title>{title}</title><style>{_STYLE}</style></head>\n<body>\n"
        + "\n".join(body)
        + "\n</body></html>\n"
    )


def _loci(result: Result, loci: Sequence[Locus]) -> str:
    if not loci:
        return '<h2>Top loci</h2><p class="note">No variant is significant or suggestive.</p>'
    bonferroni = result.methods["bonferroni"].alpha_loc
    head = [
        "lead variant",
        "chrom",
        "position",
        "allele",
        "beta",
        "p",
        "p_fwer",
        "hits",
        "span (kb)",
        "",
    ]
    rows, gained = [], []
    for locus in loci[:_MOST_LOCI]:
        lead = locus.lead
        gained.append(bonferroni < lead["p"] <= result.alpha_loc)
        verdict = "significant" if locus.n_significant else "suggestive"
        rows.append(
            [
                lead["id"] or "",
                lead["chrom"] or "",
                "" if lead["pos"] is None else f"{lead['pos']:,}",
                (lead["effect_allele"] or "")[:20],
                "" if lead["beta"] is None else f"{lead['beta']:.3g}",
                format_p(lead["neg_log10_p"]),
                f"{lead['p_fwer']:.2g}",
                f"{locus.n_significant:,}",
                f"{(locus.end - locus.start) / 1000:,.1f}",
                "missed by Bonferroni" if gained[-1] else verdict,
            ]
        )
    hits, listed = result.n_significant or 0, sum(each.n_significant for each in loci[:_MOST_LOCI])
    missed = max(0, hits - (result.methods["bonferroni"].n_significant or 0))
    note = (
        f"Significant variants within {LOCUS_GAP // 1000} kb of each other form one locus."
        + " A suggestive one is as strong as the one false peak that a scan can expect."
        * (not loci[-1].n_significant)
        + f" Bonferroni misses {missed:,} of the {hits:,} significant variants." * (hits > 0)
        + f" The strongest loci, which are listed, hold {listed:,} of them." * (listed < hits)
    )
    if result.traits:
        head.insert(1, "trait")
        for row, locus in zip(rows, loci, strict=False):
            row.insert(1, locus.lead["trait"])
    return f'<h2>Top loci</h2><p class="note">{_text(note)}</p>{_table(head, rows, gained)}'


def _traits(result: Result, leads: dict[str, dict[str, Any]]) -> str:
    """Those with a study-wide hit come first."""
    head = ["trait", "family", "tail", "samples", "own α_loc", "own hits", "λ"]
    traits, rows = {each["trait"]: each for each in result.traits or []}, []
    for name in dict.fromkeys([*leads, *traits]):
        own, lead = traits[name], leads.get(name)
        counts = f"{own['n_samples']:,}", f"{own['alpha_loc']:.2e}", f"{own['n_significant']:,}"
        best = [lead["id"] or "", format_p(lead["neg_log10_p"])] if lead else ["", ""]
        tail = own["tail"].removesuffix("_saddlepoint")
        rows.append([name, own["family"], tail, *counts, f"{own['lambda_gc']:.2f}", *best])
    table = _table([*head, "best study-wide hit", "p"], rows, [row[0] in leads for row in rows])
    return f"<h2>Traits</h2>{table}"


def _text(value: object) -> str:
    return html.escape(printable(str(value)))


def _text_tag(tag: str, value: object) -> str:
    return f"<{tag}>{_text(value)}</{tag}>"


def _row(tag: str, cells: Iterable[object], marked: bool = False) -> str:
    start = '<tr class="marked">' if marked else "<tr>"
    return start + "".join(_text_tag(tag, cell) for cell in cells) + "</tr>"


def _table(head: Sequence[str], rows: Sequence[Sequence[str]], marked: Sequence[bool]) -> str:
    body = "\n".join(_row("td", row, mark) for row, mark in zip(rows, marked, strict=True))
    return f'<div class="scroll"><table>{_row("th", head)}\n{body}</table></div>'


def _figure(name: str, image: bytes) -> str:
    source = "data:image/png;base64," + base64.b64encode(image).decode()
    return f'<div><h2>{_CAPTIONS[name]}</h2><img alt="{_CAPTIONS[name]}" src="{source}"></div>'
