"""Lets `Factorised` objects that release 67da081 pickled under this module's name be loaded."""

from palmrun.problems.factorisation.api import Factorised as Factorised
