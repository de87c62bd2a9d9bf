"""The block methods that followed PALM, in their published forms. None of them restarts."""
