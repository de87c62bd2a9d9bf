# The search space of tune.trials for algo=pam. The ranges are palmrun's choice
weight: {low: 1.0e-4, high: 1.0, log: true}
inner: {low: 1, high: 30, log: true}
