# PALM with inertia
name: ipalm
