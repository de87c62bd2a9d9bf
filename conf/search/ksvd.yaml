# What tune.trials tries for algo=ksvd. The ranges are palmrun's choice
update: [approximate, svd]
