# Your own file; dataset.path=... selects it
name: file
