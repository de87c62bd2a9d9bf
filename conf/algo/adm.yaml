# The alternating direction method (Zhang)
name: adm
