"""Lets `Solution` objects that release 67da081 pickled under this module's name be loaded."""

from palmrun.tasks.results import Solution as Solution
