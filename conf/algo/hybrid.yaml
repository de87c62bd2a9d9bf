# Your choice of update for each block, in algo.updates
name: hybrid
