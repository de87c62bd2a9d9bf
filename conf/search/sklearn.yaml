# The search space of tune.trials for algo=sklearn. The ranges are palmrun's choice
solver: [auto, mu]
