# Built in: a brick wall, 512x512 grey
name: brick
