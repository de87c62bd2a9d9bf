# The search space of tune.trials for algo=alg3. The ranges are palmrun's choice
gamma: {low: 1.001, high: 1.2}
weight: {low: 1.0e-4, high: 1.0, log: true}
