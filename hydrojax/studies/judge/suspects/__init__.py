"""The ways in which EPANET may take a file otherwise than we do, each with a way to put it right.

A suspect is only that. `explanation` blames one when putting it right brings the answers together.
"""

from hydrojax.studies.judge.suspects.gathering import suspects
from hydrojax.studies.judge.suspects.suspect import Suspect

__all__ = ["Suspect", "suspects"]
