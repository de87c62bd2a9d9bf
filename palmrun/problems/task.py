"""Lets `Solution` objects that release 67da081 pickled under this module's name be loaded."""

from palmrun.tasks.task import Solution as Solution
