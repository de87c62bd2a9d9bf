# Generated: a swimmer-like tensor, 32x32x256
name: stick_figures
