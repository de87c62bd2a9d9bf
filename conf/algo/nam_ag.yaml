# Nested accelerated steps on each block (Gur et al.)
name: nam_ag
