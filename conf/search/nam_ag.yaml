# The search space of tune.trials for algo=nam_ag. The ranges are palmrun's choice
s: {low: 1, high: 200, log: true}
r: {low: 2, high: 200, log: true}
