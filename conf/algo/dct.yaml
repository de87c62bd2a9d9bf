# The starting dictionary, by default the overcomplete DCT, without learning
name: dct
