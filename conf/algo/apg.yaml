# PALM with Xu and Yin's extrapolation and restart
name: apg
