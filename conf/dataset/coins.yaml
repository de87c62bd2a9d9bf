# Built in: Greek coins, 384x303 grey
name: coins
