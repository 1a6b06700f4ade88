"""The cost of carrying mass, as the one value that travels from the caller to the backend."""

from typing import NamedTuple

import torch

from .. import _checks, _core


class Cost(NamedTuple):
    """The distance to the power p."""

    p: float = 2

    def check(self) -> None:
        _checks.check_power(self.p)

    def in_backend(self) -> _core.Cost:
        return _core.power_cost(float(self.p))

    @property
    def is_quadratic(self) -> bool:
        return self.p == 2

    def default_tol(self, dtype: torch.dtype) -> float:
        """Curved facets are only approximated, and each digit takes longer."""
        return 1e-7 if dtype == torch.float32 else 1e-12 if self.is_quadratic else 1e-9


QUADRATIC = Cost()
