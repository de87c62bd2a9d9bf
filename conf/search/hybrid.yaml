# The search space of tune.trials for algo=hybrid. The ranges are palmrun's choice
gamma: {low: 1.001, high: 1.2}
extrapolation: [false, true]
weight: {low: 1.0e-4, high: 1.0, log: true}
