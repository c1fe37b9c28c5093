"""What a part says of itself: whose samples, which settings, and each chromosome's sums."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fwerapprox.association.specification import Fit
from fwerapprox.fwer.block import BlockSums
from fwerapprox.fwer.grid import SAMPLED_NODES
from fwerapprox.fwer.sampler import GROUPS
from fwerapprox.inputs.study import Study
from fwerapprox.journal import command_line
from fwerapprox.options import Settings
from fwerapprox.version import __version__


@dataclass(frozen=True)
class StudyFacts:
    """The study as analysed. Digests let parts be compared without holding any sample's data."""

    n_samples: int
    samples_read: int
    samples_dropped: dict[str, int]
    trait: str | None
    family: str | None
    covariates: list[str]
    tail: str | None
    tail_reason: str | None
    dispersion: float | None
    digests: dict[str, str]  # of the samples, the phenotype and the covariates
    has_sex: bool = False
    chr_set: int | None = None
    variance: str = "equal"
    mixed: dict[str, Any] | None = None
    matrix: list[float] | None = None  # see Kinship.fingerprint


@dataclass(frozen=True)
class ChromosomeFacts:
    name: str
    key: str
    n_read: int
    dropped: dict[str, int]  # by reason: lists, filters and untestable variants

    @property
    def n_left(self) -> int:
        return self.n_read - sum(self.dropped.values())


@dataclass(frozen=True)
class Member:
    """A chromosome of a block."""

    facts: ChromosomeFacts
    first_row: int
    share: float  # in proportion to its part of the block's effective tests


@dataclass(frozen=True)
class Scanned:
    """A block: one chromosome, or many small ones."""

    members: list[Member]
    sums: BlockSums
    first_row: int  # its first place in the .bim
    row_groups: list[int]
    solver_failures: int


@dataclass(frozen=True)
class Header:
    study: StudyFacts
    settings: Settings
    alpha: float  # what `combine` uses unless it is given another
    scanned: list[Scanned]
    unscanned: list[ChromosomeFacts]  # in the same files, but left out by --chr
    layout: str  # a digest of the .bim's chromosomes: parts that share it share row numbers
    warnings: list[str]
    provenance: dict[str, Any]

    def to_json(self) -> str:
        return json.dumps(self, default=_as_plain, allow_nan=False)

    @classmethod
    def from_json(cls, text: bytes) -> "Header":
        data = json.loads(text)
        return cls(
            **data
            | {
                "study": StudyFacts(**data["study"]),
                "settings": Settings(**data["settings"]),
                "scanned": [_scanned(each) for each in data["scanned"]],
                "unscanned": [ChromosomeFacts(**each) for each in data["unscanned"]],
            }
        )


def _as_plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else vars(value)


def _scanned(data: dict[str, Any]) -> Scanned:
    sums = data["sums"] | {
        "exact": np.array(data["sums"]["exact"]),
        "orders": np.array(data["sums"]["orders"], np.int64),
        "sampled": np.reshape(data["sums"]["sampled"], (-1, len(SAMPLED_NODES), 2 + GROUPS)),
    }
    if "facts" in data:  # Format 1 had one chromosome in each block.
        data["members"] = [{"facts": data.pop("facts"), "first_row": data["first_row"], "share": 1}]
    members = [Member(**m | {"facts": ChromosomeFacts(**m["facts"])}) for m in data["members"]]
    data.update(members=members, sums=BlockSums(**sums))
    return Scanned(**data)


def study_facts(
    study: Study, covariates_used: list[str], fit: Fit | None, tests: bool
) -> StudyFacts:
    choice = fit.choice if fit and tests else None
    # Covariates are compared as a set: neither their order nor their names change a result.
    covariates = "".join(sorted(digest(column) for column in study.covariates.T))
    return StudyFacts(
        n_samples=len(study.sample_ids),
        samples_read=study.samples_read,
        samples_dropped=study.samples_dropped,
        trait=study.trait_name,
        family=study.family,
        covariates=covariates_used,
        tail=choice.tail if choice else None,
        tail_reason=choice.reason if choice else None,
        dispersion=float(choice.model.dispersion) if choice else None,
        digests={
            "samples": digest("\n".join(study.sample_ids.to_pylist())),
            "phenotype": digest("" if study.trait is None else study.trait),
            "covariates": digest(covariates),
        },
        has_sex=study.males is not None,
        chr_set=study.chr_set,
        variance=fit.variance if fit else "equal",
    )


def digest(content: bytes | str | NDArray) -> str:
    if isinstance(content, np.ndarray):
        content = (content + 0.0).astype("<f8").tobytes()  # Adding 0 makes −0 equal to 0.
    return hashlib.sha256(content.encode() if isinstance(content, str) else content).hexdigest()


def provenance(job: str, seed: int, paths: Iterable[Path]) -> dict[str, Any]:
    return {
        "version": __version__,
        "command": command_line.get() or f"{job}, called from Python",
        "seed": seed,
        "inputs": [{"path": str(path), "bytes": path.stat().st_size} for path in paths],
    }
