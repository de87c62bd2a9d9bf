# The starting dictionary, by default the overcomplete DCT, left unlearned
name: dct
