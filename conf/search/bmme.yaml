# The search space of tune.trials for algo=bmme. The ranges are palmrun's choice
delta: {low: 0.6, high: 0.9999}
shrink: {low: 0.5, high: 0.95}
