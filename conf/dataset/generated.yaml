# Generated: the problem's own test case, drawn from the seed
name: generated
