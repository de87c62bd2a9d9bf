# The search space of tune.trials for algo=titan. The ranges are palmrun's choice
kappa: {low: 1.0001, high: 1.2}
damping: {low: 0.7, high: 0.9999}
inner: {low: 1, high: 30, log: true}
