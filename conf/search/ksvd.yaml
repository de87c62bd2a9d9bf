# The search space of tune.trials for algo=ksvd. The ranges are palmrun's choice
update: [approximate, svd]
