"""How many alleles each sample has of a variant, for the filters to count as PLINK does."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fwerapprox.inputs import Study

_ROLES = {"x": 1, "y": 2, "mt": 3}
_ALLELES = np.array([[2, 2], [1, 2], [1, 0], [1, 1]])  # [role, male or not]


@dataclass(frozen=True)
class Ploidy:
    roles: NDArray | None  # for each variant; None if all are diploid
    males: NDArray  # in the order of the genotypes' rows

    @classmethod
    def of_study(cls, study: Study, sample_order: NDArray) -> "Ploidy":
        males = np.zeros(len(sample_order), bool) if study.males is None else study.males
        roles = np.zeros(len(study.variants), np.int8)
        for each in study.chromosomes:
            role = study.karyotype.role(each.key)
            if study.males is not None or (role == "mt" and not each.key.isdigit()):
                roles[each.rows] = _ROLES.get(str(role), 0)
        return cls(roles if roles.any() else None, males[sample_order])

    def of(self, rows: NDArray) -> "tuple[NDArray, NDArray] | None":
        """Who is male, and [variant, male or not] alleles. None if these variants are diploid."""
        if self.roles is None or not self.roles[rows].any():
            return None
        return self.males, _ALLELES[self.roles[rows]]
