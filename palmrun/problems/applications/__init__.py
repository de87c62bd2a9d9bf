"""The slides' and Attouch et al.'s smaller models, which the engine runs as they are."""
