# Reweighted L1 with exact steps (Candes, Wakin and Boyd)
name: reweighted
