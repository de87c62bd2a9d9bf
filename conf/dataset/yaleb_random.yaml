# Under $PALMRUN_DATA: the same faces as 504 random features
name: yaleb_random
