"""Estimators with scikit-learn's parameters and orientation: each sample is a row."""

import importlib.util

if importlib.util.find_spec("sklearn") is None:
    raise ImportError(
        'palmrun.estimators needs scikit-learn: run `pip install ".[sklearn]"` in the clone.'
    )

from palmrun.estimators.classifier import SparseCodeClassifier
from palmrun.estimators.dictionary import DictionaryLearning
from palmrun.estimators.nmf import NMF

__all__ = ["NMF", "DictionaryLearning", "SparseCodeClassifier"]
