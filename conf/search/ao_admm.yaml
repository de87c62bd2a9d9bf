# The search space of tune.trials for algo=ao_admm. The ranges are palmrun's choice
inner: {low: 1, high: 30, log: true}
