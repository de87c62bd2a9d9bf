# The search space of tune.trials for algo=adm. The ranges are palmrun's choice
weight: {low: 1.0e-3, high: 10.0, log: true}
