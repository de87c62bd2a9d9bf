# The search space of tune.trials for algo=ibpg. The ranges are palmrun's choice
gamma: {low: 1.0, high: 1.2}
damping: {low: 0.7, high: 0.9999}
boost: {low: 1.0, high: 1.05}
