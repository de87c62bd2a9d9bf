# Built in: a photographer, 512x512 grey
name: camera
