"""What every part of backward induction is given."""

from collections.abc import Callable
from dataclasses import dataclass

import scipy.sparse as sp

from pyg_ntm.model.stepper import Stepper
from pyg_ntm.runtime.distributed import Ranks
from pyg_ntm.solvers.induction.domain import Domain
from pyg_ntm.solvers.settings import Settings

# Told the step that is done, and how many a sweep has if that is known.
Report = Callable[[int, int | None], None]


@dataclass(frozen=True)
class Job:
    """What stays the same for a whole solve."""

    stepper: Stepper
    settings: Settings
    domain: Domain
    links: sp.csr_array
    ranks: Ranks
    closeness: float = 1.0  # multiplies the errors that the fits aim at
