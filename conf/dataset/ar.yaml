# Under $PALMRUN_DATA, if you have it: AR faces as 540 random features
name: ar
