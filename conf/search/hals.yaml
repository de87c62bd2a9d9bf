# The search space of tune.trials for algo=hals. The ranges are palmrun's choice
sweeps: {low: 1, high: 20, log: true}
extrapolation: [true, false]
