# Built in: 100 faces, 625x100
name: lfw
