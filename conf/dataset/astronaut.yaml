# Built in: a portrait, 512x512 RGB
name: astronaut
