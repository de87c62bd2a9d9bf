# Exact steps by block principal pivoting (Kim and Park)
name: bpp
