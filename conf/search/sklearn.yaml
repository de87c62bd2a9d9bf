# What tune.trials tries for algo=sklearn. The ranges are palmrun's choice
solver: [auto, mu]
