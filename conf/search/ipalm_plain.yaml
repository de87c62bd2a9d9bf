# The search space of tune.trials for algo=ipalm_plain. The ranges are palmrun's choice
gamma: {low: 1.001, high: 1.2}
inertia: {low: 0.1, high: 0.98}
