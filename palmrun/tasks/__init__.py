"""The task contract, the stage runner, methods and their options, and the registry."""
