# The search space of tune.trials for algo=mue. The ranges are palmrun's choice
max_weight: {low: 0.7, high: 1.0}
