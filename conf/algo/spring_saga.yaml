# SPRING with the SAGA estimator: spring with estimator=saga (Driggs et al.)
name: spring_saga
estimator: saga  # the gradient estimator: sarah or saga
batch: 0.1  # the fraction of the samples in a mini-batch (palmrun's choice); an iteration takes
  # 1/batch steps on each block; 1 gives PALM
period: null  # sarah takes the full gradient with probability 1/period; null: 1/batch
gamma: 1.1  # the step size is 1/(gamma L), where L is the largest Lipschitz constant of the recent
  # rescaled mini-batches (palmrun's choice)
