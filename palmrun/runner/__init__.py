"""The command line, its configs and its result folders. Only this package knows Hydra."""
