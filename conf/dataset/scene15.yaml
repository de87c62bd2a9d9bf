# Under $PALMRUN_DATA, if you have it: Scene-15 as 3000 spatial pyramid features
name: scene15
