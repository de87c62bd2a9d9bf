# Multiplicative updates (Lee and Seung)
name: mu
