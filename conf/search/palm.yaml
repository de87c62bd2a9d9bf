# The search space of tune.trials for algo=palm. The ranges are palmrun's choice
gamma: {low: 1.001, high: 1.2}
warmup: {low: 0, high: 30}
