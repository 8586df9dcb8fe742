"""An independent check of the equations, and of every device's conditions.

Plain NumPy, in EPANET's own units and straight from its manual. It shares no law with the product,
and judges EPANET's answers as well as ours.
"""

from hydrojax.studies.judge.audit.checking import audit, violations
from hydrojax.studies.judge.audit.instant import AUDITED, Instant, epanets, ours
from hydrojax.studies.judge.audit.violation import Violation

__all__ = ["AUDITED", "Instant", "Violation", "audit", "epanets", "ours", "violations"]
