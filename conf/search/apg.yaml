# The search space of tune.trials for algo=apg. The ranges are palmrun's choice
gamma: {low: 1.001, high: 1.2}
