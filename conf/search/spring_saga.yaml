# The search space of tune.trials for algo=spring_saga. The ranges are palmrun's choice
batch: {low: 0.02, high: 0.5, log: true}
gamma: {low: 1.001, high: 3.0, log: true}
