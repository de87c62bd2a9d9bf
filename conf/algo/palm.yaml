# Proximal alternating linearised minimisation (Bolte et al.)
name: palm
